"""A six-storey frame with Bouc–Wen hysteresis, whose ground is shaken by white noise.

The state holds the floors' displacements, their velocities, and each storey's hysteretic variable.
It fails once some storey's drift reaches `limit`.
"""

import math

import torch
from torch import Tensor

from rarecontrol.problems.exits import ExitProbability
from rarecontrol.problems.sde import SDE

_MASS, _STIFFNESS = 3e5, (2.4e8, 2.3e8, 2.1e8, 1.8e8, 1.4e8, 1.0e8)


def _across_storeys(floors: Tensor) -> Tensor:
    return torch.cat([floors[..., :1], floors[..., 1:] - floors[..., :-1]], -1)


def build(
    eps: float = 1.0, T: float = 10.0, dt: float | None = None, limit: float = 0.06
) -> ExitProbability:
    rates = torch.tensor(_STIFFNESS, dtype=torch.float64) / _MASS

    def drift(t: Tensor, x: Tensor) -> Tensor:
        velocity, z = x[..., 6:12], x[..., 12:]
        shear, speed = _across_storeys(x[..., :6]), _across_storeys(velocity)
        force = rates * (0.1 * shear + 0.9 * z + 0.01 * speed)
        net = torch.cat([force[..., 1:] - force[..., :-1], -force[..., -1:]], -1)
        return torch.cat([velocity, net, speed - 25 * (speed.abs() * z + speed * z.abs())], -1)

    sigma = [[0.0]] * 6 + [[-math.sqrt(0.02 * math.pi)]] * 6 + [[0.0]] * 6
    sde = SDE(drift, sigma, [0.0] * 18, eps)
    return ExitProbability(sde, lambda x: _across_storeys(x[..., :6]).abs().amax(-1) - limit, T, dt)
