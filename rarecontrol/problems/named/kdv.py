"""A high wave of the forced Korteweg–de Vries equation (Schorlepp, Tong, Grafke and Stadler).

u_t + u u_x − 0.04 u_xx + 0.04 u_xxx = √(ε/π) (Ḃ₁ sin x + Ḃ₂ cos x) on [0, 2π), from u = 0. The
product keeps the lower two thirds of the wave numbers.
"""

import math

import torch
from torch import Tensor

from rarecontrol.problems.operators import Fourier
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.tail import TailProbability
from rarecontrol.support import checks


def build(
    eps: float = 2.0,
    T: float = 1.0,
    dt: float | None = None,
    points: int = 128,
    height: float = 8.39125,
) -> TailProbability:
    points = checks.count("points", points, least=8)
    k = torch.arange(points // 2 + 1, dtype=torch.float64)
    x = math.tau / points * torch.arange(points, dtype=torch.float64)
    advection = -0.5j * k * (k <= points / 3)

    def drift(t: Tensor, u: Tensor) -> Tensor:
        steepening: Tensor = torch.fft.irfft(advection * torch.fft.rfft(u * u), points)
        return steepening

    sigma = torch.stack([x.sin(), x.cos()], -1) / math.sqrt(math.pi)
    sde = SDE(drift, sigma, 0 * x, eps, linear=Fourier(-0.04 * k**2 + 0.04j * k**3))
    return TailProbability(sde, lambda u: u[..., 0] - height, T, dt)
