"""The mean exit time of a chain of 100 coupled OU processes from a ball (Hartmann–Jöster, 4.2).

Their ε = 0.05 is ε = 0.1 here. The paths are long, so the step is larger than their 0.001.
"""

import torch
from torch import Tensor

from rarecontrol.problems.exits import MeanExitTime
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.stopped import MAX_STEPS


def drift(t: Tensor, x: Tensor) -> Tensor:
    padded = torch.nn.functional.pad(x, (1, 1))
    return padded[..., :-2] - 2 * x + padded[..., 2:]


def build(
    eps: float = 0.1,
    dt: float | None = 0.05,
    radius: float = 10.0,
    offset: float = 0.0,
    max_steps: int = MAX_STEPS,
) -> MeanExitTime:
    """`offset` is the start's distance from the centre."""
    sde = SDE(drift, 1.0, [offset / 10] * 100, eps)
    return MeanExitTime(sde, lambda x: x.square().sum(-1) - radius**2, dt, max_steps)
