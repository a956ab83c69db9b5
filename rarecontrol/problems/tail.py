"""The probability of ending in a set."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rarecontrol.problems.base import Outcome, Problem, State
from rarecontrol.problems.level import Level
from rarecontrol.problems.sde import SDE
from rarecontrol.support import checks


class TailProbability(Problem):
    """P(h(X_T) ≥ 0).

    Args:
        level: h, a differentiable function (..., d) -> (...).
        T: the horizon. The time step `dt` must divide it.
    """

    def __init__(self, sde: SDE, level: Callable[[Tensor], Tensor], T: float, dt: float) -> None:
        super().__init__(sde, dt, checks.positive("T", T))
        self.level = Level("level", level, sde)

    def outcome(self, state: State) -> Outcome:
        x, log_weight = state
        height = self.level.height(x)
        # Adding 0·h lets a NaN level spoil the weight, where a comparison would call it a miss.
        return Outcome(torch.where(height >= 0, log_weight, -math.inf) + 0 * height.clamp(-1, 1))

    def final_value(self, x: Tensor) -> Tensor:
        return smoothed_indicator(self, self.level, x)


def smoothed_indicator(problem: Problem, level: Level, x: Tensor) -> Tensor:
    """ε log 1{h ≥ 0}, blurred over half of one step's noise."""
    sde = problem.sde
    sigma = sde.sigma(x.new_tensor(problem.horizon), x)
    blur = 0.5 * (sde.eps_tensor * problem.dt).sqrt()
    distance = level.distance(sigma, x).clamp(-1e4 * blur, 1e4 * blur)
    value = sde.eps_tensor * torch.special.log_ndtr(-distance / blur)
    if problem.steepest == math.inf:
        return value
    return value.maximum(-problem.steepest * distance.clamp(min=0) - sde.eps_tensor)
