"""Butane rests in its trans well. Does its dihedral angle turn to gauche within a picosecond?

The angle is wrapped, and starts in equilibrium. Radians, picoseconds and kJ/mol.
"""

import math
import sys

import torch

import rarecontrol as rc

# Ryckaert and Bellemans's potential is Σ c_n cosⁿ of the angle, which is 0 at trans.
COEFFICIENTS = (9.28, 12.16, -13.12, -3.06, 26.24, -31.5)
MOBILITY, BOLTZMANN = 0.1, 8.314e-3


def drift(t, angle):
    slope = sum(n * c * torch.cos(angle) ** (n - 1) for n, c in enumerate(COEFFICIENTS) if n)
    return MOBILITY * slope * torch.sin(angle)


def wrap(angle):
    return torch.remainder(angle + math.pi, 2 * math.pi) - math.pi


def build(kelvin=100.0, turn=1.9, T=1.0, dt=None):
    sde = rc.SDE(drift, math.sqrt(2 * MOBILITY), 0.0, BOLTZMANN * kelvin, after_step=wrap)
    return rc.ExitProbability(sde.stationary(), lambda angle: angle[..., 0].abs() - turn, T, dt)


if __name__ == "__main__":
    result = rc.solve(build(turn=0.2, T=0.2) if "--small" in sys.argv else build(), rtol=0.03)
    print(result)
