"""The stochastic heat equation on a ring, and its height at one point.

du = (0.01 u'' − u) dt + √ε dW with white noise in space, by three-point differences, from u = 0.
"""

import torch

from rarecontrol.problems.operators import Fourier
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.tail import TailProbability
from rarecontrol.support import checks


def field(eps: float, points: int) -> SDE:
    points = checks.count("points", points, least=2)
    angles = torch.pi * torch.fft.rfftfreq(points, dtype=torch.float64)
    linear = Fourier(-0.01 * (2 * points * angles.sin()) ** 2 - 1)
    return SDE(None, points**0.5, [0.0] * points, eps, linear=linear)


def build(
    eps: float = 0.1,
    T: float = 1.0,
    dt: float | None = None,
    points: int = 1024,
    height: float = 3.0,
) -> TailProbability:
    return TailProbability(field(eps, points), lambda u: u[..., 0] - height, T, dt)
