"""One locally optimal path, with the second-order expansion of the value around it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.newton import Ascent
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.riccati import sweep
from rarecontrol.support.linear import dot

# Below this, relative to the noise's own cost, a direction in path space counts as free.
FLAT = 1e-5

FAMILY = (
    "the instanton is one of a continuous family of equally good paths, as under a rotation "
    "symmetry, or a shift in time on a long horizon"
)


class Departure(NamedTuple):
    """Where an instanton begins, if the start is random."""

    normals: Tensor  # z, (r,)
    stiffness: Tensor  # (r, r)
    slope: Tensor  # ∂x/∂z, (d, r)
    eps: float

    @property
    def action(self) -> float:
        return 0.5 * self.eps * float(self.normals.square().sum())

    @property
    def covariance(self) -> Tensor:
        """Of z, among the paths near this one."""
        inverse = torch.linalg.inv(self.stiffness)
        return 0.5 * (inverse + inverse.T)

    @property
    def spread(self) -> Tensor:
        """That of the start, over ε."""
        return self.slope @ self.covariance @ self.slope.T / self.eps


@dataclass(frozen=True)
class Instanton:
    """A local maximum of the discrete action. Tensors run over the steps 0 to n, or n − 1."""

    objective: Objective
    states: Tensor  # φ, (n + 1, d)
    drive: Tensor  # σᵀθ', (n, m)
    momentum: Tensor  # θ, (n + 1, d)
    value_to_go: Tensor  # (n + 1,)
    hessian: Tensor  # K, (n + 1, d, d)
    gains: Tensor  # (n, m, d)
    stiffness: Tensor  # (n, m, m)
    closed_loop: Tensor  # how a deviation is carried over one step, (n, d, d)
    sigma: Tensor  # how a change of the drive moves the next state, over dt, (n, d, m)
    ito_gain: Tensor  # what the scheme's Itô correction adds to the slope in each step, (n,)
    residual: float
    conjugate_time: float | None
    in_family: bool
    multiplier: float | None = None  # λ of a constraint h(φ_n) = 0
    level: Callable[[Tensor], Tensor] | None = None  # the h that it is expanded in
    departure: Departure | None = None  # all the above is conditional on this start

    @property
    def value(self) -> float:
        """Z0, the limit of ε log A."""
        return float(self.value_to_go[0]) - (self.departure.action if self.departure else 0.0)

    @property
    def action(self) -> float:
        """Of the drive and the start."""
        cost = 0.5 * self.objective.problem.dt * float(self.drive.square().sum())
        return cost + (self.departure.action if self.departure else 0.0)

    @property
    def regular(self) -> bool:
        return self.conjugate_time is None and not self.in_family

    def require_regular(self) -> None:
        if self.in_family:
            raise InstantonError(
                f"No second-order expansion exists: {FAMILY}, so the Riccati matrix meets a "
                "conjugate point. Use rc.train, or reduce the problem by its symmetry."
            )
        if self.conjugate_time is not None:
            raise InstantonError(
                f"The Riccati matrix blows up at a conjugate point near t = "
                f"{self.conjugate_time:g}: the path is not a strict maximum of the action. "
                "Use rc.g1 or rc.train, or shorten T."
            )

    @property
    def slope_to_go(self) -> Tensor:
        """Σ (Itô's gain − ½ log det stiffness) over the steps from k on, (n + 1,)."""
        self.require_regular()
        return sum_to_go(self.ito_gain - 0.5 * torch.logdet(self.stiffness))

    @property
    def slope(self) -> float:
        """Z ≈ Z0 + ε · slope."""
        start = -0.5 * float(torch.logdet(self.departure.stiffness)) if self.departure else 0.0
        return float(self.slope_to_go[0]) + start

    def covariance(self) -> Tensor:
        """Σ, (n + 1, d, d): under twisted g2, X_k is about N(φ_k, ε Σ_k)."""
        problem, sigma = self.objective.problem, self.sigma
        sources = problem.dt * sigma @ torch.linalg.inv(self.stiffness) @ sigma.mT
        covariances = [self.departure.spread if self.departure else torch.zeros_like(sources[0])]
        for matrix, source in zip(self.closed_loop, sources, strict=True):
            covariances.append(matrix @ covariances[-1] @ matrix.mT + source)
        return torch.stack(covariances)

    def margin(self) -> tuple[Tensor, Tensor]:
        """For a constraint: from x at step k, h(X_n) ≈ N(a_k·(x − φ_k), ε s²_k). Returns a, s²."""
        assert self.multiplier is not None
        normal, covariance = self.forecast(self.momentum[-1:] / self.multiplier)
        return normal[:, 0], covariance[:, 0, 0]

    def forecast(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """From x at step k, `rows` (X_n − φ_n) ≈ N(a_k (x − φ_k), ε S_k). Returns a and S."""
        problem, slopes = self.objective.problem, [rows]
        for matrix in self.closed_loop.flip(0):
            slopes.append(slopes[-1] @ matrix)
        slope = torch.stack(slopes[::-1])
        reach = slope[1:] @ self.sigma
        return slope, sum_to_go(problem.dt * reach @ torch.linalg.solve(self.stiffness, reach.mT))

    @property
    def prefactor(self) -> float:
        """C in A ≈ C exp(Z0/ε) or, under a constraint, in P ≈ √(ε/2π) C exp(Z0/ε)."""
        return math.exp(self._log_prefactor())

    def log_mass(self, eps: float) -> float:
        """Laplace's estimate of the log of what the paths near this one contribute."""
        width = 0.0 if self.multiplier is None else 0.5 * math.log(eps / (2 * math.pi))
        return self.value / eps + self._log_prefactor() + width

    def rough_log_mass(self, eps: float) -> float:
        """A flat optimum has no Laplace prefactor, and counts by its exponent alone."""
        return self.log_mass(eps) if self.regular else self.value / eps

    def _log_prefactor(self) -> float:
        if self.multiplier is None:
            return self.slope
        normal, spread = (part[0] for part in self.margin())
        if self.departure is not None:
            spread = spread + normal @ self.departure.spread @ normal
        return self.slope - math.log(self.multiplier) - 0.5 * math.log(spread)


def sum_to_go(terms: Tensor) -> Tensor:
    return torch.cat([terms.flip(0).cumsum(0).flip(0), torch.zeros_like(terms[:1])])


def expand(objective: Objective, ascent: Ascent, multiplier: float | None = None) -> Instanton:
    """Solve the Riccati equation along a stationary path."""
    dt, d = objective.problem.dt, ascent.states.shape[-1]
    states, drive = ascent.states[:, None], ascent.drive[:, None]
    local = objective.derivatives(states, drive, ascent.gains[:, None])
    model = sweep(local, dt, states.new_tensor([[0.0], [-FLAT], [FLAT]]))
    plain, stricter, looser = model.broken_at[:, 0].tolist()
    gains, transition = model.gains[:, 0, 0], local.transition[:, 0]
    ito_shift = objective.ito_shift(torch.cat([states[:-1], drive], -1))
    return Instanton(
        objective=objective,
        states=ascent.states.clone(),
        drive=ascent.drive.clone(),
        momentum=local.momentum[:, 0],
        value_to_go=sum_to_go(objective.rewards(states, drive)[:, 0])
        + objective.terminal(states[-1]),
        hessian=model.hessian[:, 0, 0].clone(),
        gains=gains.clone(),
        stiffness=model.stiffness[:, 0, 0].clone(),
        closed_loop=transition[..., :d] + transition[..., d:] @ gains,
        sigma=transition[..., d:] / dt,
        ito_gain=dot(local.momentum[1:], ito_shift)[:, 0],
        residual=ascent.residual,
        conjugate_time=None if plain < 0 else plain * dt,
        in_family=stricter >= 0 > looser,
        multiplier=multiplier,
    )
