"""The double well with time to spare, where the expansions fail (Ferré–Grafke, Table 4)."""

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.named import double_well


def build(eps: float = 0.01, T: float = 8.0, dt: float | None = 0.01) -> FreeEnergy:
    return double_well.build(eps, T, dt)
