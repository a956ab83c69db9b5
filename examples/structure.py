"""A one-storey frame with an uncertain stiffness is shaken. Does it sway past its limit?

The stiffness is a coordinate that never moves, with a random start. Metres and seconds.
"""

import math
import sys

import torch
from torch.distributions import LogNormal

import rarecontrol as rc


def drift(t, state):
    sway, velocity, stiffness = state.unbind(-1)
    force = -stiffness * sway * (1 + 50 * sway**2) - 1.5 * velocity
    return torch.stack([velocity, force, torch.zeros_like(sway)], -1)


def build(limit=0.11, T=2.0, dt=None):
    stiffness = LogNormal(math.log(40.0), 0.1)
    sde = rc.SDE(drift, sigma=[[0.0], [0.25], [0.0]], x0=[0.0, 0.0, stiffness])
    return rc.ExitProbability(sde, lambda state: state[..., 0] ** 2 - limit**2, T, dt)


if __name__ == "__main__":
    result = rc.solve(build(0.03, T=0.5) if "--small" in sys.argv else build(), rtol=0.03)
    print(result)
