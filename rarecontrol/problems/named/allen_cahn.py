"""A stochastic Allen–Cahn equation on the unit interval, rewarded for switching phase.

du = (κ u'' + 4(u − u³)) dt + √ε dW with white noise in space, no flux at the ends and u = −1
at the start. The reward is a multiple of the mean of u.
"""

import torch
from torch import Tensor

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE
from rarecontrol.support import checks


def build(
    eps: float = 0.004,
    T: float = 1.0,
    dt: float | None = 0.005,
    points: int = 64,
    diffusivity: float = 0.02,
    reward: float = 3.0,
) -> FreeEnergy:
    points = checks.count("points", points, least=2)
    coupling = checks.positive("diffusivity", diffusivity) * points**2

    def drift(t: Tensor, u: Tensor) -> Tensor:
        left = torch.cat([u[..., :1], u[..., :-1]], -1)
        right = torch.cat([u[..., 1:], u[..., -1:]], -1)
        return coupling * (left - 2 * u + right) + 4 * (u - u**3)

    sde = SDE(drift, sigma=points**0.5, x0=[-1.0] * points, eps=eps)
    return FreeEnergy(sde, lambda u: reward * u.mean(-1), T, dt)
