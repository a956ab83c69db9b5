"""A high barrier at ε = 1, where a drift alone leaves much variance (Nüsken and Richter)."""

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def build(eps: float = 1.0, T: float = 1.0, dt: float | None = 0.01) -> FreeEnergy:
    sde = SDE(lambda t, x: -20 * x * (x**2 - 1), sigma=1.0, x0=[-1.0], eps=eps)
    return FreeEnergy(sde, lambda x: -3 * (x[..., 0] - 1) ** 2, T, dt)
