"""A user's function, checked once and then callable on any batch of times and states."""

import copy
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from rarecontrol.errors import InputError, summarize
from rarecontrol.problems import probing
from rarecontrol.problems.opaque import CONVENTIONS, Convention, Opaque
from rarecontrol.problems.probing import Shape, probe_points
from rarecontrol.problems.trace import Trace, digest, trace, values_over_time
from rarecontrol.support.memory import call_memory
from rarecontrol.support.modules import ByValue, shallow_copy

# A function that branches on t in Python is read at this many times: evenly up to the horizon or,
# without one, over this many decades around 1.
_TIMES_READ, _DECADES_READ = 4001, 12
# Operations behind which a slope can hide from autograd.
_HIDING = {"numpy", "__array__", "tolist", "detach", "long", "int", "bucketize", "searchsorted"}
_BISECTIONS = 50
_TIMES_TRIED = [0.0, 1e-3, 0.7, 30.0]


def takes_time(function: Callable[..., Any]) -> bool:
    """Whether it is called as (t, x), and not with one argument."""
    target = function.forward if isinstance(function, nn.Module) else function
    try:
        inspect.signature(target).bind(None)
    except TypeError:
        return callable(function)
    except ValueError:  # built-in functions such as torch.sin have no signature
        return False
    return False


class UserFunction(nn.Module):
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
        self.promotes, self.opaque = False, None  # type: bool, Opaque | None
        self.delay, self.last_time, self.checked_until = 0.0, math.inf, 0.0
        # A map that states pass through first.
        self.within: Callable[[Tensor | None, Tensor], Tensor] | None = None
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

    def forward(self, t: Tensor | None, x: Tensor) -> Tensor:
        """t broadcasts against the batch of x (..., d). Returns (..., *shape)."""
        if self.within is not None:
            x = self.within(t, x)
        rows = x.reshape(-1, x.shape[-1]) if x.dim() != 2 else x
        if t is None or not self.timed:
            values = self._rows(None, rows)
        elif t.numel() == 1:
            values = self._rows(self._own_time(t.reshape(())), rows)
        elif self.autonomous:
            values = self._rows(t.new_zeros(()), rows)
        else:
            times = self._own_time(t).expand(x.shape[:-1]).reshape(-1)
            values = self._rows_at_own_times(times, rows)
        return values.reshape((*x.shape[:-1], *self.shape)) if x.dim() != 2 else values

    def delayed(self, delay: float) -> Self:
        """Its own time stands at 0 until t = `delay`."""
        if self.autonomous or delay == self.delay:
            return self
        twin = shallow_copy(self)
        twin.delay = delay
        return twin

    def until(self, horizon: float, slack: float, x0: Tensor) -> Self:
        """Data with one entry a step end just short of the horizon. Their last entry holds on."""

        def failure(t: float) -> Exception | None:
            try:
                self._unguarded(x0.new_tensor(t), x0.repeat(2, 1))
            except Exception as error:
                return error
            return None

        if self.autonomous or horizon <= self.checked_until or (error := failure(horizon)) is None:
            return self
        low, high = 0.0, horizon
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if failure(middle) else (middle, high)
        if high < horizon - slack:
            raise InputError(
                f"{self.name} fails from t = {high:.6g} on ({summarize(error)}), and T = "
                f"{horizon:g}. Give it data up to T, or shorten T."
            )
        twin = shallow_copy(self)
        twin.last_time, twin.checked_until = low, horizon
        return twin

    def trace(self, x0: Tensor) -> Trace:
        if self.opaque is not None:
            return Trace([], [], whole=False)
        return trace(self._call, x0.new_zeros(()), x0.repeat(2, 1))

    def digest(self, x0: Tensor, horizon: float | None, rounded: bool = False) -> str:
        """It changes with what the function does, even far from x0 or for a moment."""

        def compute() -> str:
            names, constants, whole = self.trace(x0)
            if not whole:
                x = torch.cat([probe_points(x0, 4, spread) for spread in (0.02, 0.4, 1.5)])
                constants = constants + values_over_time(self._rows, self._times(horizon).to(x), x)
            if self.opaque is not None:
                unit = self.opaque.unit.to(x0)
                x = torch.cat([probe_points(x0, 32, 2.0**power, unit) for power in range(8)])
                constants.append(self._rows(x0.new_zeros(()), x))
            return digest(names, constants, rounded)

        return call_memory().recall((self, horizon, rounded), compute)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        return state | {"function": ByValue(self.function)} if "function" in state else state

    def _times(self, horizon: float | None) -> Tensor:
        shares = torch.linspace(0, 1, 1 if self.autonomous else _TIMES_READ, dtype=torch.float64)
        return (
            horizon * shares if horizon else (_DECADES_READ * (shares - 0.5) * math.log(10)).exp()
        )

    @property
    def _signature(self) -> str:
        return "(t, x)" if self.timed else "(x)"

    def _own_time(self, t: Tensor) -> Tensor:
        if self.delay or self.last_time < math.inf:
            return (t - self.delay).clamp(0, self.last_time)
        return t

    def _call(self, t: Any, x: Any, numpy: bool = False) -> Any:
        t = float(t) if numpy and isinstance(t, Tensor) else t
        arguments = (t, x) if self.timed else (x,)
        if not self.promotes:
            return self.function(*arguments)
        with _PromoteToFloat64():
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

    def _rows_at_own_times(self, t: Tensor, x: Tensor) -> Tensor:
        # Python branches on t, or math.sin(t), cannot be vectorised over time.
        if self.opaque is None:
            with suppress(RuntimeError):
                return torch.vmap(lambda time, row: self._rows(time, row[None])[0])(t, x)
        order = t.argsort(stable=True)
        times, counts = t[order].unique_consecutive(return_counts=True)
        groups = zip(times, x[order].split(counts.tolist()), strict=True)
        return torch.cat([self._rows(time, rows) for time, rows in groups])[order.argsort()]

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


class _PromoteToFloat64(TorchFunctionMode):
    """Lets float32 matrices and networks inside a function act on float64 states."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def promoted(item: Any) -> Any:
            if type(item) in (list, tuple):
                return type(item)(map(promoted, item))
            single = isinstance(item, Tensor) and item.dtype == torch.float32
            return item.double() if single else item

        return func(*promoted(args), **{k: promoted(v) for k, v in (kwargs or {}).items()})
