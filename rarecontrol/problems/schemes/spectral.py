"""The exponential trapezoid rule with no matrix, for stiff fields."""

import math

import torch
from torch import Tensor

from rarecontrol.problems.findings.linear_part import LinearPart, linear_part, refitted
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.schemes.base import Scheme, Step
from rarecontrol.problems.schemes.modes import UNRESOLVED, Modes, phi
from rarecontrol.problems.sde import SDE
from rarecontrol.support.bases import Coordinates
from rarecontrol.support.maps import Dense, Diagonal, LinearMap, Multipliers, Product

_ROUNDING = 1e-9


class Spectral(Scheme):
    """With b = A X + N, for an A that is diagonal in a basis with a fast transform, and z = A dt:

        Z' = e^z X + dt (φ1 − φ2)(z) N(X) + noise,    X' = Z' + dt φ2(z) N(X').

    Z is the state, and X' takes two rounds. The noise is σ's, times a filter that gives each mode
    its exact variance. So a linear SDE whose σσᵀ commutes with A is sampled exactly at any dt. A σ
    that reads the state leaves order 1.
    """

    cost = 3.0
    decay: Tensor
    early: Tensor
    late: Tensor
    filter: Tensor
    noise: Tensor | None
    halves: Tensor

    def __init__(self, sde: SDE, dt: float, rival_part: LinearPart | None = None) -> None:
        super().__init__(sde, dt)
        self.is_rival, self.order = rival_part is not None, 1 if sde.noise_reads_state else 2
        self.modes = Modes(rival_part or linear_part(sde), sde.dimension)
        self.has_transforms = self.modes.has_transforms
        z = dt * self.modes.part.multipliers
        first, second = phi(z, 1), phi(z, 2)
        spread, half_spread = _spread(z), math.sqrt(0.5) * _spread(z / 2)
        tables = {
            "decay": z.exp(),
            "early": dt * (first - second),
            "late": dt * second,
            "filter": spread,
            "halves": torch.stack([(z / 2).exp() * half_spread, half_spread]) / spread,
        }
        for name, table in tables.items():
            self.register_buffer(name, table.contiguous(), persistent=False)
        self.is_uniform = bool((z == z.flatten()[0].real).all())
        self.kind, noise = self._merged_noise(sde)
        self.register_buffer("noise", noise, persistent=False)

    def step(self, sde: SDE, k: Tensor, x: Tensor) -> Step:
        t = self.time(k, x)
        state, pending, guess, position = self._first_round(sde, k, x)
        remainder = self._remainder(sde, t, position, guess)
        y = self.modes.basis.state(
            self.decay * state + (self.decay * pending + self.early) * remainder
        )
        # A rival reads σ without the fast modes.
        point = self.modes.map(self.filter.abs()).apply(position) if self.is_rival else position
        sigma = self.sigma(sde, t + 0.5 * self.dt, point)
        return Step(k, t, x, position, y, sigma, sde.eps_tensor, self.dt)

    def position(self, sde: SDE, k: Tensor, x: Tensor) -> Tensor:
        return self._first_round(sde, k, x)[-1]

    def state(self, sde: SDE, k: Tensor, position: Tensor) -> Tensor:
        return 2 * position - self.position(sde, k, position)

    def sigma(self, sde: SDE, t: Tensor, x: Tensor) -> LinearMap:
        if self.noise is not None:
            return self.modes.map(self.noise) if self.kind is Multipliers else self.kind(self.noise)
        if isinstance(self.modes.basis, Coordinates):
            return sde.sigma(t, x).times(self.filter)
        return Product(self.modes.map(self.filter), sde.sigma(t, x))

    def halve(self, normal: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
        (early, late), basis = self.halves, self.modes.basis
        if self.is_uniform:
            early, late, basis = early.flatten()[0].real, late.flatten()[0].real, Coordinates()
        elif self.drives != self.modes.size:
            return super().halve(normal, spare)
        whole, other = basis.coefficients(normal), basis.coefficients(spare)
        first, second = early.conj() * whole + late * other, late.conj() * whole - early * other
        return basis.state(first), basis.state(second)

    def explicit_drift(self, sde: SDE, t: Tensor, x: Tensor) -> Tensor:
        """As a step feels it: a mode that is stepped over follows its forcing at once."""
        remainder = self._remainder(sde, t, x, self.modes.basis.coefficients(x))
        return self.modes.basis.state((self.early + self.late) / self.dt * remainder)

    def is_exact(self, sde: SDE) -> bool:
        """For a drift that is affine, and functions that do not read the time."""
        if not self.modes.part.is_whole or sde.noise_reads_state:
            return False
        if not self.is_uniform and self.drives != self.modes.size:
            return False  # finer chains could not follow its paths
        sigma, slope = (
            sde.sigma(sde.x0.new_zeros(()), sde.x0),
            self.modes.map(self.modes.part.multipliers),
        )
        probe = probe_points(0 * sde.x0, 1, 1.0)
        before = slope.apply(sigma.gram(probe))
        after = sigma.gram(slope.apply(probe))
        return bool((before - after).norm() <= _ROUNDING * before.norm())

    def rival(self, sde: SDE, t: Tensor, position: Tensor) -> Scheme | None:
        """A fast mode that has noise, and is not linear, gets a wrong law at both dt and dt/2."""
        if self.modes.fast_noise(sde.sigma(t[-1], position[-1]), self.dt) <= _ROUNDING:
            return None
        sizes = self.explicit_drift(sde, t, position).norm(dim=-1).nan_to_num(0, 0, 0)
        far = int(sizes.argmax())
        other = refitted(sde, self.modes.part, t[far], position[far])
        change = self.dt * (other.found - self.modes.found).abs().max()
        return Spectral(sde, self.dt, other) if change >= UNRESOLVED or self.order == 1 else None

    def _first_round(self, sde: SDE, k: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """The state's coefficients, the factor of N that it lacks, and the position both ways."""
        state = self.modes.basis.coefficients(x)
        pending = self.modes.by_step(k > 0) * self.late
        guess = state + pending * self._remainder(sde, self.time(k, x), x, state)
        return state, pending, guess, self.modes.basis.state(guess)

    def _remainder(self, sde: SDE, t: Tensor, x: Tensor, coefficients: Tensor) -> Tensor:
        ito = sde.noise_drift(t, x, self.dt) if sde.is_stratonovich else None
        return self.modes.remainder(sde, t, x, coefficients, ito)

    def _merged_noise(self, sde: SDE) -> tuple[type, Tensor | None]:
        """The filter times a constant σ, where that is one product."""
        sigma = None if sde.constant_sigma is None else sde.constant_sigma.map
        if isinstance(sigma, Diagonal) and isinstance(self.modes.basis, Coordinates):
            return Diagonal, self.filter * sigma.values
        if isinstance(sigma, Diagonal) and (sigma.values == sigma.values[0]).all():
            return Multipliers, self.filter * sigma.values[0]
        if isinstance(sigma, Multipliers) and sigma.basis == self.modes.basis:
            return Multipliers, self.filter * sigma.values
        if isinstance(sigma, Dense):
            return Dense, self.modes.map(self.filter).apply(sigma.values.T).T.contiguous()
        return Product, None


def _spread(z: Tensor) -> Tensor:
    """Its size is the root mean square of e^(zs) over a step, and its phase that of the middle."""
    size = phi(2 * z.real, 1).sqrt()
    return size * (0.5j * z.imag).exp() if z.is_complex() else size
