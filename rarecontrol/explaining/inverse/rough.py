"""log A at a small share of a solve's cost, to aim by. It has no verdict, and may be far off."""

import math
import warnings

from rarecontrol.controls.plain import Plain
from rarecontrol.errors import InstantonError
from rarecontrol.explaining.inverse.climb import climb, rough_grid
from rarecontrol.instanton.asymptotics import asymptotics
from rarecontrol.instanton.free_time.minimum import minimum_action
from rarecontrol.instanton.search import UnboundedError, has_instantons
from rarecontrol.problems.base import Problem
from rarecontrol.problems.exits import ExitProbability, MeanExitTime
from rarecontrol.problems.findings.step_size import StepSize
from rarecontrol.problems.tail import TailProbability
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.support.linear import dot

# Sampling takes this much counted work. Subset simulation goes this far below the log sought.
_WORK, _BELOW = 0.05, 3.0
# The error of extrapolating beyond that, as a share. An asymptotic law has the second as its noise.
_EXTRAPOLATING, _SMOOTH = 0.25, 0.003
# Plain paths serve where so many of them count.
_FEWEST_PATHS, _MOST_PATHS, _COUNTING = 512, 2**15, 128

# log A, and the noise by which it differs between like problems.
Rough = tuple[float, float]


def holds_at_any_noise(problem: Problem) -> bool:
    """Whether its rough estimate does. An asymptotic law may be blind to a number."""
    return isinstance(problem, TailProbability | ExitProbability)


def rough_log(problem: Problem, sought: float, seed: int) -> Rough:
    """It is best near the log that is `sought`."""
    if holds_at_any_noise(problem):
        found = climb(problem, sought - _BELOW, _WORK, seed, to=0.0)
        log, last = found.log_at(0.0), float(found.logs[-1])
        noise = found.noise(max(log, last)) * -math.expm1(log)
        return log, noise + _EXTRAPOLATING * max(last - log, 0)
    with warnings.catch_warnings(action="ignore"):
        if isinstance(problem, MeanExitTime):
            return _plain_time(problem, seed) or (_log_lifetime(problem), _SMOOTH)
        if problem.is_rate:
            try:
                return asymptotics(problem).log_value, _SMOOTH
            except UnboundedError:
                return math.inf, 0.0
        if has_instantons(problem):
            grid = rough_grid(problem)
            return _plain_mean(grid, seed) or (asymptotics(grid).log_value, _SMOOTH)
    raise InstantonError(f"A {type(problem).__name__} has no rough estimate.")


def _plain_mean(grid: Problem, seed: int) -> Rough | None:
    sampler = Sampler(Plain(grid), quick=True)
    affordable = _WORK / (sampler.kernel.step_work * grid.steps)
    weights = sampler.draw(int(min(max(affordable, _FEWEST_PATHS), _MOST_PATHS)), seed)
    if weights.effective_paths < _COUNTING:
        return None
    return (
        (weights.log_mean, max(weights.log_stderr, _SMOOTH))
        if weights.sign > 0
        else (-math.inf, 0.0)
    )


def _plain_time(problem: MeanExitTime, seed: int) -> Rough | None:
    """The time that some paths have run, for each exit among them."""
    if problem.sde.is_large:
        return None
    grid = StepSize(problem).faithful(problem.sde.x0[None])
    steps = math.ceil(_WORK / _FEWEST_PATHS / Sampler(Plain(grid)).kernel.step_work)
    sampler = Sampler(Plain(grid.with_step_limit(min(steps, grid.steps))), quick=True)
    weights = sampler.draw(_FEWEST_PATHS, seed)
    if (exits := weights.count - weights.cut_off) < _COUNTING:
        return None
    noise = math.hypot(weights.log_stderr, math.sqrt(weights.cut_off / weights.count / exits))
    return weights.log_mean + math.log(weights.count / exits), max(noise, _SMOOTH)


def _log_lifetime(problem: MeanExitTime) -> float:
    """Arrhenius's law, with the prefactor of a line whose rates are all the start's fastest.

    That is Kramers's where the path ends with the drift, and a parabola's where it ends against it.
    """
    sde = problem.sde
    found = minimum_action(sde, problem.levels[0].height)
    depth, end = found.action / sde.eps, found.path[-1]
    is_downhill = dot(sde.drift(end.new_zeros(()), end), end - found.path[-2]) > 0
    relaxations = math.tau if is_downhill else math.sqrt(math.pi / max(depth, 1))
    return depth + math.log(relaxations / (sde.fastest_rate() or 1.0))
