"""A drift that has a linear part, and a σ that is given by its products."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from rarecontrol.errors import InputError, summarize
from rarecontrol.problems.findings.probing import Untouchable, probe_points
from rarecontrol.problems.functions import UserFunction
from rarecontrol.problems.model.recording import digest, record
from rarecontrol.problems.operators import ConstantMap, Operator
from rarecontrol.support.maps import Applied, LinearMap

_TIMES_TRIED = (0.0, 1e-3, 0.7, 30.0)
# What float32's rounding may leave of a product that is linear.
_ROUNDING = 1e-4


class SplitDrift(UserFunction):
    """L x + b(t, x), for the user's `linear` L and their function b."""

    def __init__(
        self, function: Any, linear: ConstantMap, x0: Tensor, unit: Callable[[], Tensor]
    ) -> None:
        super().__init__("drift", function or _nothing, x0, (len(x0),), True, unit)
        self.linear = linear

    @property
    def reads_state(self) -> bool:
        return True

    def forward(self, t: Tensor | None, x: Tensor) -> Tensor:
        inside = x if self.within is None else self.within(t, x)
        return self.rest(t, x) + self.linear.map.apply(inside)

    def rest(self, t: Tensor | None, x: Tensor) -> Tensor:
        return super().forward(t, x)

    def digest(self, x0: Tensor, horizon: float | None, rounded: bool = False) -> str:
        return digest([super().digest(x0, horizon, rounded)], [*self.linear.buffers()], rounded)


class NoiseProducts(UserFunction):
    """An `Operator`. Its model is a function of x and v, side by side in one row.

    Called as other functions are, it gives the product with one fixed v.
    """

    probe: Tensor

    def __init__(self, given: Operator, x0: Tensor, unit: Callable[[], Tensor]) -> None:
        probe = probe_points(x0.new_zeros(given.noises), 1, 1.0)[0]
        joined, both = _OnJoinedRows(given.apply, len(x0)), torch.cat([x0, probe])
        super().__init__("sigma", joined, both, (len(x0),), True, lambda: _beside(unit(), probe))
        self.register_buffer("probe", probe)
        self._reads_state = self._touches_state(given, x0)
        self._require_linear(x0)

    @property
    def reads_state(self) -> bool:
        return self._reads_state

    def arguments(self, x: Tensor) -> Tensor:
        return _beside(x, self.probe)

    def forward(self, t: Tensor | None, x: Tensor) -> Tensor:
        return self.product(t, x, self.probe)

    def product(self, t: Tensor | None, x: Tensor, v: Tensor) -> Tensor:
        return self.evaluate(t, _beside(x if self.within is None else self.within(t, x), v))

    def at(self, t: Tensor, x: Tensor) -> LinearMap:
        origin = x.new_zeros(*[1] * (x.dim() - 1), len(self.probe))
        return Applied(lambda v: self.product(t, x, v), origin)

    def _touches_state(self, given: Operator, x0: Tensor) -> bool:
        """Any use of x counts, which can only cost speed."""
        if self.opaque or not record(self.model.call, self.arguments(x0)).whole:
            return True
        state: Any = Untouchable()
        for dtype in (torch.float64, torch.float32):
            with suppress(Exception):
                for t in x0.new_tensor(_TIMES_TRIED, dtype=dtype):
                    given.apply(t, state, self.probe.to(dtype).repeat(2, 1))
                return bool(state.used)
        return True

    def _require_linear(self, x0: Tensor) -> None:
        t, (v, w) = x0.new_zeros(()), probe_points(0 * self.probe, 3, 1.0)[1:]
        try:
            first, second, mixed = self.product(t, x0, torch.stack([v, w, 2 * v - 3 * w]))
        except RuntimeError as error:
            raise InputError(f"sigma's apply(t, x, v) failed ({summarize(error)}).") from error
        gap = (mixed - 2 * first + 3 * second).abs().max()
        if gap > _ROUNDING * (first.abs() + second.abs()).max():
            raise InputError(
                "sigma's apply(t, x, v) must be linear in v, since it stands for the product σ v. "
                "Put any part that does not depend on v into the drift."
            )


class _OnJoinedRows:
    def __init__(self, apply: Callable[..., Any], dimension: int) -> None:
        self.apply, self.dimension = apply, dimension

    def __call__(self, t: Any, x: Any) -> Any:
        return self.apply(t, x[..., : self.dimension], x[..., self.dimension :])


def _beside(x: Tensor, v: Tensor) -> Tensor:
    batch = (x[..., :1] + v[..., :1]).shape[:-1]
    return torch.cat([x.expand(*batch, -1), v.expand(*batch, -1)], -1)


def _nothing(t: Tensor, x: Tensor) -> Tensor:
    return torch.zeros_like(x)
