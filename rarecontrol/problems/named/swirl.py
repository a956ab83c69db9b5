"""A nonlinear swirl in the plane that breaks detailed balance (Ferré–Grafke, Table 2)."""

import torch
from torch import Tensor

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def drift(t: Tensor, state: Tensor) -> Tensor:
    x, y = (state**3).unbind(-1)
    return torch.stack([y - x, -x - y], -1)


def build(eps: float = 0.01, T: float = 10.0, dt: float | None = 0.01) -> FreeEnergy:
    return FreeEnergy(SDE(drift, 1.0, [-1.0, -1.0], eps), lambda x: x[..., 0], T, dt)
