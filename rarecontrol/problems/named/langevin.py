"""An underdamped anharmonic oscillator. Noise acts on the velocity alone, so D is singular."""

import torch
from torch import Tensor

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def build(
    eps: float = 0.05, T: float = 3.0, dt: float | None = 0.01, anharmonicity: float = 0.5
) -> FreeEnergy:
    def drift(t: Tensor, state: Tensor) -> Tensor:
        position, velocity = state.unbind(-1)
        return torch.stack([velocity, -position - anharmonicity * position**3 - velocity], -1)

    sde = SDE(drift, sigma=[[0.0], [1.0]], x0=[0.0, 0.0], eps=eps)
    return FreeEnergy(sde, lambda x: -((x[..., 0] - 1.5) ** 2), T, dt)
