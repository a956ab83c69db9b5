"""Any of many independent Brownian motions reaches a high level."""

import torch

from rarecontrol.problems.exits import ExitProbability
from rarecontrol.problems.sde import SDE
from rarecontrol.support import checks


def build(
    eps: float = 1.0, T: float = 1.0, dt: float | None = None, dimension: int = 30
) -> ExitProbability:
    start = [0.0] * checks.count("dimension", dimension)
    sde = SDE(lambda t, x: torch.zeros_like(x), 1.0, start, eps)
    return ExitProbability(sde, lambda x: x.amax(-1) - 5.5, T, dt)
