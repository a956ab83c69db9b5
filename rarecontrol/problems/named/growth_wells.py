"""A growth rate in a double well. The best well is not the start's."""

from rarecontrol.problems.growth import GrowthRate
from rarecontrol.problems.sde import SDE


def build(
    eps: float = 0.1, dt: float | None = None, slope: float = 0.5, bend: float = 0.0
) -> GrowthRate:
    sde = SDE(lambda t, x: x - x**3, 1.0, [-1.0], eps)
    return GrowthRate(sde, lambda t, x: (slope + bend * x[..., 0]) * x[..., 0], dt=dt)
