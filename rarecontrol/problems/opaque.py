"""Functions that autograd cannot follow: NumPy, SciPy, tables and branches.

They are called in whichever way they understand, and differentiated by central differences.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# Differences span this share of a coordinate's unit, or of its size where that is far larger.
# They are nested for second derivatives, so rounding matters more than truncation.
_NUDGE, _NUDGE_OF_SIZE = 1e-4, 1e-7
# The end of a table is looked for up to this many units from x0.
_FARTHEST, _BISECTIONS = 1e9, 80

# The user's function at a fixed time. It is told whether the states are NumPy's.
Call = Callable[[Any, bool], Any]


class Convention(NamedTuple):
    """How states are handed over: as rows (rows, d), as columns (d, rows), or singly (d,)."""

    numpy: bool
    layout: str

    def __call__(self, call: Call, x: Tensor) -> Tensor:
        """The result, with its batch first if it has one."""
        states = x.detach().cpu().numpy().copy() if self.numpy else x.detach().clone()
        with torch.no_grad(), np.errstate(all="ignore"):
            if self.layout == "rows":
                values = _array(call(states, self.numpy))
            elif self.layout == "columns":
                values = np.moveaxis(_array(call(states.T, self.numpy)), -1, 0)
            else:
                values = _array([call(state, self.numpy) for state in states])
        return torch.from_numpy(np.array(values, order="C")).to(x)


# The fastest first.
CONVENTIONS = (
    Convention(True, "rows"),
    Convention(False, "rows"),
    Convention(True, "columns"),
    Convention(True, "single"),
    Convention(False, "single"),
)


def _array(values: Any) -> np.ndarray:
    values = values.detach().cpu() if isinstance(values, Tensor) else values
    return np.asarray(values).astype(np.float64, casting="same_kind", copy=False)


@dataclass(frozen=True)
class Opaque:
    """Where the function raises an error, as beyond the end of a table, its value is NaN."""

    convention: Convention
    shape: tuple[int, ...]
    unit: Tensor
    box: Tensor | None = None  # (2, d): the range in which it is defined, if that is bounded

    @property
    def is_batched(self) -> bool:
        return self.convention.layout != "single"

    def __call__(self, call: Call, x: Tensor) -> Tensor:
        if not (x.requires_grad and torch.is_grad_enabled()):
            return self._where_defined(call, x)
        values: Tensor = _Differenced.apply(x, partial(self._where_defined, call), self.unit.to(x))
        return values

    def unguarded(self, call: Call, x: Tensor) -> Tensor:
        values, shape = self.convention(call, x), (len(x), *self.shape)
        return values.reshape(shape) if values.numel() == math.prod(shape) else values.expand(shape)

    def bounded(self, call: Call, x0: Tensor) -> "Opaque":
        """With the box found along the axes, so that a far state costs no exception."""

        def fails(offsets: Tensor) -> bool:
            try:
                self.unguarded(call, x0 + offsets)
            except Exception:
                return True
            return False

        def reach(axis: Tensor) -> float:
            if not fails(_FARTHEST * axis[None]):
                return math.inf
            low, high = 0.0, _FARTHEST
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (low, middle) if fails(middle * axis[None]) else (middle, high)
            return low

        axes = torch.cat([-self.unit.diag(), self.unit.diag()])
        if not fails(_FARTHEST * axes):
            return self
        below, above = x0.new_tensor([reach(axis) for axis in axes]).view(2, -1) * self.unit
        return replace(self, box=torch.stack([x0 - below, x0 + above]))

    def _where_defined(self, call: Call, x: Tensor) -> Tensor:
        if self.box is None and len(x) and x.sum().isfinite():
            return self._by_halves(call, x).contiguous()
        defined = x.isfinite()
        if self.box is not None:
            low, high = self.box.to(x)
            defined = (low <= x) & (x <= high)
        defined = defined.all(-1)
        values = x.new_full((len(x), *self.shape), math.nan)
        if defined.any():
            values[defined] = self._by_halves(call, x[defined])
        return values

    def _by_halves(self, call: Call, x: Tensor) -> Tensor:
        try:
            return self.unguarded(call, x)
        except Exception:
            if len(x) == 1:
                return x.new_full((1, *self.shape), math.nan)
        return torch.cat([self._by_halves(call, half) for half in x.chunk(2)])


class _Differenced(torch.autograd.Function):
    """Its Jacobian is made of calls to itself, so it has derivatives of every order."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, evaluate: Callable[[Tensor], Tensor], unit: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        ctx.evaluate, ctx.unit, ctx.jacobian = evaluate, unit, None
        return evaluate(x).clone()  # a view could not be returned

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, None, None]:
        (x,) = ctx.saved_tensors
        if ctx.jacobian is None or torch.is_grad_enabled() > ctx.jacobian.requires_grad:
            nudge = _NUDGE * ctx.unit + _NUDGE_OF_SIZE * x.detach().abs()
            shifts = nudge.diag_embed()
            points = (x[:, None] + torch.stack([shifts, -shifts])).flatten(0, 2)
            values = _Differenced.apply(points, ctx.evaluate, ctx.unit)
            ahead, behind = values.reshape(2, *x.shape, values.shape[1:].numel())
            ctx.jacobian = (ahead - behind) / (2 * nudge[..., None])
        return (ctx.jacobian * pull.reshape(len(x), 1, pull.shape[1:].numel())).sum(-1), None, None
