"""A random stable linear system of any dimension with quadratic rewards: twisted g2 is exact."""

import torch

from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.sde import SDE
from rarecontrol.support import checks


def build(
    eps: float = 0.1, T: float = 1.0, dt: float | None = 0.02, dimension: int = 5, seed: int = 0
) -> FreeEnergy:
    d = checks.count("dimension", dimension)
    random = torch.Generator().manual_seed(checks.count("seed", seed, least=0))
    drift, sigma, weight = torch.randn(3, d, d, generator=random, dtype=torch.float64) / d**0.5
    identity = torch.eye(d, dtype=torch.float64)
    drift = 0.5 * drift - identity
    sde = SDE(lambda t, x: x @ drift.to(x).T, identity + 0.3 * sigma, [0.5] * d, eps)
    return FreeEnergy(
        sde,
        terminal=lambda x: x.sum(-1) / d**0.5 - 0.5 * (x @ weight.to(x)).square().sum(-1),
        T=T,
        dt=dt,
        running=lambda t, x: -0.1 * x.square().sum(-1),
    )
