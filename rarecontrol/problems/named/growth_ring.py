"""The current of a driven particle on a ring. λ is the same at j and at −1 − j."""

import torch

from rarecontrol.problems.growth import GrowthRate
from rarecontrol.problems.sde import SDE


def build(eps: float = 0.2, dt: float | None = None, current: float = 0.5) -> GrowthRate:
    sde = SDE(lambda t, x: 0.5 + x.sin(), 1.0, [0.0], eps)
    return GrowthRate(sde, current=lambda x: torch.full_like(x, current), dt=dt)
