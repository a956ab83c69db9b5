"""The mean time for an Ornstein–Uhlenbeck process to leave (−1, 1)."""

from rarecontrol.problems.exits import MeanExitTime
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.stopped import MAX_STEPS


def build(eps: float = 0.5, dt: float | None = 0.002, max_steps: int = MAX_STEPS) -> MeanExitTime:
    sde = SDE(lambda t, x: -x, sigma=1.0, x0=[0.0], eps=eps)
    return MeanExitTime(sde, lambda x: x[..., 0].abs() - 1, dt, max_steps)
