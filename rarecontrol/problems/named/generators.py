"""A ring of five machines under the swing equation, two neighbours of which fall out of step.

The state holds the angles, and then their rates. It starts at the stable rest state.
"""

import math

import torch
from torch import Tensor

from rarecontrol.problems.exits import ExitProbability
from rarecontrol.problems.sde import SDE

_POWER = (0.6, -0.4, 0.5, -0.8, 0.1)


def _gaps(angles: Tensor) -> Tensor:
    return angles - angles.roll(-1, -1)


def build(eps: float = 1.0, T: float = 10.0, dt: float | None = None) -> ExitProbability:
    power = torch.tensor(_POWER, dtype=torch.float64)

    def torque(angles: Tensor) -> Tensor:
        flow = _gaps(angles).sin()
        return power - flow + flow.roll(1, -1)

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([x[..., 5:], torque(x[..., :5]) - 0.5 * x[..., 5:]], -1)

    rest = torch.zeros_like(power)
    for _ in range(200):
        rest = rest + 0.3 * torque(rest)
    sigma = torch.cat([torch.zeros(5, 5), torch.eye(5)]).double() * 0.3
    sde = SDE(drift, sigma, torch.cat([rest, 0 * rest]), eps)
    return ExitProbability(sde, lambda x: _gaps(x[..., :5]).abs().amax(-1) - math.pi, T, dt)
