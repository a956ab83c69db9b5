"""The rules by which dt is chosen, and taken to 0.

Each compares like with like, so the number of steps does not depend on the units. Callers bring the
evidence: where paths go, and how rare the event is.
"""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

from torch import Tensor

from rarecontrol.errors import InputError
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.linear_part import linear_part
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.findings.stability import Points, explicit_rates
from rarecontrol.problems.findings.structure import steps_to_follow_time
from rarecontrol.problems.operators import FEW_COORDINATES
from rarecontrol.problems.schemes import EXPONENTIAL, exponential_scheme
from rarecontrol.problems.schemes.modes import Modes
from rarecontrol.problems.sde import SDE

Posed = TypeVar("Posed", bound=Problem)
# Where a chain's paths go, or None if they blow up.
Scout = Callable[[Problem], Points | None]

# Grids have this many steps times a power of two.
FEWEST_STEPS = 25
MOST_STEPS = FEWEST_STEPS * 2**13
# The error in log A that a grid aims at. Small enough to extrapolate away, and no smaller.
STEP_ERROR = 0.02
# Rate × dt of a resolved mode. It leaves a margin of four to the edge of stability.
RESOLVED = 0.5
# Up to this many steps, resolving the fastest scale is cheaper than stepping over it.
_FEW_STEPS = 200
_TRIES_AFTER_BLOW_UP = 3
# In more dimensions, the matrix functions of one grid would take minutes.
_MOST_EXPONENTIATED = 1200
_LITTLE_NOISE = 1e-3
# A user's step is followed down to this share of one that resolves the drift.
_FINEST = 1 / 32


