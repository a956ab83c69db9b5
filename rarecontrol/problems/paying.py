"""Where a payoff is not zero, as a level made of the payoff's own switches.

A payoff such as relu(K − S) is flat where it is zero, so it cannot say which way the money is.
But it gets there by comparisons, and the two sides of each differ by a function with a slope.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from rarecontrol.problems.findings.probing import trial_rows
from rarecontrol.problems.functions import OfState
from rarecontrol.problems.level import project
from rarecontrol.support import seeds
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.maps import Diagonal

_AT_ZERO = {"relu", "relu_", "abs", "absolute", "sign", "sgn", "heaviside"}
_AT_OTHERS = {
    *("gt", "ge", "lt", "le", "greater", "greater_equal", "less", "less_equal"),
    *("clamp", "clip", "clamp_min", "clamp_max", "maximum", "minimum", "fmax", "fmin"),
}
# Points are drawn out to this many decades beyond the state's scales.
_POINTS, _DECADES, _MOST_SWITCHES = 2048, 2.5, 128
# Each switch is also tried this far to both sides of its zero, in those scales, so that a narrow
# band is seen.
_EDGE_POINTS, _BESIDE = 32, 1e-6


class PayingSet:
    """The largest, over some cells, of the least of each cell's signed switches."""

    def __init__(self, payoff: OfState, cells: list[tuple[list[int], Tensor]]) -> None:
        self.payoff, self.cells = payoff, cells

    def __call__(self, x: Tensor) -> Tensor:
        values = _switches(self.payoff, x)
        heights = [(values[:, which] * factors.to(x)).amin(-1) for which, factors in self.cells]
        return torch.stack(heights).amax(0)


def find_paying_set(payoff: OfState, x0: Tensor, scales: Tensor) -> PayingSet | None:
    """None unless the switches tell where the payoff is zero from where it is not."""
    count = _switches(payoff, x0.repeat(trial_rows(x0), 1)).shape[-1]
    if not 0 < count <= _MOST_SWITCHES:
        return None
    random = seeds.generator(0, torch.device("cpu"))
    radii = torch.logspace(-0.5, _DECADES, _POINTS, dtype=torch.float64)[:, None]
    x = x0 + scales * (radii * torch.randn(_POINTS, len(x0), generator=random)).to(x0)
    near = x[: _POINTS // 2 : _POINTS // 2 // _EDGE_POINTS]
    beside, slopes = zip(*(_beside(payoff, j, near, scales) for j in range(count)), strict=True)
    x = torch.cat([x, *beside])
    values, paid = _switches(payoff, x), payoff(x)
    sound = ~(values.isnan().any(-1) | paid.isnan())
    signs, pays = values[sound] > 0, paid[sound] != 0
    inside = signs[pays].unique(dim=0)
    # A cell that pays anywhere counts: a payoff can underflow in part of it.
    outside = [p for p in signs[~pays].unique(dim=0) if not (p == inside).all(-1).any()]
    if not len(inside) or not outside:
        return None
    cells, empty = [], torch.stack(outside)
    while len(inside):
        pattern, needed = inside[0], list(range(count))
        for j in range(count):
            fewer = [i for i in needed if i != j]
            if not (empty[:, fewer] == pattern[fewer]).all(-1).any():
                needed = fewer
        cells.append((needed, (2 * pattern[needed] - 1) / torch.stack(slopes)[needed]))
        inside = inside[~(inside[:, needed] == pattern[needed]).all(-1)]
    return PayingSet(payoff, cells)


def _beside(payoff: OfState, j: int, x: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Points on both sides of a switch's zero, and its usual slope there."""
    switch = partial(_switch, payoff, j)
    for _ in range(3):
        x = project(switch, x, Diagonal(scales).gram)
    slope = (value_and_gradient(switch, x)[1] * scales).nan_to_num(0, 0, 0)
    across = _BESIDE * scales * torch.nn.functional.normalize(slope, dim=-1, eps=1e-300)
    size = slope.norm(dim=-1).median()
    return torch.cat([x + across, x - across]), size.where(size > 0, 1.0)


def _switch(payoff: OfState, j: int, x: Tensor) -> Tensor:
    return _switches(payoff, x)[:, j]


def _switches(payoff: OfState, x: Tensor) -> Tensor:
    """Of states (rows, d), in the order in which the payoff meets them."""
    with _Watcher() as watcher:
        payoff(x)
    gaps = [gap.reshape(len(x), -1) for gap in watcher.gaps if gap.shape[:1] == x.shape[:1]]
    return torch.cat([x[:, :0], *gaps], -1)


class _Watcher(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.gaps: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, arguments = getattr(func, "__name__", ""), [*args, *(kwargs or {}).values()]
        name = name[2:-2] if name.startswith("__") else name
        others = [0.0] if name in _AT_ZERO else arguments[1:] * (name in _AT_OTHERS)
        if name in ("max", "min"):
            others = [other for other in arguments[1:] if isinstance(other, Tensor)]
        self.gaps += [1.0 * arguments[0] - other for other in others if other is not None]
        return func(*args, **(kwargs or {}))
