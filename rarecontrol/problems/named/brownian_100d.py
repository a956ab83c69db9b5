"""Brownian motion in 100 dimensions with a radial reward: the usual HJB benchmark."""

import torch

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def build(eps: float = 1.0, T: float = 1.0, dt: float | None = 0.05) -> FreeEnergy:
    sde = SDE(lambda t, x: torch.zeros_like(x), sigma=2**0.5, x0=[0.0] * 100, eps=eps)
    return FreeEnergy(sde, lambda x: -((1 + x.square().sum(-1)) / 2).log(), T, dt)
