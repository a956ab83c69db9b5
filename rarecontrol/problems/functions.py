"""A user's function, checked once and then callable on any batch of times and states."""

import copy
import math
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from rarecontrol.errors import InputError, summarize
from rarecontrol.problems.trace import Trace, digest, trace, values_over_time
from rarecontrol.support.memory import call_memory

# A function that branches on t in Python is read at this many times: evenly up to the horizon or,
# without one, over this many decades around 1.
_TIMES_READ, _DECADES_READ = 4001, 12

_ARITHMETIC = re.compile(
    "AccumulateGrad|(Add|Sub|Rsub|Neg|Mul|Div|Pow|Sum|Mean|Cumsum|Dot|Mv|Mm|Bmm|Addmm|Addmv|"
    "LinalgVectorNorm|Clone|ToCopy|Alias|View|UnsafeView|ReshapeAlias|Expand|Repeat|Squeeze|"
    "Unsqueeze|T|Transpose|Permute|Select|Slice|Index|Unbind|Split|SplitWithSizes|Cat|Stack|Roll|"
    "Flip|ConstantPadNd|Convolution)Backward|CopySlices|CopyBackwards"
)


def probe_points(x0: Tensor, count: int, spread: float, scales: Tensor | None = None) -> Tensor:
    """Irregular points around x0 that are the same on every machine. Shape (count, d)."""
    index = torch.arange(1, count * len(x0) + 1, dtype=x0.dtype, device=x0.device)
    scales = 1 + x0.abs() if scales is None else scales
    return x0 + spread * scales * torch.sin(1.7 * index**2).reshape(count, -1)


