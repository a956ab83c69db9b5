"""Kramers's problem: the mean time to cross a double well."""

from rarecontrol.problems.exits import MeanExitTime
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.stopped import MAX_STEPS


def build(eps: float = 0.05, dt: float | None = None, max_steps: int = MAX_STEPS) -> MeanExitTime:
    sde = SDE(lambda t, x: x - x**3, 1.0, [-1.0], eps)
    return MeanExitTime(sde, lambda x: x[..., 0] - 0.9, dt, max_steps)
