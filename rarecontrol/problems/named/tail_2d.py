"""A tail probability of a nonlinear system in the plane (Schorlepp and others)."""

import torch
from torch import Tensor

from rarecontrol.problems.sde import SDE
from rarecontrol.problems.tail import TailProbability


def drift(t: Tensor, state: Tensor) -> Tensor:
    x, y = state.unbind(-1)
    return torch.stack([-x - x * y, -4 * y + x**2], -1)


def build(eps: float = 0.5, T: float = 1.0, dt: float | None = 0.005) -> TailProbability:
    sde = SDE(drift, sigma=[1.0, 0.5], x0=[0.0, 0.0], eps=eps)
    return TailProbability(sde, lambda x: x[..., 0] + 2 * x[..., 1] - 3, T, dt)
