"""Brownian motions whose sum is large, while two of them stay close: a strongly curved edge."""

import torch
from torch import Tensor

from rarecontrol.problems.sde import SDE
from rarecontrol.problems.tail import TailProbability
from rarecontrol.support import checks


def build(
    eps: float = 1.0, T: float = 1.0, dt: float | None = None, dimension: int = 300
) -> TailProbability:
    dimension = checks.count("dimension", dimension, least=2)

    def level(x: Tensor) -> Tensor:
        return x.sum(-1) / dimension**0.5 - 1.25 * (x[..., 0] - x[..., 1]) ** 2 - 4

    sde = SDE(lambda t, x: torch.zeros_like(x), 1.0, [0.0] * dimension, eps)
    return TailProbability(sde, level, T, dt)
