"""The entry point: checks the question, and keeps the search within its budget."""

import math
from dataclasses import replace

from rarecontrol.errors import InputError, warn
from rarecontrol.explaining.inverse.edge_search import EdgeSearch
from rarecontrol.explaining.inverse.results import Quantile
from rarecontrol.problems.arguments import check_shared
from rarecontrol.problems.base import Problem
from rarecontrol.problems.exits import ExitProbability
from rarecontrol.problems.tail import TailProbability
from rarecontrol.support import budget, checks, limits
from rarecontrol.support.entry import entry_point

_LEAST, _MOST = 1e-300, 0.999


@entry_point
def quantile(
    problem: Problem,
    probability: float,
    seed: int = 0,
    *,
    rtol: float = 0.02,
    seconds: float = 840.0,
    progress: bool = True,
) -> Quantile:
    """The highest c with P(level ≥ c) ≥ `probability`, and the shortfall E[level | level ≥ c].

    A tail's level is read at the horizon, and an exit's is the highest up to it.

    Args:
        rtol: the relative standard error of the probability at c. Above ½, that of its complement.
    """
    check_shared(problem)
    probability = checked_probability(problem, probability)
    rtol, seconds = limits.rtol("rtol", rtol), checks.positive("seconds", seconds)
    seed, rtol = checks.count("seed", seed, least=0), rtol * min(1 / probability - 1, 1)
    search = EdgeSearch(problem, probability, rtol, seed)
    with budget.of(seconds, progress) as whole:
        search.run()
    found = search.best
    if whole.interrupted and math.isnan(found.value):
        raise KeyboardInterrupt
    if whole.cut_within:
        found = replace(found, cut_short=True, notes=(*found.notes, budget.CUT_SHORT))
    if not found.reliable:
        warn(f"The quantile is not reliable. {found.reasons[0]}")
    return found


def checked_probability(problem: Problem, probability: object) -> float:
    if not isinstance(problem, TailProbability | ExitProbability):
        raise InputError(
            "A quantile needs a TailProbability or an ExitProbability; received a "
            f"{type(problem).__name__}. For the level that gives it a value, use rc.invert."
        )
    if not _LEAST <= (number := checks.number("probability", probability)) <= _MOST:
        raise InputError(
            f"probability is that of passing the level, from {_LEAST:g} to {_MOST:g}; received "
            f"{probability!r}. For the 99.99% quantile give 1e-4, and for a lower tail negate the "
            "level."
        )
    return number