class StepSize(Generic[Posed]):
    def __init__(self, problem: Posed) -> None:
        self.problem = problem

    @property
    def lever(self) -> float:
        """Richardson's: a chain's error is this share of the gap to the chain of twice its step."""
        return float(1 / (2**self.problem.stepper.order - 1))

    @staticmethod
    def accurate(rate: float, rarity: float) -> float:
        """Parting the flow from the noise errs by (rate · dt)²/6 of the `rarity`, −log A."""
        return math.sqrt(6 * STEP_ERROR / (1 + rarity)) / max(rate, 1e-300)

    def through(
        self, position: Tensor, t: Tensor | None = None, rarity: float | None = None
    ) -> float:
        """The longest step that follows the SDE through these points.

        With the event's `rarity` it is also `accurate`, and stable at twice its length.
        """
        span = self.problem.horizon or self.problem.time_scale
        dt = span / steps_to_follow_time(self.problem, span, 2 * FEWEST_STEPS)
        probe = self.grid(dt / FEWEST_STEPS, "euler")
        k = probe.nearest_steps(position.new_zeros(len(position)) if t is None else t)
        rates = explicit_rates(probe, Points(k, position))
        dt = min(dt, RESOLVED / max(_most(rates, 0.9), 1e-300))
        return dt if rarity is None else min(dt / 2, self.accurate(_most(rates, 0.5), rarity))

    def scouted(
        self, duration: float, scout: Scout, fewest: int = FEWEST_STEPS, slack: float = 1.0
    ) -> Posed:
        """The coarsest grid over `duration` that resolves the rates which its scheme has to, or
        has steps that are `slack` times as long."""
        problem, sde = self.problem, self.problem.sde
        least = steps_to_follow_time(problem, duration, fewest)
        needed = duration * sde.fastest_rate(sde.scales(duration)) / RESOLVED / slack
        if problem.near_wells is not None:
            needed *= float(problem.near_wells.pace_at(sde.x0))
        scheme, blow_ups = problem.scheme or self._suited(needed, least), 0
        steps = grid_steps(least if scheme in EXPONENTIAL else max(least, needed), fewest)
        while steps <= MOST_STEPS:
            grid = problem.on_grid(duration / steps, scheme)
            if (points := scout(grid)) is None:
                blow_ups, steps = blow_ups + 1, 4 * steps
                if blow_ups > _TRIES_AFTER_BLOW_UP:
                    return grid  # sampling on it will name the cause
                continue
            needed = duration / StepSize(grid).resolving(points, whole=False) / slack
            if needed <= steps:
                return problem.on_grid(grid.dt, problem.scheme or StepSize(grid).scheme(points))
            # A grid that is far too coarse exaggerates the rates.
            steps = grid_steps(min(needed, 4 * steps), fewest)
        raise InputError(
            f"The {scheme} scheme would need over {MOST_STEPS:,} steps to resolve this drift's "
            "fastest rate. Shorten T, remove the fast scale from the model, or give a dt."
        )

    def _suited(self, needed: float, least: int) -> str:
        """The scheme, where resolving the drift at the start takes `needed` steps."""
        sde = self.problem.sde
        if self.problem.is_uneven:
            return "strang"
        if _has_dear_kick(sde) and needed <= least:
            return "spectral"
        if sde.has_linear_part or (sde.is_large and needed > least and _is_spectral(sde)):
            return "etdrk4" if self._has_smooth_noise() else exponential_scheme(sde)
        if needed > max(_FEW_STEPS, least) and sde.dimension <= _MOST_EXPONENTIATED:
            return "exponential"
        return "spectral" if _has_dear_kick(sde) else "strang"

    def _has_smooth_noise(self) -> bool:
        """Whether a field's noise leaves alone the modes that a coarse grid steps over."""
        sde, dt = self.problem.sde, self.problem.time_scale / FEWEST_STEPS
        if not _is_spectral(sde) or _has_dear_kick(sde):
            return False
        sigma = sde.sigma(sde.x0.new_zeros(()), probe_points(sde.x0, 1, 0.1, sde.scales(dt))[0])
        return Modes(linear_part(sde), sde.dimension).fast_noise(sigma, dt) < _LITTLE_NOISE

    def resolving(self, points: Points, whole: bool = True) -> float:
        """The step for the `whole` drift at these states, or for the scheme's explicit part."""
        return RESOLVED / max(_most(explicit_rates(self.problem, points, whole), 0.98), 1e-300)

    def scheme(self, points: Points, dt: float | None = None) -> str | None:
        """Strang's, if a step of dt resolves the whole drift after all."""
        if self.problem.scheme in ("spectral", "etdrk4") or self.problem.sde.has_linear_part:
            return self.problem.scheme
        resolves = (dt or self.problem.dt) <= self.resolving(points)
        return "strang" if resolves else self.problem.scheme

    def grid(self, dt: float, scheme: str) -> Posed:
        """Of about this step, whose double fits the horizon too."""
        horizon = self.problem.horizon
        fitting = _evenly(horizon, dt) if horizon else float(f"{dt:.2g}")
        return self.problem.on_grid(self.aligned(fitting), scheme)

    def aligned(self, dt: float) -> float:
        """A step of at most dt, whose double ends the burn-in on time where that matters."""
        problem = self.problem
        matters = problem.sde.burn_in and problem.watches_path
        return _evenly(problem.T, dt * (1 + 1e-9)) if matters and problem.T else dt

    def cheapest(self, dt: float) -> Posed:
        """For exploring: Strang's grid of about this step, unless the problem's own costs less."""
        problem, coarse = self.problem, self.grid(dt, "strang")
        if (
            problem.has_grid
            and problem.stepper.cost / problem.dt <= coarse.stepper.cost / coarse.dt
        ):
            return problem
        return coarse

    def exploring(self, position: Tensor) -> Posed:
        """The `cheapest` grid that follows the SDE through these points."""
        return self.cheapest(self.through(position))

    def faithful(self, position: Tensor) -> Posed:
        """The user's chain or one close to it, or else one close to the SDE."""
        problem, dt = self.problem, self.through(position)
        if problem.continuous:
            return self.grid(dt / 2, "strang")
        return problem.on_grid(max(problem.dt, _FINEST * dt), problem.scheme)


def grid_steps(least: float, fewest: int = FEWEST_STEPS) -> int:
    return int(fewest * 2 ** math.ceil(math.log2(max(least / fewest, 1) - 1e-9)))


def _is_spectral(sde: SDE) -> bool:
    return exponential_scheme(sde) == "spectral"


def _has_dear_kick(sde: SDE) -> bool:
    """Whether Strang's kick would read σ once for each of many noises."""
    many = sde.noise_dimension > FEW_COORDINATES and sde.noise_colours is None
    return many and sde.noise_reads_state and not sde.is_stratonovich


def _evenly(span: float, dt: float) -> float:
    return span / (2 * math.ceil(0.5 * span / dt))


def _most(rates: Tensor, share: float) -> float:
    """Not the maximum: a step across a jump of the drift is never resolved."""
    return float(rates.quantile(share))
