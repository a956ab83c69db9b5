"""How much `solve` spends on the time step's error, once a chain's value is trusted."""

from contextlib import suppress

from rarecontrol.problems.base import Problem
from rarecontrol.sampling.noise import chunk_size, widening
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.solving import continuum
from rarecontrol.solving.splitter import Splitter
from rarecontrol.solving.time_step import Budget, Ladder
from rarecontrol.solving.verdict import LEAST_EFFECTIVE_PATHS
from rarecontrol.support import deadline

# A given step's error is measured to this share of itself, in about this long or a quarter of the
# time so far.
_PRECISION, _SECONDS = 0.01, 1.0
_FEWEST_PATHS = 128


def taken_out(ladder: Ladder, tolerance: float, left: float) -> Result:
    """The SDE's own value, within the seconds that are `left`."""
    # Few paths take nearly as long as a whole chunk, and would often need a second run.
    problem = ladder.control.problem
    first = max(
        continuum.FIRST_PATHS, chunk_size(problem, ladder.control.cost) // widening(problem)
    )
    return continuum.of_the_sde(ladder, tolerance, Budget(seconds=left), first)


def by_ladder(ladder: Ladder, rtol: float, left: float, elapsed: float) -> TimeStepError:
    chain = ladder.result

    def shortfall(found: TimeStepError) -> float:
        fine = max(chain.log_stderr, rtol / 2) / 2
        return found.stderr / max(fine, _PRECISION * abs(found.error))

    budget = Budget(seconds=min(left, max(_SECONDS, elapsed / 4)))
    enough = LEAST_EFFECTIVE_PATHS * (1 + chain.rel_error**2)
    try:
        return ladder.measure(int(min(max(enough, _FEWEST_PATHS), chain.paths)), budget, shortfall)
    except deadline.OutOfTime:
        return TimeStepError.unknown("the time budget ended")


def by_splitting(
    splitter: Splitter,
    problem: Problem,
    chain: Result,
    rtol: float,
    paths: int,
    seed: int,
    left: float,
) -> TimeStepError:
    """Branching chains cannot be coupled, so the SDE gets a rough run of its own."""
    rtol = max(rtol, continuum.ROUGH_RTOL)
    seconds = min(left, max(continuum.ROUGH_SECONDS, chain.seconds))
    found = TimeStepError.unknown("it comes from a separate run for the SDE")
    if seconds > 0:
        with suppress(deadline.OutOfTime):
            sde = splitter.to_tolerance(
                problem.with_dt(None), rtol, paths, seed + 1, seconds, witnessed=False
            )
            found = continuum.gap(chain, sde, found)
    return found
