"""Picks a grid for a fixed horizon, from its instantons, where the user gave none."""

import math
import warnings

import torch

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.matrix_free.grid import grid_for_many
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.rolling import roll_out
from rarecontrol.instanton.search import findings, instantons, require_horizon, search_is_cheap
from rarecontrol.instanton.start_step import with_start_step
from rarecontrol.instanton.starts import action_unit, best_trial, trial_drives
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.stability import Points
from rarecontrol.problems.findings.step_size import (
    FEWEST_STEPS,
    STEP_ERROR,
    StepSize,
    grid_steps,
)
from rarecontrol.problems.schemes import EXPONENTIAL
from rarecontrol.support.entry import entry_point
from rarecontrol.support.memory import memo

_STEPS_WITHOUT_INSTANTON = 100
_MOST_STEPS_FOR_ACCURACY = FEWEST_STEPS * 2**8
_PLAIN_PATHS = 16


@entry_point
def with_horizon_grid(problem: Problem) -> Problem:
    """The problem itself if it has a grid."""
    require_horizon(problem)
    return problem if problem.has_grid else problem.on_grid(*_picked(problem))


@memo
def _picked(problem: Problem) -> tuple[float, str | None]:
    if problem.sde.is_large:
        return grid_for_many(problem)
    rules = StepSize(problem)
    grid = _accurate(rules.scouted(problem.time_scale, _scout))
    return rules.aligned(grid.dt), grid.scheme


def resolved(problem: Problem, fewest: int, most: int) -> Problem:
    """On a grid of at least `fewest` steps. It resolves every rate if `most` steps can."""
    span = problem.time_scale
    grid = StepSize(problem).scouted(span, _scout)
    if grid.scheme in EXPONENTIAL and (points := _scout(grid)) is not None:
        needed = grid_steps(span / StepSize(grid).resolving(points))
        if needed <= most:
            grid = problem.on_grid(min(span / needed, grid.dt), "strang")
    return grid.on_grid(min(grid.dt, span / fewest), grid.scheme)


def _scout(grid: Problem) -> Points | None:
    """Plain paths and, as much, the best forced one."""
    steps, grid, random = grid.steps, with_start_step(grid), torch.Generator().manual_seed(0)
    shape = grid.steps, _PLAIN_PATHS, grid.drives
    noise = torch.randn(shape, generator=random, dtype=torch.float64).to(grid.sde.x0)
    plain = roll_out(grid, math.sqrt(grid.eps / grid.dt) * noise, noisy=True)[0]
    if not plain.isfinite().all():
        return None
    drives = trial_drives(Objective(grid, grid.final_value), action_unit(grid))
    best = best_trial(grid, drives)
    forced = roll_out(grid, drives[:, [best or 0]])[0]
    states = torch.cat([plain, forced.expand_as(plain)], 1)[-steps - 1 :]
    return Points.along(states) if states.isfinite().all() else None


def _accurate(grid: Problem) -> Problem:
    """Halve the step until Laplace's estimate settles."""

    def refined(steps: int) -> Problem:
        return grid.on_grid(grid.time_scale / steps, grid.scheme)

    def affordable(steps: int) -> bool:
        return steps <= _MOST_STEPS_FOR_ACCURACY and search_is_cheap(grid.with_horizon(steps))

    steps, gain = round(grid.time_scale / grid.dt), 2**grid.stepper.order
    estimate = _laplace(grid) if affordable(2 * steps) else None
    while estimate is not None and affordable(2 * steps):
        steps *= 2
        coarser, estimate = estimate, _laplace(refined(steps), refined(steps // 2))
        error = math.inf if estimate is None else abs(estimate - coarser) / (gain - 1)
        if error < 1:  # from here on it follows the scheme's order
            while error > STEP_ERROR and affordable(2 * steps):
                steps, error = 2 * steps, error / gain
                _laplace(refined(steps), refined(steps // 2))
            return refined(steps)
    return refined(max(steps, _STEPS_WITHOUT_INSTANTON))


def _laplace(grid: Problem, coarser: Problem | None = None) -> float | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            findings(grid, coarser)
            return instantons(grid)[0].rough_log_mass(grid.eps)
    except InstantonError:
        return None
