"""Baars's double well in the plane: a small disc in the other well, within a short time."""

import torch
from torch import Tensor

from rarecontrol.problems.exits import ExitProbability
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.shapes import ellipse


def drift(t: Tensor, state: Tensor) -> Tensor:
    x, y = state.unbind(-1)
    return torch.stack([x - x**3, -2 * y], -1)


def build(eps: float = 0.1, T: float = 2.0, dt: float | None = None) -> ExitProbability:
    sde = SDE(drift, 1.0, [-1.0, 0.0], eps)
    return ExitProbability(sde, ellipse([1.0, 0.0], [0.11476] * 2), T, dt)
