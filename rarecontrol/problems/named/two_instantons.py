"""Brownian motion rewarded for leaving in either direction: g2 sees half of the value."""

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def build(
    eps: float = 0.01, T: float = 1.0, dt: float | None = 0.01, tilt: float = 0.0
) -> FreeEnergy:
    """`tilt` adds tilt·x to the reward, which makes one branch the better."""
    sde = SDE(lambda t, x: 0 * x, sigma=1.0, x0=[0.0], eps=eps)
    return FreeEnergy(sde, lambda x: x[..., 0].abs().tanh() + tilt * x[..., 0], T, dt)
