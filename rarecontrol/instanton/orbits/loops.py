"""Closed paths as Fourier series, and their ascent to the largest mean of reward less cost."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from rarecontrol.instanton.orbits.hamiltonian import Hamiltonian
from rarecontrol.support.ascent import ascend

NODES, _CHECKING_NODES, _HARMONICS = 64, 149, 16
_ITERATIONS = 120
# In the state's own scales: where an ascent stops, and where the next round takes it up.
_FAR, _TAKEN_BACK = 1e9, 1e6
# Noise that is lent to directions that have none, round by round. The last is taken for none.
_SLACKS, _SLACK_IF_ELLIPTIC = (1e-1, 1e-1, 1e-2, 1e-2, 1e-3, 1e-4), 1e-9
# Each round multiplies the rewards by this power of a start's own gain.
_POWERS = 1, 2 / 3, 1 / 3, 0
# A value is followed over so many decades of size, and may be off by this share of the cost.
_DECADES, _ROUNDING = 8, 1e-6
# One round changes the log of a period by less than this.
_MOST_SLOWING = 3.0


@dataclass(frozen=True)
class Loops:
    """x(s) = centre + Σ coefficients · basis(s) + s · winding, over one `period`, for 0 ≤ s < 1.

    With a single coefficient each, they are points.
    """

    space: Hamiltonian
    coefficients: Tensor  # (count, terms, d)
    winding: Tensor  # (count, d)
    period: Tensor

    @classmethod
    def points(cls, space: Hamiltonian, x: Tensor) -> Self:
        return cls(space, (x - space.centre)[:, None], 0 * x, x.new_ones(len(x)))

    @classmethod
    def through(cls, space: Hamiltonian, x: Tensor, winding: Tensor, period: Tensor) -> Self:
        """The nearest to states (count, NODES, d) at even times."""
        shares, basis, _ = _basis(NODES, x)
        closed = x - space.centre - shares[:, None] * winding[:, None]
        return cls(space, basis.T @ closed / NODES, winding, period)

    def __len__(self) -> int:
        return len(self.period)

    def rows(self, which: Tensor) -> Self:
        parts = self.coefficients, self.winding, self.period
        return type(self)(self.space, *(part[which] for part in parts))

    def nodes(self, count: int = NODES) -> tuple[Tensor, Tensor]:
        """States and velocities at even times, (count, nodes, d)."""
        shares, basis, slopes = _basis(1 if self.coefficients.shape[1] == 1 else count, self.period)
        winding = self.winding[:, None]
        x = self.space.centre + basis @ self.coefficients + shares[:, None] * winding
        return x, (slopes @ self.coefficients + winding) / self.period[:, None, None]

    def values(self, gain: float = 1.0) -> Tensor:
        """The mean of reward less cost, on other nodes than an ascent has seen and may exploit."""
        x, velocity = self.nodes(_CHECKING_NODES)
        return self.space.along(x, velocity, gain, self._slacks()[-1])[0].mean(-1)

    def momenta(self) -> Tensor:
        """θ at the nodes."""
        x, velocity = self.nodes()
        return self.space.along(x, velocity, 1.0, self._slacks()[-1])[1]

    def ascended(self, gains: Tensor) -> "Loops":
        """Strong rewards carry a start over the barriers between wells, so each begins under its
        own `gain`, which then falls to 1."""
        loops: Loops = self
        slacks = self._slacks()
        for number, slack in enumerate(slacks):
            power = _POWERS[min(number, len(_POWERS) - 1)]
            loops = loops._within(_TAKEN_BACK)._climbed(gains[:, None] ** power, slack)
        return loops

    def are_unbounded(self) -> Tensor:
        """Whether a loop's value gains as much with each tenfold of its size as with the last."""
        larger = [self._stretched(10.0**decade) for decade in range(_DECADES)]
        levels, costs = (
            torch.stack([each.values(gain) for each in larger]) / self.space.unit
            for gain in (1.0, 0.0)
        )
        rounding = _ROUNDING * costs.abs().nan_to_num(0, 0)
        has_run_off = (self.size() > _FAR / 2) & (levels[0] > _FAR + rounding[0])
        return keeps_rising(levels, rounding[1:]) | has_run_off

    def size(self) -> Tensor:
        reach = self.coefficients * (self.space.periods == 0) / self.space.scales
        return reach.flatten(1).norm(dim=-1)

    def _slacks(self) -> tuple[float, ...]:
        if not self.space.is_elliptic:
            return _SLACKS
        return (_SLACK_IF_ELLIPTIC * self.space.sde.noise_reads_state,) * len(_POWERS)

    def _stretched(self, factor: Tensor | float) -> Self:
        factors = torch.where(self.space.periods == 0, self.period.new_tensor(1) * factor, 1.0)
        return replace(self, coefficients=factors * self.coefficients)

    def _within(self, reach: float) -> Self:
        return self._stretched((reach / self.size()).clamp(max=1)[:, None, None])

    def _climbed(self, gain: Tensor, slack: float) -> "Loops":
        space, shape = self.space, self.coefficients.shape
        # In these units the cost is about as stiff in every variable.
        harmonics = (torch.arange(shape[1]).to(self.period) + 1) // 2
        speeds = 2 * math.pi * space.time * harmonics / self.period[:, None]
        units = space.scales / (1 + speeds.square()).sqrt()[..., None]
        pace = (self.nodes()[1] * space.time / space.scales).square().sum(-1).mean(-1)

        def moved(z: Tensor) -> "Loops":
            coefficients = self.coefficients + units * z[:, 1:].reshape(shape)
            slowing = _MOST_SLOWING * (z[:, 0] / (1 + pace).sqrt() / _MOST_SLOWING).tanh()
            period = self.period * slowing.exp()
            return replace(self, coefficients=coefficients, period=period)

        def value(z: Tensor) -> Tensor:
            x, velocity = moved(z).nodes()
            return space.along(x, velocity, gain, slack)[0].mean(-1) / space.unit

        origin = self.period.new_zeros(shape[0], 1 + shape[1] * shape[2])
        return moved(ascend(value, origin, _ITERATIONS, _FAR)[0])


def keeps_rising(levels: Tensor, rounding: Tensor | float) -> Tensor:
    """Which columns of levels, in their natural unit, gain as much in each row as in the last."""
    gains, overflowed = levels.diff(dim=0), (levels == math.inf).cumsum(0)[1:] > 0
    return (((gains > 1e-3 + rounding) & (gains >= 0.9 * gains.cummax(0)[0])) | overflowed).all(0)


def _basis(nodes: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes' shares of the period; and orthonormal waves there, with their slopes."""
    shares, terms = torch.arange(nodes).to(like) / nodes, 1 if nodes == 1 else 1 + 2 * _HARMONICS
    index = torch.arange(terms).to(like)
    speeds = 2 * math.pi * ((index + 1) // 2)
    angles = speeds * shares[:, None] - math.pi / 2 * (index % 2)
    sizes = torch.where(index > 0, like.new_tensor(2**0.5), 1.0)
    return shares, sizes * angles.cos(), -sizes * speeds * angles.sin()
