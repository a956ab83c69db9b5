"""The probability of crossing a double well before falling back."""

from rarecontrol.problems.exits import Committor
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.stopped import MAX_STEPS


def build(eps: float = 0.05, dt: float | None = 0.002, max_steps: int = MAX_STEPS) -> Committor:
    sde = SDE(lambda t, x: x - x**3, sigma=1.0, x0=[-0.8], eps=eps)
    return Committor(sde, lambda x: -0.9 - x[..., 0], lambda x: x[..., 0] - 0.9, dt, max_steps)
