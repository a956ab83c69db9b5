"""The Maier–Stein system. For β > 4 it leaves its well along two mirror-image paths."""

import torch
from torch import Tensor

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def build(
    eps: float = 0.01, T: float = 4.0, dt: float | None = 0.01, beta: float = 10.0
) -> FreeEnergy:
    def drift(t: Tensor, state: Tensor) -> Tensor:
        x, y = state.unbind(-1)
        return torch.stack([x - x**3 - beta * x * y**2, -(1 + x**2) * y], -1)

    return FreeEnergy(SDE(drift, 1.0, [-1.0, 0.0], eps), lambda x: 0.5 * x[..., 0], T, dt)
