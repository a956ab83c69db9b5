"""The probability of ending in a set."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rarecontrol.problems.base import Problem, State
from rarecontrol.problems.level import Level
from rarecontrol.problems.sde import SDE
from rarecontrol.support import checks


class TailProbability(Problem):
    """P(h(X_T) ≥ 0).

    Args:
        level: h, a function (..., d) -> (...). One of (t, x) is read at T.
        T, dt, scheme: as for `FreeEnergy`.
    """

    is_probability = sharp_edge = splits = True

    def __init__(
        self,
        sde: SDE,
        level: Callable[..., Tensor],
        T: float,
        dt: float | None = None,
        *,
        scheme: str | None = None,
    ) -> None:
        super().__init__(sde, dt, scheme, checks.positive("T", T))
        self.level = level if isinstance(level, Level) else self.timed(Level("level", level, sde))

    @property
    def constraint(self) -> Callable[[Tensor], Tensor]:
        return lambda x: self.level.height(self.final_position(x), x.new_tensor(self.horizon))

    def heights(self, position: Tensor, t: Tensor | None = None) -> Tensor:
        return self.level.height(position, position.new_tensor(self.horizon))[..., None]

    def log_payoff(self, state: State) -> Tensor:
        return log_indicator(self.constraint(state[0]))

    def final_value(self, x: Tensor) -> Tensor:
        return smoothed_indicator(self, self.level, x)


def log_indicator(height: Tensor) -> Tensor:
    """log 1{h ≥ 0}. A NaN level spoils the weight, where a comparison would call it a miss."""
    return torch.where(height >= 0, 0.0, -math.inf) + 0 * height.clamp(-1, 1)


def smoothed_indicator(problem: Problem, level: Level, x: Tensor) -> Tensor:
    """ε log 1{h ≥ 0}, blurred over half of one step's noise."""
    sde, t = problem.sde, x.new_tensor(problem.horizon)
    blur = 0.5 * (sde.eps_tensor * problem.dt).sqrt()
    distance = level.distance(problem.final_sigma, t, problem.final_position(x))
    distance = distance.clamp(-1e4 * blur, 1e4 * blur)
    value = sde.eps_tensor * torch.special.log_ndtr(-distance / blur)
    if problem.steepest == math.inf:
        return value
    return value.maximum(-problem.steepest * distance.clamp(min=0) - sde.eps_tensor)
