"""A drift b = A x + N, in the basis that makes its linear part A a list of multipliers."""

import math

import torch
from torch import Tensor, nn

from rarecontrol.problems.coefficients import SplitDrift
from rarecontrol.problems.findings.linear_part import LinearPart
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.operators import FEW_COORDINATES
from rarecontrol.problems.sde import SDE
from rarecontrol.support.bases import Coordinates
from rarecontrol.support.maps import LinearMap, Multipliers

# A mode counts as stepped over once it decays or turns this much in a step.
UNRESOLVED = 1.0
# Below this |z|, so many terms of a series replace a quotient that would cancel.
_SERIES, _TERMS = 1.0, 18


class Modes(nn.Module):
    found: Tensor

    def __init__(self, part: LinearPart, size: int) -> None:
        super().__init__()
        self.part, self.basis, self.size = part, part.basis, size
        self.has_found = bool(part.found.any())
        self.has_transforms = size > FEW_COORDINATES and not isinstance(self.basis, Coordinates)
        self.register_buffer("found", part.found, persistent=False)

    def map(self, multipliers: Tensor) -> LinearMap:
        return Multipliers(multipliers, self.basis, self.size)

    def by_step(self, k: Tensor) -> Tensor:
        """As it broadcasts against coefficients."""
        return k[(..., *[None] * self.basis.rank)]

    def remainder(
        self, sde: SDE, t: Tensor, x: Tensor, coefficients: Tensor, more: Tensor | None = None
    ) -> Tensor:
        """The coefficients of N, and of any `more` drift, from x in both of its forms."""
        drift = sde.drift
        apart = self.part.given is not None and isinstance(drift, SplitDrift)
        rest = drift.rest(t, x) if apart else drift(t, x)  # type: ignore[operator]
        remainder = self.basis.coefficients(rest if more is None else rest + more)
        return remainder - self.found * coefficients if self.has_found else remainder

    def fast_noise(self, sigma: LinearMap, dt: float) -> float:
        """The share of the noise's power that falls on modes which a step passes over."""
        noise = sigma.apply(probe_points(sigma.zero().flatten(), 2, 1.0))
        power = self.basis.coefficients(noise).abs().square()
        fast = (dt * self.part.multipliers).abs() >= UNRESOLVED
        return float(((power * fast).sum() / power.sum()).nan_to_num(1))


def phi(z: Tensor, order: int) -> Tensor:
    """φ_0 = e^z, and φ_(j+1) = (φ_j − 1/j!)/z."""
    series, quotient = torch.ones_like(z), z.exp()
    for term in range(_TERMS + order, order, -1):
        series = 1 + z * series / term
    for j in range(order):
        quotient = (quotient - 1 / math.factorial(j)) / z
    return torch.where(z.abs() < _SERIES, series / math.factorial(order), quotient)
