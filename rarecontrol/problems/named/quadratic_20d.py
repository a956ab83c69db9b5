"""An unstable linear system with quadratic costs (Domingo-Enrich, Han, Amos, Bruna and Chen).

The start is our own: ½ in every coordinate. By symmetry only its length matters.
"""

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def build(eps: float = 1.0, T: float = 1.0, dt: float | None = 1 / 150) -> FreeEnergy:
    return FreeEnergy(
        SDE(lambda t, x: x, sigma=1.0, x0=[0.5] * 20, eps=eps),
        terminal=lambda x: -0.5 * x.square().sum(-1),
        T=T,
        dt=dt,
        running=lambda t, x: -x.square().sum(-1),
    )
