"""Yuan, Shah, Bentz and Cameron's oscillator. Most paths that arrive first swing backwards."""

import torch
from torch import Tensor

from rarecontrol.problems.exits import Committor
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.shapes import ellipse
from rarecontrol.problems.stopped import MAX_STEPS

SIGMA = [[0.0], [1.0]]
LEFT, RIGHT = (ellipse([x, 0.0], [0.3, 0.4]) for x in (-1.0, 1.0))


def drift(t: Tensor, state: Tensor) -> Tensor:
    x, p = state.unbind(-1)
    return torch.stack([p, x - x**3 - p / 2], -1)


def build(eps: float = 0.05, dt: float | None = None, max_steps: int = MAX_STEPS) -> Committor:
    return Committor(SDE(drift, SIGMA, [-0.598035, 0.009573], eps), LEFT, RIGHT, dt, max_steps)
