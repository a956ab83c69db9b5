"""Two deep wells and a shallow one. The channel through that one carries a tenth of the paths."""

import torch
from torch import Tensor

from rarecontrol.problems.exits import Committor
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.shapes import ellipse
from rarecontrol.problems.stopped import MAX_STEPS

# The height and the centre of each Gaussian in the potential.
_BUMPS = [[3.0, -3.0, -5.0, -5.0], [0.0, 0.0, 1.0, -1.0], [1 / 3, 5 / 3, 0.0, 0.0]]


def drift(t: Tensor, state: Tensor) -> Tensor:
    (x, y), (heights, a, b) = state.split(1, -1), state.new_tensor(_BUMPS)
    bumps = 2 * heights * torch.exp(-((x - a) ** 2) - (y - b) ** 2)
    pull = torch.stack([(bumps * (x - a)).sum(-1), (bumps * (y - b)).sum(-1)], -1)
    return pull - 0.8 * torch.cat([x, y - 1 / 3], -1) ** 3


def build(eps: float = 2 / 4.1, dt: float | None = None, max_steps: int = MAX_STEPS) -> Committor:
    left, right = (ellipse([x, 0.0], [0.2, 0.2]) for x in (-1.0, 1.0))
    return Committor(SDE(drift, 1.0, [-0.75, 0.0], eps), left, right, dt, max_steps)
