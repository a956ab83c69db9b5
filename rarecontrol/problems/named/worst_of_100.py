"""The largest of many Ornstein–Uhlenbeck processes, whose noises share one `correlation`."""

import torch

from rarecontrol.errors import InputError
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.tail import TailProbability
from rarecontrol.support import checks


def build(
    eps: float = 1.0,
    T: float = 1.0,
    dt: float | None = None,
    dimension: int = 100,
    correlation: float = 0.0,
) -> TailProbability:
    d = checks.count("dimension", dimension)
    if not 0 <= checks.number("correlation", correlation) <= 1:
        raise InputError(f"correlation must lie between 0 and 1; received {correlation!r}.")
    own = torch.full((d,), (1 - correlation) ** 0.5, dtype=torch.float64)
    sigma = torch.cat([own.diag(), own.new_full((d, 1), correlation**0.5)], 1)
    sde = SDE(lambda t, x: -x, sigma if correlation else own, [0.0] * d, eps)
    return TailProbability(sde, lambda x: x.amax(-1) - 4, T, dt)
