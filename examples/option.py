"""A put on the mean of two correlated shares, far out of the money. Years and dollars."""

import math
import sys

import torch

import rarecontrol as rc

RATE = 0.03
VOLATILITY = torch.tensor([[0.25, 0.0], [0.1, 0.17]], dtype=torch.float64)


def build(strike=35.0, T=1.0, dt=None):
    def payoff(prices):
        return math.exp(-RATE * T) * torch.relu(strike - prices.mean(-1))

    sde = rc.SDE(lambda t, s: RATE * s, lambda t, s: s[..., None] * VOLATILITY, [100.0, 100.0])
    return rc.Expectation(sde, payoff, T, dt)


if __name__ == "__main__":
    result = rc.solve(build(100.0) if "--small" in sys.argv else build(), rtol=0.03)
    print(result)
