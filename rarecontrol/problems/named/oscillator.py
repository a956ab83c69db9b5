"""Au and Beck's lightly damped oscillator under white noise. Each half-cycle is a way to fail."""

import math

import torch
from torch import Tensor

from rarecontrol.problems.exits import ExitProbability
from rarecontrol.problems.sde import SDE


def build(
    eps: float = 2 * math.pi,
    T: float = 30.0,
    dt: float | None = None,
    frequency: float = 7.85,
    damping: float = 0.02,
    threshold: float = 2.4,
) -> ExitProbability:
    def drift(t: Tensor, state: Tensor) -> Tensor:
        x, v = state.unbind(-1)
        return torch.stack([v, -(frequency**2) * x - 2 * damping * frequency * v], -1)

    sde = SDE(drift, [[0.0], [1.0]], [0.0, 0.0], eps)
    return ExitProbability(sde, lambda x: x[..., 0] ** 2 - threshold**2, T, dt)
