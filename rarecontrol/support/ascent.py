"""Many local ascents side by side, by L-BFGS."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.linear import dot
from rarecontrol.support.secants import Secant, solved

_PAIRS = 12
# The share of the foretold gain that a step must make.
_ENOUGH = 1e-4
# An ascent ends once a step would gain less than this, plus the second share of the value.
_LEAST_GAIN, _ROUNDING = 1e-8, 1e-13


def ascend(
    function: Callable[[Tensor], Tensor], z: Tensor, iterations: int, far: float
) -> tuple[Tensor, Tensor]:
    """The ends (rows, size) and their values, for a function of rows whose natural unit is 1.

    No step loses, so an ascent stops at a jump. It also stops once it is as `far` as this.
    """

    def read(point: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = value_and_gradient(function, point)
        sound = value.isfinite() & slope.isfinite().all(-1)
        return value.where(sound, -math.inf), slope.where(sound[:, None], 0.0)

    (value, slope), pairs = read(z), list[Secant]()
    softness, stride = 1 / (1 + slope.norm(dim=-1)), torch.ones_like(value)
    for _ in range(iterations):
        step = stride[:, None] * solved(pairs, slope.clone(), softness)
        step = step * ((2 + 2 * z.norm(dim=-1)) / step.norm(dim=-1)).clamp(max=1)[:, None]
        foretold = dot(slope, step)
        going = (foretold > _LEAST_GAIN + _ROUNDING * value.abs()) & (z.norm(dim=-1) < far)
        if not going.any():
            break
        step = step.where(going[:, None], 0.0)
        new_value, new_slope = read(z + step)
        better = going & (new_value >= value + _ENOUGH * foretold)
        change = slope - new_slope
        curvature = dot(step, change)
        concave = better & (curvature > 1e-10 * step.norm(dim=-1) * change.norm(dim=-1))
        pairs = [*pairs[1 - _PAIRS :], (step, change, (1 / curvature).where(concave, 0.0))]
        softness = (curvature / dot(change, change)).where(concave, softness)
        stride = torch.where(concave, 1.0, stride * torch.where(better, 3.0, 0.25))
        z, slope = z + step * better[:, None], new_slope.where(better[:, None], slope)
        value = new_value.where(better, value)
    return z, value
