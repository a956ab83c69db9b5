"""The mean time for the oscillator of `duffing` to change wells."""

from rarecontrol.problems.exits import MeanExitTime
from rarecontrol.problems.named.duffing import RIGHT, SIGMA, drift
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.stopped import MAX_STEPS


def build(eps: float = 0.05, dt: float | None = None, max_steps: int = MAX_STEPS) -> MeanExitTime:
    return MeanExitTime(SDE(drift, SIGMA, [-1.0, 0.0], eps), RIGHT, dt, max_steps)
