"""A double well whose reward lies across the barrier (Ferré–Grafke, Table 3)."""

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def build(eps: float = 0.01, T: float = 4.0, dt: float | None = 0.01) -> FreeEnergy:
    sde = SDE(lambda t, x: x - x**3, sigma=1.0, x0=[-1.0], eps=eps)
    return FreeEnergy(sde, lambda x: x[..., 0], T, dt)
