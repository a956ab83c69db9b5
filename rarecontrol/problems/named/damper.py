"""Xian and Wang's structure with a viscous damper, whose force has a cusp at rest."""

import torch
from torch import Tensor

from rarecontrol.problems.exits import ExitProbability
from rarecontrol.problems.sde import SDE


def build(
    eps: float = 0.031416, T: float = 15.0, dt: float | None = None, threshold: float = 0.06
) -> ExitProbability:
    def drift(t: Tensor, state: Tensor) -> Tensor:
        x, v = state.unbind(-1)
        return torch.stack([v, -100 * x - v - 0.26667 * v.sign() * v.abs() ** 0.3], -1)

    sde = SDE(drift, [[0.0], [1.0]], [0.0, 0.0], eps)
    return ExitProbability(sde, lambda x: x[..., 0].abs() - threshold, T, dt)
