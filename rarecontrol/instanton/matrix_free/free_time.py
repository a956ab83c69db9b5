"""The least action of a large SDE in free time, from ever longer horizons."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.matrix_free.crowd import CrowdSearch
from rarecontrol.instanton.matrix_free.descent import Optima, carried, descend
from rarecontrol.instanton.matrix_free.grid import grid_for_many
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.problems.base import Problem
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.tail import TailProbability
from rarecontrol.support.calculus import value_and_gradient

# Each horizon is this much longer than the last, until the action gains less than the second share.
_LONGER, _SETTLED, _MOST_HORIZONS = 1.5, 5e-3, 40
# From so many steps on, their length is doubled wherever that changes the action as little.
_MANY_STEPS = 24
# The search runs at the ε that puts the event about so many standard deviations out.
_DEPTH, _STARTS, _TOLERANCE, _ITERATIONS = 5.0, 7, 0.03, 50


class FreePath(NamedTuple):
    action: float
    error: float
    path: Tensor
    times: Tensor


def free_path(sde: SDE, level: Callable[[Tensor], Tensor]) -> FreePath:
    """Its error holds the last horizon's gain, and that of halving the step."""
    span, sde = _first_horizon(sde, level)
    problem = TailProbability(sde, level, span)
    grid: Problem = problem.on_grid(*grid_for_many(problem))
    function = PathFunction(grid, noisy=False)
    best, gain = _polished(function, CrowdSearch(function).first(_STARTS).rows(slice(1))), math.inf
    for _ in range(_MOST_HORIZONS):
        # The same forcing at an ε that keeps the event as deep, after a wait at the start.
        scale = _DEPTH / float(best.normals.norm())
        steps = 2 * math.ceil(_LONGER * grid.steps / 2)
        start, normals = function.parts(scale * best.normals)
        normals = torch.nn.functional.pad(normals, (0, 0, 0, 0, steps - grid.steps, 0))
        before, grid = _action(grid, best), grid.with_eps(grid.eps / scale**2).with_horizon(steps)
        function = PathFunction(grid, noisy=False)
        guess = replace(best, normals=function.joined(start, normals), when=best.when * 0 + steps)
        best = _polished(function, guess)
        if (gain := before - _action(grid, best)) < _SETTLED * before:
            break
        if steps >= _MANY_STEPS and (coarser := _coarser(function, best)) is not None:
            (function, best), grid = coarser, coarser[0].problem
    finer = PathFunction(grid.with_dt(grid.dt / 2), noisy=False)
    fine = _polished(finer, carried(function, finer, best) or best)
    action = _action(grid, fine)
    correction = (action - _action(grid, best)) / (2**grid.stepper.order - 1)
    path = finer.problem.positions(finer.states(fine.normals)[:, 0])
    times = finer.problem.times(finer.problem.indices(len(path))[:, 0])
    return FreePath(
        action + correction, max(gain, _SETTLED * action) + abs(correction), path, times
    )


def _first_horizon(sde: SDE, level: Callable[[Tensor], Tensor]) -> tuple[float, SDE]:
    """The level's own time at the start, and the SDE at an ε that makes the event rare by then."""
    sde, t = sde.started_at(sde.x0), sde.x0.new_zeros(())
    height, normal = value_and_gradient(TailProbability(sde, level, 1.0).level.height, sde.x0[None])
    turned = value_and_gradient(lambda x: (sde.drift(t, x) * normal).sum(-1), sde.x0[None])[1]
    rate = float(((turned * normal).sum() / normal.square().sum()).abs().nan_to_num(0))
    span = 1 / (rate or sde.fastest_rate() or 1.0)
    reach = float(sde.sigma(t, sde.x0).transposed(normal).square().sum()) * span
    return span, sde.with_eps(float(height / _DEPTH) ** 2 / reach) if reach else sde


def _coarser(function: PathFunction, best: Optima) -> tuple[PathFunction, Optima] | None:
    grid, (start, normals) = function.problem, function.parts(best.normals)
    coarse = PathFunction(grid.with_dt(2 * grid.dt), noisy=False)
    guess = coarse.joined(start, (normals[::2] + normals[1::2]) / math.sqrt(2))
    found = descend(coarse, guess, best.when // 2, _TOLERANCE, _ITERATIONS // 5)
    is_close = len(found) and abs(float(found.exponent / best.exponent) - 1) < _SETTLED
    return (coarse, found) if is_close and found.residual < 1 else None


def _polished(function: PathFunction, start: Optima) -> Optima:
    found = descend(function, start.normals.double(), start.when, _TOLERANCE, _ITERATIONS)
    if not len(found) or found.residual > 1:
        raise InstantonError(
            "The search for the least action did not converge. Its functions must be twice "
            "differentiable on the way; or use rc.asymptotics on a TailProbability."
        )
    return found


def _action(grid: Problem, found: Optima) -> float:
    return -grid.eps * float(found.exponent)
