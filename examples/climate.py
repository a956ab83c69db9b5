"""An energy-balance planet with ice. Does it cool below a threshold that rises year by year?

The albedo is a NumPy table, and the emissivity fluctuates fast, which is Stratonovich's noise.
Kelvin, years and W/m².
"""

import sys

import numpy as np

import rarecontrol as rc

CAPACITY, SUNLIGHT, EMISSION = 10.0, 340.0, 0.61 * 5.67e-8
ALBEDO = [250.0, 270.0, 285.0], [0.6, 0.36, 0.3]


def drift(t, kelvin):
    absorbed = SUNLIGHT * (1 - np.interp(kelvin, *ALBEDO))
    return (absorbed - EMISSION * kelvin**4) / CAPACITY


def sigma(t, kelvin):
    return 0.015 * EMISSION * kelvin**4 / CAPACITY


def build(threshold=285.0, T=10.0, dt=None):
    sde = rc.SDE(drift, sigma, 288.0, calculus="stratonovich")
    return rc.ExitProbability(sde, lambda t, kelvin: threshold + 0.08 * t - kelvin[..., 0], T, dt)


if __name__ == "__main__":
    result = rc.solve(build(287.5, T=2.0) if "--small" in sys.argv else build(), rtol=0.03)
    print(result)
