"""The probability that an Ornstein–Uhlenbeck process leaves (−1, 1) from its rest point by T."""

from rarecontrol.problems.exits import ExitProbability
from rarecontrol.problems.sde import SDE


def build(eps: float = 0.05, T: float = 2.5, dt: float | None = 0.001) -> ExitProbability:
    sde = SDE(lambda t, x: -x, sigma=1.0, x0=[0.0], eps=eps)
    return ExitProbability(sde, lambda x: x[..., 0].abs() - 1, T, dt)
