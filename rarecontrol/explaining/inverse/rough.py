"""log A at a small share of a solve's cost, to aim by. It has no verdict, and may be far off."""

import math
import warnings

from rarecontrol.errors import InstantonError
from rarecontrol.explaining.inverse.climb import climb, rough_grid
from rarecontrol.instanton.asymptotics import asymptotics
from rarecontrol.instanton.free_time.minimum import minimum_action
from rarecontrol.instanton.search import UnboundedError, has_instantons
from rarecontrol.problems.base import Problem
from rarecontrol.problems.exits import ExitProbability, MeanExitTime
from rarecontrol.problems.tail import TailProbability
from rarecontrol.support.linear import dot

# Subset simulation takes this much counted work, and goes this far below the log that is sought.
_WORK, _BELOW = 0.05, 3.0
# The error of extrapolating beyond that, as a share. An asymptotic law has the second as its noise.
_EXTRAPOLATING, _SMOOTH = 0.25, 0.003


def rough_log(problem: Problem, sought: float, seed: int) -> tuple[float, float]:
    """With the noise by which it differs between like problems. It is best near `sought`."""
    if isinstance(problem, TailProbability | ExitProbability):
        found = climb(problem, sought - _BELOW, _WORK, seed, to=0.0)
        log, last = found.log_at(0.0), float(found.logs[-1])
        noise = found.noise(max(log, last)) * -math.expm1(log)
        return log, noise + _EXTRAPOLATING * max(last - log, 0)
    with warnings.catch_warnings(action="ignore"):
        if isinstance(problem, MeanExitTime):
            return _log_lifetime(problem), _SMOOTH
        if problem.is_rate:
            try:
                return asymptotics(problem).log_value, _SMOOTH
            except UnboundedError:
                return math.inf, 0.0
        if has_instantons(problem):
            return asymptotics(rough_grid(problem)).log_value, _SMOOTH
    raise InstantonError(f"A {type(problem).__name__} has no rough estimate.")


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