class UserFunction(nn.Module):
    """Wraps `function(t, x)`, or `function(x)` when `timed` is false.

    The function always receives a 0-dimensional t and float64 states of shape (rows, d).
    `shape` is what it returns for one state; None stands for a size that it may choose.
    A module is copied, so the user's own keeps its precision, mode and gradients.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        x0: Tensor,
        shape: tuple[int | None, ...],
        timed: bool,
        differentiable: bool = True,
        advice: str = "Write it with differentiable torch operations.",
    ) -> None:
        super().__init__()
        self.advice = advice
        self.name, self.timed, self.differentiable = name, timed, differentiable
        if not callable(function):
            raise InputError(f"{name} must be a function {self._signature}; received {function!r}.")
        if isinstance(function, nn.Module):
            function = copy.deepcopy(function).to(x0).eval().requires_grad_(False)
        self.function = function
        self.promotes = False
        points = probe_points(x0, len(x0) + 4, 0.01)
        with torch.inference_mode(False), torch.enable_grad():
            variable = points.clone().requires_grad_()
            values = self._first_call(variable)
            self.shape = self._checked_shape(values, points, shape)
            self.reads_state = values.requires_grad
            self._check_rows(values, variable)
            self.polynomial_form = _has_polynomial_form(values)
        self.autonomous = not timed or self._ignores_time(points)

    def forward(self, t: Tensor | None, x: Tensor) -> Tensor:
        """t broadcasts against the batch of x (..., d). Returns (..., *shape)."""
        rows = x.reshape(-1, x.shape[-1]) if x.dim() != 2 else x
        if self.autonomous or t is None:
            values = self._rows(t, rows)
        elif t.numel() == 1:
            values = self._rows(t.reshape(()), rows)
        else:
            values = self._rows_at_own_times(t.expand(x.shape[:-1]).reshape(-1), rows)
        return values.reshape((*x.shape[:-1], *self.shape)) if x.dim() != 2 else values

    def trace(self, x0: Tensor) -> Trace:
        return trace(self._call, x0.new_zeros(()), x0.repeat(2, 1))

    def digest(self, x0: Tensor, horizon: float | None, rounded: bool = False) -> str:
        """It changes with what the function does, even far from x0 or for a moment."""

        def compute() -> str:
            names, constants, whole = self.trace(x0)
            if not whole:
                x = torch.cat([probe_points(x0, 4, spread) for spread in (0.02, 0.4, 1.5)])
                constants = constants + values_over_time(self._rows, self._times(horizon).to(x), x)
            return digest(names, constants, rounded)

        return call_memory().recall((self, horizon, rounded), compute)

    def _times(self, horizon: float | None) -> Tensor:
        shares = torch.linspace(0, 1, 1 if self.autonomous else _TIMES_READ, dtype=torch.float64)
        return (
            horizon * shares if horizon else (_DECADES_READ * (shares - 0.5) * math.log(10)).exp()
        )

    @property
    def _signature(self) -> str:
        return "(t, x)" if self.timed else "(x)"

    def _call(self, t: Any, x: Tensor) -> Any:
        arguments = (t, x) if self.timed else (x,)
        if not self.promotes:
            return self.function(*arguments)
        with _PromoteToFloat64():
            return self.function(*arguments)

    def _rows(self, t: Tensor | None, x: Tensor) -> Tensor:
        values = self._call(t, x)
        if not isinstance(values, Tensor):
            values = x.new_full((), values)
        if values.dtype != x.dtype:
            values = values.to(x.dtype)
        if values.dim() <= len(self.shape):
            values = values.expand(x.shape[0], *self.shape)
        return values

    def _rows_at_own_times(self, t: Tensor, x: Tensor) -> Tensor:
        try:
            return torch.vmap(lambda time, row: self._rows(time, row[None])[0])(t, x)
        except RuntimeError:
            # Python branches on t, or math.sin(t), cannot be vectorised over time.
            order = t.argsort(stable=True)
            times, counts = t[order].unique_consecutive(return_counts=True)
            groups = zip(times, x[order].split(counts.tolist()), strict=True)
            return torch.cat([self._rows(time, rows) for time, rows in groups])[order.argsort()]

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
                raise InputError(
                    f"{self.name} returns complex numbers, and states are real. Give the real and "
                    "imaginary parts as two coordinates."
                )
            if isinstance(values, Tensor):
                return values
            raise InputError(
                f"{self.name} must return a torch tensor; it returned {type(values).__module__}."
                f"{type(values).__name__}. Write it with torch operations (torch.stack, "
                "torch.sin), not NumPy: its derivatives come from autograd."
            )
        assert failure is not None
        if "numpy" in str(failure).lower():
            raise InputError(
                f"{self.name} calls NumPy, which autograd cannot differentiate. Write it with "
                "torch operations: torch.sin for np.sin, torch.tensor(A) for an array A."
            ) from failure
        raise InputError(
            f"{self.name} failed on states of shape {tuple(points.shape)} ({summarize(failure)}). "
            f"It must be a torch function {self._signature} of states (..., {points.shape[-1]}); "
            "the dimension is the length of x0."
        ) from failure

    def _checked_shape(
        self, values: Tensor, points: Tensor, shape: tuple[int | None, ...]
    ) -> tuple[int, ...]:
        received = tuple(values.shape)
        known = tuple(size if size is not None else (received or (1,))[-1] for size in shape)
        if received not in ((len(points), *known), known, ()) or (None in shape and not received):
            expected = ", ".join(["...", *(str(size or "m") for size in shape)])
            raise InputError(
                f"{self.name} must return shape ({expected}) for states (..., {points.shape[-1]}); "
                f"for states {tuple(points.shape)} it returned {received}. Index coordinates as "
                "x[..., i], join them with torch.stack(..., dim=-1), and reduce with .sum(-1)."
            )
        return known

    def _check_rows(self, values: Tensor, variable: Tensor) -> None:
        points = variable.detach()
        t, scratch = points.new_zeros(()), points.clone()
        together = self._rows(t, scratch).detach()
        if not torch.equal(scratch, points):
            raise InputError(f"{self.name} changes x in place. Return a new tensor instead.")
        size = float(together.nan_to_num(0, 0, 0).abs().max())
        try:
            apart = torch.cat([self._rows(t, rows) for rows in (points[:2], points[2:])]).detach()
            independent = torch.allclose(
                together, apart, rtol=1e-4, atol=1e-4 * size, equal_nan=True
            )
        except (RuntimeError, IndexError):
            independent = False
        if values.requires_grad and values.dim() <= len(self.shape):
            # One result for the whole batch must be a constant.
            independent &= torch.autograd.grad(values.sum(), variable, allow_unused=True)[0] is None
        if not independent:
            raise InputError(
                f"{self.name} mixes the states of a batch, or is random: its result has the wrong "
                "shape or changes with the batch. Index as x[..., i] and reduce with dim=-1."
            )
        varies = not torch.allclose(together, together[:1].expand_as(together), equal_nan=True)
        if varies and self.differentiable and not values.requires_grad:
            raise InputError(
                f"{self.name} depends on x in a way that autograd cannot follow (NumPy, .detach(), "
                f".item() or a comparison). {self.advice}"
            )

    def _ignores_time(self, points: Tensor) -> bool:
        try:
            self._call(_Untouchable(), points)
        except Exception:
            return False
        return True


def _has_polynomial_form(values: Tensor) -> bool:
    """Whether autograd recorded arithmetic alone. Probing values would miss a narrow bump."""
    pending, seen = [values.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            if not _ARITHMETIC.match(type(node).__name__):
                return False
            seen.add(node)
            pending += [following for following, _ in node.next_functions]
    return True


class _Untouchable:
    """Stands in for t. Any use of it fails, which shows that the function reads the time."""

    def _refuse(self, *_: object) -> Any:
        raise TypeError("t is used")

    __bool__ = __eq__ = __ne__ = __hash__ = _refuse


class _PromoteToFloat64(TorchFunctionMode):
    """Lets float32 matrices and networks inside a function act on float64 states."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def promoted(item: Any) -> Any:
            if type(item) in (list, tuple):
                return type(item)(map(promoted, item))
            single = isinstance(item, Tensor) and item.dtype == torch.float32
            return item.double() if single else item

        return func(*promoted(args), **{k: promoted(v) for k, v in (kwargs or {}).items()})
