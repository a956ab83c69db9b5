"""An Ornstein–Uhlenbeck process with a quartic reward: the example of the SVA paper."""

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def build(eps: float = 0.05, T: float = 5.0, dt: float | None = 0.005) -> FreeEnergy:
    sde = SDE(lambda t, x: -x, sigma=1.0, x0=[-1.0], eps=eps)
    return FreeEnergy(sde, lambda x: -((x[..., 0] - 2) ** 4) / 4, T, dt)
