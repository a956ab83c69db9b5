"""Picks a grid for a large problem with a horizon, from its plain paths and one instanton."""

import math
from contextlib import suppress

import torch

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.matrix_free.crowd import CrowdSearch, can_be_searched
from rarecontrol.instanton.matrix_free.descent import Optima, carried, descend
from rarecontrol.instanton.matrix_free.path_function import PathFunction, has_path_function
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.linear_part import linear_part
from rarecontrol.problems.findings.stability import Points
from rarecontrol.problems.findings.step_size import STEP_ERROR, StepSize, grid_steps
from rarecontrol.problems.findings.structure import is_polynomial, is_traceable
from rarecontrol.problems.schemes.spectral import Spectral
from rarecontrol.support.memory import memo

# In fewer dimensions than this, feedback and learned scores serve better.
SEVERAL = 5
# Grids have this many steps times a power of two. A step costs more here than in the plane.
_FEWEST_STEPS, _MOST_STEPS_FOR_ACCURACY = 12, 12 * 2**7
_MOST_STEPS_FOR_AN_EXIT, _STEPS_WITHOUT_INSTANTON = 2000, 200
# So a step may be this much longer, for the square of this times the error.
_SLACK = 2.0
_DEARER = 4
_PLAIN_PATHS, _STARTS = 3, 3
_TOLERANCE, _ITERATIONS = 0.03, 40
# For an exit: steps for each unit of action/ε, up to the second.
_STEPS_A_RARITY, _MOST_RARITY = 2.0, 100.0


def suits_whole_noise(problem: Problem) -> bool:
    """Whether it has so many dimensions that searches with no matrix come first."""
    several = problem.stops_early and problem.sde.dimension >= SEVERAL and is_traceable(problem)
    return has_path_function(problem) and (problem.sde.is_large or several)


@memo
def grid_for_many(problem: Problem) -> tuple[float, str | None]:
    """The step and the scheme."""
    span, rules, scout = problem.horizon, StepSize(problem), _Scout()
    assert span is not None
    if one_step_is_exact(problem):
        return span, "spectral"
    grid = rules.scouted(span, scout, _FEWEST_STEPS, _SLACK)
    steps = round(span / grid.dt)
    if grid.scheme == "exponential" and problem.scheme is None and not problem.sde.has_linear_part:
        # Its steps are dear, and have a drive for each coordinate.
        points, most = scout(grid), _DEARER * max(steps, _STEPS_WITHOUT_INSTANTON)
        needed = math.inf if points is None else span / StepSize(grid).resolving(points) / _SLACK
        if needed <= most:
            steps = grid_steps(needed, steps)
            grid = problem.on_grid(span / steps, "strang")
    if problem.stops_early:
        steps = scout.steps_for_an_exit(grid)
    elif not problem.is_uneven:
        steps = scout.accurate_steps(grid)
    return rules.aligned(span / steps), grid.scheme


def one_step_is_exact(problem: Problem) -> bool:
    """For a linear SDE that is read at the horizon alone."""
    sde = problem.sde
    if problem.watches_path or problem.is_uneven or problem.scheme not in (None, "spectral"):
        return False
    if sde.after_step is not None or sde.burn_in or not sde.autonomous:
        return False
    if not sde.drift.polynomial_form or not linear_part(sde).is_whole:
        return False
    grid = problem.on_grid(problem.horizon, "spectral")
    assert isinstance(grid.stepper, Spectral)
    affine = is_polynomial(grid, lambda k, x: sde.drift(grid.times(k), x), 1)
    return affine and grid.stepper.is_exact(sde)


class _Scout:
    """Follows the best instanton that a few starts find, from one grid to the next."""

    def __init__(self) -> None:
        self.last: tuple[PathFunction, Optima] | None = None

    def __call__(self, grid: Problem) -> Points | None:
        function = PathFunction(grid)
        plain = function.states(function.draw(_PLAIN_PATHS, torch.Generator().manual_seed(0)))
        if not plain.isfinite().all():
            return None
        if (best := self.best(function)) is None:
            return Points.along(plain)
        forced = function.states(best.normals)[: int(best.when) + 1]
        pairs = zip(
            Points.along(plain), Points.along(forced.expand(-1, _PLAIN_PATHS, -1)), strict=True
        )
        return Points(*map(torch.cat, pairs))

    def best(self, function: PathFunction) -> Optima | None:
        if not can_be_searched(function.problem):
            return None
        if self.last is not None and self.last[0].problem.identity(0) == function.problem.identity(
            0
        ):
            return self.last[1]
        start = None if self.last is None else carried(self.last[0], function, self.last[1])
        with suppress(InstantonError):
            start = start or CrowdSearch(function).first(_STARTS).rows(slice(1))
            found = descend(function, start.normals, start.when, _TOLERANCE, _ITERATIONS)
            if len(found):
                self.last = function, found
                return found
        return None

    def accurate_steps(self, grid: Problem) -> int:
        """Halves the step until the instanton's exponent settles."""
        lever, gain = StepSize(grid).lever, 2**grid.stepper.order
        coarse, steps = self.best(PathFunction(grid)), grid.steps
        while coarse is not None and 2 * steps <= _MOST_STEPS_FOR_ACCURACY:
            fine = self.best(PathFunction(grid.with_dt(grid.time_scale / (2 * steps))))
            if fine is None or not fine.residual < 1:
                break
            error = gain * lever * abs(float(fine.exponent - coarse.exponent)) / _SLACK**2
            if error <= STEP_ERROR:
                break
            coarse, steps = fine, 2 * steps
            if error <= gain * STEP_ERROR:
                break
        return steps

    def steps_for_an_exit(self, grid: Problem) -> int:
        """The bridge between two steps knows no drift, so the level's own rate must be resolved.

        That is the rate at which the instanton's forcing changes.
        """
        steps, span = round(grid.horizon / grid.dt), grid.horizon  # type: ignore[operator]
        while steps < _MOST_STEPS_FOR_AN_EXIT:
            function = PathFunction(grid.with_dt(span / steps))  # type: ignore[operator]
            if (best := self.best(function)) is None:
                return max(steps, _STEPS_WITHOUT_INSTANTON)
            forcing = function.parts(best.normals)[1][: int(best.when)]
            change = float(forcing.diff(dim=0).norm() / forcing.norm().clamp(min=1e-30))
            rarity = min(-float(best.exponent), _MOST_RARITY)
            needed = max(_STEPS_A_RARITY * rarity, 1 / StepSize.accurate(change * steps, rarity))
            if needed <= _SLACK * steps:
                break
            steps = min(grid_steps(needed / _SLACK, steps), 4 * steps)
        return steps
