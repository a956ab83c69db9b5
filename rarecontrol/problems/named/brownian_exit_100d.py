"""The mean exit time of 100-dimensional Brownian motion from a ball (Hartmann–Jöster, 4.1).

It is (100 − |x0|²)/(100 ε). Their ε = 0.05 is ε = 0.1 here.
"""

import torch

from rarecontrol.problems.exits import MeanExitTime
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.stopped import MAX_STEPS


def build(
    eps: float = 0.1, dt: float | None = 0.001, offset: float = 0.0, max_steps: int = MAX_STEPS
) -> MeanExitTime:
    """`offset` is the start's distance from the centre."""
    sde = SDE(lambda t, x: torch.zeros_like(x), 1.0, [offset / 10] * 100, eps)
    return MeanExitTime(sde, lambda x: x.square().sum(-1) - 100, dt, max_steps)
