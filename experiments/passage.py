"""First-passage problems from the field. `dt=None` is the SDE itself."""

import math

import torch
from field import oscillator_sde

import rarecontrol as rc


def ellipse(centre, half_axes):
    centre, half_axes = torch.tensor(centre).double(), torch.tensor(half_axes).double()
    return lambda x: 1 - ((x - centre) / half_axes).square().sum(-1)


def duffing(dt=None, **options):
    """Yuan, Shah, Bentz and Cameron. Most paths that arrive first swing back around the start."""

    def drift(t, state):
        x, p = state.unbind(-1)
        return torch.stack([p, x - x**3 - p / 2], -1)

    sde = rc.SDE(drift, [[0.0], [1.0]], [-0.598035, 0.009573], 0.05)
    left, right = (ellipse([x, 0.0], [0.3, 0.4]) for x in (-1.0, 1.0))
    return rc.Committor(sde, left, right, dt, **options)


def three_holes(dt=None, eps=2 / 4.1, **options):
    """Two channels, of which the upper carries a tenth."""

    heights = torch.tensor([3.0, -3.0, -5.0, -5.0]).double()
    a, b = torch.tensor([[0, 0, 1, -1], [1 / 3, 5 / 3, 0, 0]], dtype=torch.float64)

    def drift(t, state):
        x, y = state[..., :1], state[..., 1:]
        bumps = 2 * heights * torch.exp(-((x - a) ** 2) - (y - b) ** 2)
        pull = torch.stack([(bumps * (x - a)).sum(-1), (bumps * (y - b)).sum(-1)], -1)
        return pull - 0.8 * torch.cat([x, y - 1 / 3], -1) ** 3

    left, right = (ellipse([x, 0.0], [0.2, 0.2]) for x in (-1.0, 1.0))
    return rc.Committor(rc.SDE(drift, 1.0, [-0.75, 0.0], eps), left, right, dt, **options)


def ball(dt=None, **options):
    sde = rc.SDE(lambda t, x: -x, 1.0, [0.0] * 10, 0.03)
    return rc.ExitProbability(sde, lambda x: x.square().sum(-1) - 1, 3.0, dt, **options)


def two_wells(dt=None, **options):
    """Baars's double well."""

    def drift(t, state):
        x, y = state.unbind(-1)
        return torch.stack([x - x**3, -2 * y], -1)

    sde = rc.SDE(drift, 1.0, [-1.0, 0.0], 0.1)
    return rc.ExitProbability(sde, ellipse([1.0, 0.0], [0.11476] * 2), 2.0, dt, **options)


def oscillator(dt=None, **options):
    return rc.ExitProbability(
        oscillator_sde(), lambda x: x[..., 0] ** 2 - 2.4**2, 30.0, dt, **options
    )


# The log of each value, and the allowance on it. None of them comes from this package.
PASSAGE = {
    "duffing": (duffing, math.log(2.00e-3), 0.005),
    "three_holes": (three_holes, math.log(1.95e-5), 0.005),
    "ball": (ball, math.log(1.0583e-8), 0.0),
    "two_wells": (two_wells, math.log(6e-6), 0.15),
    "oscillator": (oscillator, math.log(6.25e-7), 0.006),
}
