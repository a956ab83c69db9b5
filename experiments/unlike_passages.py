"""Made-up first passages unlike the named ones, each with its value by another method.

Each returns the problem, and a function that computes its log value and the allowance on that.
"""

import math

import numpy as np
import separate
import torch
from field import above

import rarecontrol as rc

UNLIKE = {}


def case(make):
    UNLIKE[make.__name__] = make
    return make


def _on_a_line(drift, eps, x0, low, high):
    """`drift` serves arrays and tensors."""
    problem = rc.MeanExitTime(rc.SDE(lambda t, x: drift(x), 1.0, [x0], eps), above(high))
    return problem, lambda: (separate.mean_time(drift, lambda x: eps + 0 * x, x0, low, high), 0.0)


@case
def deeper_middle():
    """The second well holds paths far longer than the first."""
    return _on_a_line(lambda x: (x + 2) * (x + 1.2) * x * (x - 1.2), 0.12, -2.0, -3.5, 1.7)


@case
def trap_behind():
    """Most of the time is spent in a well that leads away from the target."""
    return _on_a_line(lambda x: (x + 2.2) * (x + 1) * x * (x - 1), 0.08, 0.0, -3.5, 1.4)


@case
def near_the_ridge():
    """Most paths slide straight to the target. The few that fall back make the mean."""
    return _on_a_line(lambda x: x - x**3, 0.04, 0.45, -2.5, 0.9)


@case
def molecule_in_si_units():
    """Twelve coordinates in metres and seconds, mixed by a rotation, with uneven noise."""
    size, time, eps = 1e-10, 1e-12, 0.04
    turn = torch.tensor(np.linalg.qr(np.random.default_rng(0).standard_normal((12, 12)))[0])
    rates = torch.linspace(1, 4, 11, dtype=torch.float64)

    def drift(t, x):
        y = x @ turn / size
        first = y[..., :1]
        pull = torch.cat([first - first**3, -rates * (y[..., 1:] - 0.3 * first**2)], -1)
        return size / time * pull @ turn.T

    sigma = size / math.sqrt(time) * turn * torch.linspace(1, 0.3, 12)
    sde = rc.SDE(drift, sigma, -size * turn[:, 0], eps)
    return rc.MeanExitTime(sde, lambda x: x @ turn[:, 0] - 0.6 * size), lambda: (
        math.log(time) + separate.mean_time(lambda x: x - x**3, lambda x: eps, -1, -2.5, 0.6),
        0.0,
    )


@case
def off_a_limit_cycle():
    """No detailed balance, and no point of rest. The radius is a diffusion of its own."""
    eps = 0.06

    def drift(t, x):
        square = x.square().sum(-1, keepdim=True)
        return 0.5 * (1 - square) * x + 2 * torch.stack([-x[..., 1], x[..., 0]], -1)

    problem = rc.MeanExitTime(
        rc.SDE(drift, 1.0, [1.0, 0.0], eps), lambda x: x.square().sum(-1) - 1.7**2
    )
    radial = lambda r: 0.5 * (r - r**3) + 0.5 * eps / r  # noqa: E731
    return problem, lambda: (separate.mean_time(radial, lambda r: eps, 1, 0.01, 1.7), 0.0)


@case
def two_storeys():
    """A frame shaken at its base, with singular noise. Either storey's drift may fail."""
    stiffness = np.array([[80.0, -40.0], [-40.0, 40.0]])
    matrix = np.block([[np.zeros((2, 2)), np.eye(2)], [-stiffness, -0.03 * stiffness]])
    noise, a = np.array([[0.0], [0.0], [1.0], [1.0]]), torch.tensor(matrix)

    def level(x):
        return torch.maximum(x[..., 0].abs() / 0.7, (x[..., 1] - x[..., 0]).abs() / 0.45) - 1

    def failed(x):
        return (np.abs(x[0]) >= 0.7) | (np.abs(x[1] - x[0]) >= 0.45)

    sde = rc.SDE(lambda t, x: x @ a.T, noise, np.zeros(4), 1.0)
    return rc.ExitProbability(sde, level, 6.0), lambda: separate.linear_exit(
        matrix, noise, failed, 6.0, 600, batches=40
    )
