"""Problems from the field, with the log of the SDE's own value. `dt=None` is the SDE itself."""

import math

import rarecontrol as rc


def above(level):
    return lambda x: x[..., 0] - level


def cubic_tail(dt=None, **options):
    sde = rc.SDE(lambda t, x: -x - x**3, 1.0, [0.0], 0.02)
    return rc.TailProbability(sde, above(1.0), 2.0, dt, **options)


def double_well(dt=None, **options):
    return rc.named_problem("double_well", eps=0.01, dt=dt, **options)


def stiff(dt=None, T=1.0, **options):
    sde = rc.SDE(lambda t, x: -1000 * x, math.sqrt(2000), [0.0], 1.0)
    return rc.TailProbability(sde, above(5.0), T, dt, **options)


def growth(dt=None, **options):
    sde = rc.SDE(lambda t, x: 0 * x, lambda t, x: 0.5 * x[..., None], [1.0], 1.0)
    return rc.TailProbability(sde, above(math.e**2), 1.0, dt, **options)


def ringing(dt=None, **options):
    return rc.TailProbability(rc.named_problem("oscillator").sde, above(2.4), 30.0, dt, **options)


def trap(dt=None, stiffness=1e-6, friction=1.9e-8, heat=4.11e-21, **options):
    """A bead in an optical trap, in metres and seconds."""
    sde = rc.SDE(lambda t, x: -stiffness / friction * x, math.sqrt(2 / friction), [0.0], heat)
    level = above(5 * math.sqrt(heat / stiffness))
    return rc.TailProbability(sde, level, 2 * friction / stiffness, dt, **options)


# By quadrature or in closed form, without this package.
FIELD = {
    "cubic_tail": (cubic_tail, math.log(3.3875e-35)),
    "double_well": (double_well, 39.2409),
    "stiff": (stiff, math.log(2.8665e-7)),
    "growth": (growth, math.log(1.0689e-5)),
    "ringing": (ringing, math.log(1.289e-9)),
    "trap": (trap, math.log(2.251e-7)),
}
