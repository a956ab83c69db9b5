"""An Ornstein–Uhlenbeck process leaves the unit ball. All directions are equally good."""

from rarecontrol.problems.exits import ExitProbability
from rarecontrol.problems.sde import SDE
from rarecontrol.support import checks


def build(
    eps: float = 0.03, T: float = 3.0, dt: float | None = None, dimension: int = 10
) -> ExitProbability:
    sde = SDE(lambda t, x: -x, 1.0, [0.0] * checks.count("dimension", dimension), eps)
    return ExitProbability(sde, lambda x: x.square().sum(-1) - 1, T, dt)
