"""Seven Lennard-Jones discs in the plane, and the mean time until the middle one leaves its place.

The cluster turns and slides freely. A disc that strays from the centre of mass is pulled back.
"""

import math

import torch
from torch import Tensor

from rarecontrol.problems.exits import MeanExitTime
from rarecontrol.problems.sde import SDE

_RADIUS = 1.1185


def _around_the_centre(x: Tensor) -> Tensor:
    discs = x.reshape(*x.shape[:-1], 7, 2)
    return discs - discs.mean(-2, keepdim=True)


def build(eps: float = 0.2, dt: float | None = None) -> MeanExitTime:
    first, second = torch.triu_indices(7, 7, 1)
    pairs = (torch.eye(7)[first] - torch.eye(7)[second]).double()

    def drift(t: Tensor, x: Tensor) -> Tensor:
        discs = _around_the_centre(x)
        gaps = pairs @ discs
        inverse = 1 / gaps.square().sum(-1, keepdim=True)
        cube = inverse * inverse * inverse
        forces = pairs.T @ (24 * inverse * cube * (2 * cube - 1) * gaps)
        strayed = (discs.square().sum(-1, keepdim=True) - 4).clamp(min=0)
        return (forces - 4 * strayed * discs).reshape(x.shape)

    angles = [math.tau * j / 6 for j in range(6)]
    start = [0.0, 0.0] + [_RADIUS * f(a) for a in angles for f in (math.cos, math.sin)]
    sde = SDE(drift, math.sqrt(2), start, eps)
    return MeanExitTime(sde, lambda x: _around_the_centre(x)[..., 0, :].norm(dim=-1) - 0.8, dt)
