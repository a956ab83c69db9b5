"""One call from a problem to a trusted number."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

from rarecontrol.errors import BlowUpError, RareControlError, warn
from rarecontrol.instanton.search import UnboundedError
from rarecontrol.problems.arguments import check_shared
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import opaque_functions
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.grid import with_grid
from rarecontrol.sampling.result import Result
from rarecontrol.solving import continuum
from rarecontrol.solving.burn_in import with_long_burn_in
from rarecontrol.solving.choice import choose
from rarecontrol.solving.estimators.base import Request
from rarecontrol.solving.growth.result import GrowthResult
from rarecontrol.solving.long_time.mean_time import mean_time
from rarecontrol.solving.verdict import no_answer
from rarecontrol.support import budget, checks, limits
from rarecontrol.support.entry import entry_point
from rarecontrol.support.logs import LARGEST_LOG

# A step of our own choosing that proves unstable is divided by this, at most this often.
_REFINEMENT, _MOST_REFINEMENTS = 4, 2


@entry_point
def solve(
    problem: Problem,
    rtol: float = 0.01,
    seed: int = 0,
    *,
    seconds: float = 840,
    progress: bool = True,
) -> Result:
    """Estimate a quantity to a relative standard error of `rtol`.

    It tries plain Monte Carlo, then the instanton controls, then steered splitting, and trains only
    while sampling is predicted to cost more than training. The result's `method`, `explanation`,
    `attempts` and `control` say what was chosen and why. A mean time out of deep wells comes from
    the rates between them.

    Without a dt the result is the SDE's own value, and its error bar covers the time step. With
    one it is that chain's, and `time_step` says how far that lies from the SDE's.

    Args:
        seconds: covers every stage. If it ends the work, or Ctrl-C does, the result is the best so
            far and is marked `cut_short`. Any other depends on the seed and the settings alone.
        progress: whether a long call shows a bar in a terminal or a notebook.
    """
    check_shared(problem)
    rtol, seconds = limits.rtol("rtol", rtol), checks.positive("seconds", seconds)
    seed, result = checks.count("seed", seed, least=0), no_answer(problem)
    with budget.of(seconds, progress) as whole:
        result = answer(problem, rtol, seed, compares=True)
        result = _against_the_sde(problem, result, rtol, seed)
    if whole.interrupted and not result.paths:
        raise KeyboardInterrupt
    if whole.cut_within:
        cause = "Ctrl-C" if whole.interrupted else f"The budget of {seconds:g} s"
        note = f"{cause} cut the work short, and this is the best answer so far."
        result = replace(result, cut_short=True, notes=(*result.notes, note))
        if whole.interrupted:
            warn(note)
    if problem.time_rate and result.paths:
        result = replace(result, rate=math.exp(min(-result.log_value, LARGEST_LOG)))
    if result.method in ("wells", "ensemble"):
        result = replace(result, control=None)  # it serves one passage, and not this problem
    return _with_advice(problem, result)


def _against_the_sde(problem: Problem, chain: Result, rtol: float, seed: int) -> Result:
    """Where a chain's error cannot be extrapolated, the SDE gets a rough answer of its own."""
    found = chain.time_step
    if problem.continuous or found is None:
        return chain
    if not found.asymptotic and chain.method not in ("splitting", "subset") and chain.reliable:
        work = max(continuum.ROUGH_WORK, 2 * sum(attempt.work for attempt in chain.attempts))
        with suppress(RareControlError), budget.stage(share=min(work / budget.planned(), 1)):
            sde = answer(problem.with_dt(None), max(rtol, continuum.ROUGH_RTOL), seed)
            found = continuum.gap(chain, sde, found)
    return continuum.beside_the_sde(chain, found)


def _with_advice(problem: Problem, result: Result) -> Result:
    opaque = opaque_functions(problem)
    if not opaque:
        return result
    batched = all(part.is_batched for part in opaque)
    advice = (
        f"Autograd cannot follow {' and '.join(part.name for part in opaque)}. A torch function "
        "would gain exact derivatives, instanton controls in any dimension, and the compiled "
        "sampler, which speeds up long runs."
    )
    singly = "" if batched else " Taking one state at a time is far slower than taking a batch."
    return replace(result, explanation=f"{result.explanation or ''} {advice}{singly}".lstrip())


def answer(problem: Problem, rtol: float, seed: int, compares: bool = False) -> Result:
    """Within the stage of the budget that is under way. A chain that was asked for is held against
    the SDE only if it `compares`."""

    def burnt_in(problem: Problem, rtol: float, seed: int) -> Result:
        by_paths = partial(_by_paths, compares=compares)
        if not problem.sde.burn_in:
            return by_paths(problem, rtol, seed)
        return with_long_burn_in(problem, rtol, seed, by_paths)

    with budget.stage():
        if problem.time_rate:
            return mean_time(cast(StoppedProblem, problem), rtol, seed, burnt_in)
        try:
            return burnt_in(problem, rtol, seed)
        except UnboundedError as error:
            return GrowthResult.infinite(problem, error)
    return no_answer(problem)


def _by_paths(problem: Problem, rtol: float, seed: int, compares: bool) -> Result:
    def on(grid: Problem) -> Result:
        return choose(Request(grid, rtol, seed, compares))

    if not problem.continuous:
        return on(problem)
    result = no_answer(problem)
    with budget.stage("choosing the time step"):
        grid = with_grid(problem)
        for _ in range(_MOST_REFINEMENTS):
            with suppress(BlowUpError):
                if (result := on(grid)).stable:
                    return result
            grid = grid.on_grid(grid.dt / _REFINEMENT, grid.scheme)
        result = on(grid)
    return result
