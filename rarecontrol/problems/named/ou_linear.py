"""An Ornstein–Uhlenbeck process with a linear reward, on which g1 has zero variance."""

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def build(eps: float = 0.1, T: float = 10.0, dt: float | None = 0.01) -> FreeEnergy:
    sde = SDE(lambda t, x: -x, sigma=1.0, x0=[-1.0], eps=eps)
    return FreeEnergy(sde, lambda x: x[..., 0], T, dt)
