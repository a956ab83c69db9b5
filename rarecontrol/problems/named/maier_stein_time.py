"""The mean time for Maier and Stein's system to switch, along either of two mirror-image routes."""

from rarecontrol.problems.exits import MeanExitTime
from rarecontrol.problems.named import maier_stein
from rarecontrol.problems.stopped import MAX_STEPS


def build(
    eps: float = 0.04, dt: float | None = None, beta: float = 10.0, max_steps: int = MAX_STEPS
) -> MeanExitTime:
    sde = maier_stein.build(eps, beta=beta).sde
    return MeanExitTime(sde, lambda x: x[..., 0] - 0.5, dt, max_steps)
