"""Finds out how to call a user's function, and refuses one that cannot be used."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from rarecontrol.errors import InputError, summarize
from rarecontrol.problems import probing
from rarecontrol.problems.adapting import ABS, Adapting, SignedAbs
from rarecontrol.problems.opaque import CONVENTIONS, Convention, Opaque
from rarecontrol.problems.probing import Shape, probe_points
from rarecontrol.problems.trace import Trace, trace

# Operations behind which a slope can hide from autograd.
_HIDING = {"numpy", "__array__", "tolist", "detach", "long", "int", "bucketize", "searchsorted"}
_TIMES_TRIED = [0.0, 1e-3, 0.7, 30.0]


class ExaminedFunction(nn.Module):
    """Wraps `function(t, x)`, or `function(x)` when `timed` is false.

    A torch function always receives a 0-dimensional t and float64 states of shape (rows, d). Any
    other is `opaque`, and is differenced on the scale `unit()`. For one state it returns `shape`,
    or else `other_shape`. A module is copied, so the user's own keeps its precision, mode and
    gradients.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        x0: Tensor,
        shape: Shape,
        timed: bool,
        unit: Callable[[], Tensor] | None = None,
        other_shape: Shape | None = None,
    ) -> None:
        super().__init__()
        self.name, self.timed = name, timed
        if not callable(function):
            raise InputError(f"{name} must be a function {self._signature}; received {function!r}.")
        if isinstance(function, nn.Module):
            function = copy.deepcopy(function).to(x0).eval().requires_grad_(False)
        self.function = function
        self.promotes = self.has_abs = False
        self.opaque: Opaque | None = None
        shapes = [shape] if other_shape is None else [shape, other_shape]
        with torch.inference_mode(False), torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # NumPy's, when handed a tensor
            try:
                followed, failure = self._examine_as_torch(x0, shapes), None
            except _NotTorchError as error:
                followed, failure = False, error.__cause__
            if not followed:
                scales = torch.where(x0 != 0, x0.abs(), 1.0) if unit is None else unit()
                self._examine_as_opaque(x0, shapes, scales, failure)
            self.autonomous = not timed or self._ignores_time(x0)

    @property
    def _signature(self) -> str:
        return "(t, x)" if self.timed else "(x)"

    def _call(self, t: Any, x: Any, numpy: bool = False) -> Any:
        t = float(t) if numpy and isinstance(t, Tensor) else t
        arguments = (t, x) if self.timed else (x,)
        with ExitStack() as modes:
            if self.promotes or not (numpy or x.is_cpu):
                modes.enter_context(Adapting(x.device, self.promotes))
            if self.has_abs and not numpy and x.requires_grad:
                modes.enter_context(SignedAbs())
            return self.function(*arguments)

    def _unguarded(self, t: Any, x: Tensor) -> Any:
        if self.opaque is None:
            return self._call(t, x)
        return self.opaque.unguarded(partial(self._call, t), x)

    def _rows(self, t: Tensor | None, x: Tensor) -> Tensor:
        if self.opaque is not None:
            return self.opaque(partial(self._call, t), x)
        values = self._call(t, x)
        if not isinstance(values, Tensor):
            values = x.new_full((), values)
        if values.dtype != x.dtype:
            values = values.to(x.dtype)
        if values.dim() <= len(self.shape):
            values = values.expand(x.shape[0], *self.shape)
        return values

    def trace(self, x0: Tensor) -> Trace:
        if self.opaque is not None:
            return Trace([], [], whole=False)
        return trace(self._call, x0.new_zeros(()), x0.repeat(2, 1))

    def _examine_as_torch(self, x0: Tensor, shapes: Sequence[Shape]) -> bool:
        """Whether autograd follows it."""
        points = probe_points(x0, len(x0) + 4, 0.01)
        variable, rows = points.clone().requires_grad_(), partial(self._rows, x0.new_zeros(()))
        values = self._first_call(variable)
        shape = probing.fitting_shape(values, len(points), shapes)
        if shape is None:
            expected = " or ".join(
                f"({', '.join(['...', *(str(size or 'm') for size in shape)])})" for shape in shapes
            )
            raise InputError(
                f"{self.name} must return shape {expected} for states (..., {len(x0)}); for states "
                f"{tuple(points.shape)} it returned {tuple(values.shape)}. Index coordinates as "
                "x[..., i], join them with torch.stack(..., dim=-1), and reduce with .sum(-1)."
            )
        self.shape = shape
        rows(scratch := points.clone())
        if scratch._version or not torch.equal(scratch, points):
            raise InputError(f"{self.name} changes x in place. Return a new tensor instead.")
        independent, shared = probing.treats_rows_apart(rows, points), values.dim() <= len(shape)
        if values.requires_grad and shared:
            # One result for the whole batch must be a constant.
            independent &= torch.autograd.grad(values.sum(), variable, allow_unused=True)[0] is None
        names, _, whole = self.trace(x0)
        self.has_abs = not ABS.isdisjoint(names)
        if not independent and (whole or values.requires_grad):
            raise InputError(self._mixes)
        self.reads_state = values.requires_grad or self._varies(self._rows, x0)
        self.polynomial_form = self.reads_state == values.requires_grad
        self.polynomial_form &= probing.has_polynomial_form(values)
        if values.requires_grad:
            return _HIDING.isdisjoint(names) or probing.autograd_is_right(rows, points)
        return independent and (not self.reads_state or (whole and _HIDING.isdisjoint(names)))

    def _first_call(self, points: Tensor) -> Tensor:
        failure: Exception | None = None
        for self.promotes in (False, True):
            try:
                values = self._call(points.new_zeros(()), points.clone())
            except Exception as error:
                failure = failure or error
                continue
            if type(values) in (int, float):
                return points.new_tensor(values)
            if isinstance(values, Tensor) and values.is_complex():
                raise InputError(self._complex)
            if isinstance(values, Tensor):
                return values
            break
        raise _NotTorchError from failure

    def _examine_as_opaque(
        self, x0: Tensor, shapes: Sequence[Shape], unit: Tensor, failure: BaseException | None
    ) -> None:
        failures = []
        for convention in CONVENTIONS:
            self.promotes = not convention.numpy
            try:
                opaque = self._called_by(convention, x0, shapes, unit)
            except Exception as error:
                failures.append(error)
                continue
            self.opaque = opaque.bounded(partial(self._call, x0.new_zeros(())), x0)
            self.shape, self.polynomial_form = opaque.shape, False
            self.reads_state = self._varies(self._rows, x0)
            return
        if any("complex" in str(error) for error in failures):
            raise InputError(self._complex)
        for refusal in failures:
            if isinstance(refusal, InputError):
                raise refusal
        cause = failures[0] if failure is None or "numpy" in str(failure).lower() else failure
        raise InputError(
            f"{self.name} failed on states of shape {(len(x0) + 4, len(x0))} ({summarize(cause)}). "
            f"It must be a NumPy or torch function {self._signature} of states (..., {len(x0)}); "
            "the dimension is the length of x0."
        ) from cause

    def _called_by(
        self, convention: Convention, x0: Tensor, shapes: Sequence[Shape], unit: Tensor
    ) -> Opaque:
        """It raises an error unless the function understands this convention."""
        call = partial(self._call, x0.new_zeros(()))
        points = probe_points(x0, len(x0) + 4, 1e-3, unit)
        values = convention(call, points)
        shape = probing.fitting_shape(values, len(points), shapes)
        if shape is None and len(x0) == 1 and values.numel() == len(points):
            shape = (1,) * len(shapes[-1])  # in one dimension a number stands for a vector
        if shape is None:
            raise InputError(
                f"{self.name} must return shape {shapes[-1]} for each state of shape ({len(x0)},); "
                f"for states {tuple(points.shape)} it returned {tuple(values.shape)}."
            )
        opaque = Opaque(convention, shape, unit)
        rows, shared = partial(opaque.unguarded, call), values.shape[:1] != (len(points),)

        def at_any_time(t: Tensor, x: Tensor) -> Tensor:
            return opaque.unguarded(partial(self._call, t), x)

        independent = probing.treats_rows_apart(rows, points)
        with suppress(Exception):
            independent &= probing.treats_rows_apart(rows, probe_points(x0, len(points), 5.0, unit))
        if not independent or (shared and self._varies(at_any_time, x0)):
            raise InputError(self._mixes)
        return opaque

    def _varies(self, function: Callable[[Tensor, Tensor], Tensor], x0: Tensor) -> bool:
        times = x0.new_tensor(_TIMES_TRIED if self.timed else [0.0])
        return any(probing.varies(partial(function, t), x0) for t in times)

    @property
    def _mixes(self) -> str:
        return (
            f"{self.name} mixes the states of a batch, or is random: its result has the wrong "
            "shape or changes with the batch. Index as x[..., i] and reduce with dim=-1."
        )

    @property
    def _complex(self) -> str:
        return (
            f"{self.name} returns complex numbers, and states are real. Give the real and "
            "imaginary parts as two coordinates."
        )

    def _ignores_time(self, x0: Tensor) -> bool:
        """A branch may read it only far from x0."""

        def works(t: Any, x: Tensor) -> bool:
            try:
                self._unguarded(t, x)
            except Exception:
                return False
            return True

        batches = probing.near_and_far(x0)
        return all(
            works(probing.Untouchable(), x) or not works(x0.new_zeros(()), x) for x in batches
        )


class _NotTorchError(Exception):
    """The function fails on tensors that autograd tracks, or returns something else."""
