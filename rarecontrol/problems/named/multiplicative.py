"""A nonlinear drift with noise that grows with the state."""

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE


def build(eps: float = 0.05, T: float = 2.0, dt: float | None = 0.01) -> FreeEnergy:
    sde = SDE(
        drift=lambda t, x: -x - 0.2 * x**3,
        sigma=lambda t, x: (1 + 0.5 * x.tanh()).unsqueeze(-1),
        x0=[0.0],
        eps=eps,
    )
    return FreeEnergy(sde, lambda x: -0.5 * (x[..., 0] - 2) ** 2, T, dt)
