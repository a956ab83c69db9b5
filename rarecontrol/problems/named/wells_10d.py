"""Ten independent double wells, three of them steep (Nüsken and Richter)."""

import torch

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def build(eps: float = 1.0, T: float = 1.0, dt: float | None = 0.01) -> FreeEnergy:
    depth = torch.tensor([5.0] * 3 + [1.0] * 7, dtype=torch.float64)
    pull = torch.tensor([3.0] * 3 + [1.0] * 7, dtype=torch.float64)
    sde = SDE(lambda t, x: -4 * depth.to(x) * x * (x**2 - 1), 1.0, [-1.0] * 10, eps)
    return FreeEnergy(sde, lambda x: -(pull.to(x) * (x - 1) ** 2).sum(-1), T, dt)
