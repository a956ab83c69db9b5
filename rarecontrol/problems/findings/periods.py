"""The coordinates in which a growth rate's functions repeat, or which they do not read.

Only controls, searches and grids use this. The sampled chain is never wrapped.
"""

import math
from functools import partial

import torch
from torch import Tensor

from rarecontrol.problems.findings.probing import OfRows, probe_points
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.support.memory import memo

# Shifts, in a coordinate's own scale. A function is bounded if it varies little more over the far.
_NEAR, _FAR, _MORE = (1.0, -37.0, 1.7e3, -2.9e4, 4.3e4), (1.1e7, -2.3e7, 3.7e7), 10.0
_SHORTEST, _LONGEST, _SHIFTS = 0.1, 1e5, 1400
# Of the largest change, the shares that mark a dip and a repeat. The second allows for float32.
_DIP, _REPEAT = 0.2, 1e-4
_MOST_DIPS, _ZOOMS = 6, 14
_AXES_AT_ONCE = 64


def periods(problem: GrowthRate) -> Tensor:
    """(d,): each coordinate's period, which is 0 if it has none and ∞ if nothing reads it."""
    return _periods(problem.without_grid().tilted(1.0))


def wrapped(offset: Tensor, periods: Tensor) -> Tensor:
    """The shortest offset that leads to an equivalent state."""
    length = periods.where(periods.isfinite() & (periods > 0), 1.0)
    laps = (offset / length).round() * (periods > 0)
    return (offset - laps * length) * periods.isfinite()


def wave_numbers(periods: Tensor) -> Tensor:
    return (2 * math.pi / periods).nan_to_num(0, 0)


@memo
def _periods(problem: GrowthRate) -> Tensor:
    x0, scales = problem.sde.x0, problem.scales
    x = torch.cat([probe_points(x0, 2, spread, scales) for spread in (0.3, 10.0, 300.0)])
    x = x[_readings(problem, x).isfinite().all(-1)]
    found, here = torch.zeros_like(x0), _readings(problem, x)
    if not len(x):
        return found

    def change(moves: Tensor) -> Tensor:
        """Of each reading, (..., readings), under moves (..., d)."""
        there = _readings(problem, x + moves[..., None, :])
        return (there - here).abs().nan_to_num(math.inf, math.inf).amax(-2)

    for axes in torch.arange(len(x0), device=x0.device).split(_AXES_AT_ONCE):
        ways = torch.nn.functional.one_hot(axes, len(x0)) * scales
        near, far = (change(x0.new_tensor(s)[:, None, None] * ways).amax(0) for s in (_NEAR, _FAR))
        bounded = ((far <= _MORE * near) & far.isfinite()).all(-1)
        for axis, way, sizes in zip(axes[bounded], ways[bounded], near[bounded], strict=True):
            if not sizes.any():
                found[axis] = math.inf
                continue
            known = found[found.isfinite() & (found > 0)].unique() / scales[axis]
            found[axis] = scales[axis] * _repeat(partial(_along, change, way, sizes), known)
    return found


def _readings(problem: GrowthRate, x: Tensor) -> Tensor:
    sde, t = problem.sde, x.new_zeros(())
    x = x if sde.after_step is None else sde.after_step(t, x)
    running, current = problem.rewards(x)
    noise = sde.sigma(t, x).apply(2 + probe_points(x.new_zeros(sde.noise_dimension), 1, 1.0)[0])
    return torch.cat([sde.drift(t, x), noise.expand_as(x), current, running[..., None]], -1)


def _along(change: OfRows, way: Tensor, sizes: Tensor, shifts: Tensor) -> Tensor:
    return (change(shifts[:, None] * way) / sizes)[:, sizes > 0].amax(-1)


def _repeat(change: OfRows, known: Tensor) -> float:
    """The shortest shift that changes nothing, or 0. Those that are `known` are tried first."""

    def repeats(shift: Tensor) -> bool:
        return bool((change(shift * shift.new_tensor([1.0, -3.0, 10.0])) < _REPEAT).all())

    if (same := next(filter(repeats, known), None)) is not None:
        return float(same)
    shifts = torch.logspace(math.log10(_SHORTEST), math.log10(_LONGEST), _SHIFTS).to(known)
    sizes = change(shifts)
    dips = (sizes[1:-1] <= sizes[2:].minimum(sizes[:-2])) & (sizes < _DIP * sizes.cummax(0)[0])[
        1:-1
    ]
    for dip in dips.nonzero().flatten()[:_MOST_DIPS].tolist():
        middle, width = shifts[dip + 1], shifts[dip + 2] - shifts[dip + 1]
        for _ in range(_ZOOMS):
            tried = middle + width * torch.linspace(-1, 1, 17).to(known)
            middle, width = tried[change(tried).argmin()], width / 8
        if repeats(middle):
            return float(middle)
    return 0.0
