"""The mean time for a stochastic Allen–Cahn field to switch phase (Berglund and Gentz).

du = (u'' + u − u³) dt + √ε dW on [0, 2] with no flux at the ends, from u = −1 until the mean of u
reaches 0.8. As ε → 0 it nears 1.735262 exp(1/ε).
"""

import torch
from torch import Tensor

from rarecontrol.problems.exits import MeanExitTime
from rarecontrol.problems.sde import SDE
from rarecontrol.support import checks


def build(eps: float = 0.1, dt: float | None = None, points: int = 64) -> MeanExitTime:
    cell = 2 / checks.count("points", points, least=2)

    def drift(t: Tensor, u: Tensor) -> Tensor:
        left = torch.cat([u[..., :1], u[..., :-1]], -1)
        right = torch.cat([u[..., 1:], u[..., -1:]], -1)
        return (left - 2 * u + right) / cell**2 + u - u**3

    sde = SDE(drift, cell**-0.5, [-1.0] * points, eps)
    return MeanExitTime(sde, lambda u: u.mean(-1) - 0.8, dt)
