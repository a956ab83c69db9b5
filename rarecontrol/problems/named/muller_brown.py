"""The mean time to cross Müller and Brown's potential. A third well lies on the way."""

import torch
from torch import Tensor

from rarecontrol.problems.exits import MeanExitTime
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.shapes import ellipse
from rarecontrol.problems.stopped import MAX_STEPS

# V = Σ height · exp(a u² + b u v + c v²), with (u, v) measured from each term's centre.
_TERMS = [
    [-200.0, -100.0, -170.0, 15.0],
    [-1.0, -1.0, -6.5, 0.7],
    [0.0, 0.0, 11.0, 0.6],
    [-10.0, -10.0, -6.5, 0.7],
    [1.0, 0.0, -0.5, -1.0],
    [0.0, 0.5, 1.5, 1.0],
]


def drift(t: Tensor, state: Tensor) -> Tensor:
    height, a, b, c, x, y = state.new_tensor(_TERMS)
    u, v = state[..., :1] - x, state[..., 1:] - y
    terms = height * torch.exp(a * u**2 + b * u * v + c * v**2)
    slopes = [(terms * slope).sum(-1) for slope in (2 * a * u + b * v, b * u + 2 * c * v)]
    return -torch.stack(slopes, -1)


def build(eps: float = 20.0, dt: float | None = None, max_steps: int = MAX_STEPS) -> MeanExitTime:
    sde = SDE(drift, 1.0, [-0.558, 1.441], eps)
    return MeanExitTime(sde, ellipse([0.623, 0.028], [0.1, 0.1]), dt, max_steps)
