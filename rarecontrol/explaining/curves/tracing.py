"""The entry point: one run that reaches every point of a curve, judged point by point."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rarecontrol.errors import warn
from rarecontrol.explaining.contrasts import (
    CHAIN_SHARE,
    LOST,
    STEP_SHARE,
    Contrasts,
    Halvings,
    Reading,
    to_the_limit,
)
from rarecontrol.explaining.curves import axes
from rarecontrol.explaining.curves.anchors import RTOL, Anchors
from rarecontrol.explaining.curves.curve import Curve
from rarecontrol.explaining.curves.tilts import TiltCurve, against_tilt
from rarecontrol.problems.arguments import check_shared
from rarecontrol.problems.base import Problem
from rarecontrol.problems.derived.burn_in import with_burn_in
from rarecontrol.problems.derived.pointwise import Pointwise, pointwise_kind
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.result import Result
from rarecontrol.solving.solve import answer
from rarecontrol.support import budget, checks, limits, seeds
from rarecontrol.support.clock import OutOfTime
from rarecontrol.support.entry import entry_point

# Of the time that is left, the shares of the first answer, the anchors and the one run.
_FIRST, _ANCHORED, _DRAWN = 0.3, 0.5, 0.6
# The run does not wait for a point whose weights vary more than this, once it has so many paths.
_HOPELESS, _FAIR_TRIAL = 30.0, 2**15
# The run and an anchor disagree beyond this many standard errors.
_SIGMAS = 4.0
_OUT_OF_TIME = "The time budget ended before any point had paths. Raise seconds."
_DISAGREES = "A separate run for one point gave another value, so one of the two misses paths."


@entry_point
def curve(
    problem: Problem,
    against: str | None = None,
    at: Any = None,
    seed: int = 0,
    *,
    rtol: float = 0.02,
    seconds: float = 840.0,
    progress: bool = True,
) -> Curve | TiltCurve:
    """A probability `against` its "level" or its "horizon", each point to a relative `rtol`.

    A growth rate goes against the "tilt" that multiplies its rewards, with its rate function.

    Args:
        against: by default the level, or the tilt.
        at: values c, for the sets {level ≥ c}, so that 0 is the problem itself; or times up to T.
            By default, from the typical to the problem's own level, or from T/4 to T. Tilts go
            from −1 to 1.
    """
    check_shared(problem)
    against, seed = checked_axis(problem, against), checks.count("seed", seed, least=0)
    rtol, seconds = limits.rtol("rtol", rtol), checks.positive("seconds", seconds)
    if isinstance(problem, GrowthRate):
        return against_tilt(problem, at, seed, rtol, seconds, progress)
    if (kind := pointwise_kind(problem, against)).falls:
        grid, points = problem, axes.levels(problem, at)
    else:
        grid, points = axes.horizons(problem, at)
    logs, stderr = np.full(len(points), -math.inf), np.full(len(points), math.inf)
    reasons, alone, chain = [[_OUT_OF_TIME] for _ in points], 0, grid
    with budget.of(seconds, progress) as whole:
        anchors = _anchored(kind, grid, points, seed)
        with budget.stage(share=_DRAWN):
            (logs, stderr), reasons = _one_run(anchors, rtol, seed)
            chain, points = anchors.pointwise, list(anchors.pointwise.points)
        # What the shared paths cannot vouch for may yet yield to a run of its own.
        weak = [j for j, doubts in enumerate(reasons) if doubts or stderr[j] > max(2 * rtol, RTOL)]
        for done, j in enumerate(weak if chain is anchors.pointwise else []):
            member = anchors.pointwise.members[j]
            member = member.with_dt(None, problem.scheme) if problem.continuous else member
            with budget.stage(share=1 / min(len(weak) - done, 2)):
                own = answer(_refitted(member), rtol, seeds.derive(seed, "alone", j))
                if own.reliable and (reasons[j] or own.log_stderr < stderr[j]):
                    logs[j], stderr[j], reasons[j] = own.log_value, own.log_stderr, []
                    alone += 1
    if whole.interrupted and not np.isfinite(logs).any():
        raise KeyboardInterrupt

    distinct = tuple(dict.fromkeys(doubts[0] for doubts in reasons if doubts))
    if distinct:
        count = sum(map(bool, reasons))
        message = f"{count} of the curve's {len(reasons)} points are not reliable. {distinct[0]}"
        warn(message)
    return Curve(
        against=against,
        at=np.array(points),
        log_values=np.nan_to_num(logs, nan=-math.inf, neginf=-math.inf).clip(max=0),
        log_stderr=stderr,
        reliable=np.array([not doubts for doubts in reasons]),
        reasons=distinct[:3],
        notes=(f"{alone} of the points needed a run of their own.",) * bool(alone)
        + (budget.CUT_SHORT,) * whole.cut_within,
        dt=chain.dt or math.nan,
        scheme=str(chain.scheme),
        continuous=problem.continuous,
    )


def checked_axis(problem: Problem, against: str | None) -> str:
    if problem.is_rate:
        return checks.choice("axis for a growth rate", against or "tilt", ["tilt"])
    pointwise_kind(problem, against := "level" if against is None else against)
    return against


def _anchored(kind: type[Pointwise], problem: Problem, points: list[float], seed: int) -> Anchors:
    """An answer at the problem's far end settles the grid and the burn-in."""
    with budget.stage(share=_FIRST) as stage:
        first = answer(_refitted(kind.at(problem, points[-1])), RTOL, seed)
    if stage.cut or first.control is None:
        raise OutOfTime
    whole, known = first.control.problem, {len(points) - 1: first}
    if not kind.falls and whole.dt != problem.dt:
        # The answer laid a grid of its own, whose steps need not meet the horizons.
        whole, points = axes.horizons(whole, points)
        known = {} if first.control.on_grid else {len(points) - 1: _moved(first, whole)}
    pointwise = kind(whole, points)
    return Anchors.find(pointwise, known, seed, _ANCHORED)


def _refitted(problem: Problem) -> Problem:
    """A burn-in must be a whole number of horizons, or not every grid would suit both."""
    return with_burn_in(problem, problem.sde.burn_in) if problem.sde.burn_in else problem


def _moved(result: Result, grid: Problem) -> Result:
    assert result.control is not None
    return replace(result, control=result.control.on(grid))


def _one_run(anchors: Anchors, rtol: float, seed: int) -> tuple[Reading, list[list[str]]]:
    """And what speaks against each point."""
    pointwise, seed = anchors.pointwise, seeds.derive(seed, "curve")
    control, each = anchors.blend(seed), np.eye(len(pointwise.points))
    chain = Halvings(control)
    run = Contrasts(control, [chain[0]], each, seed)

    def tolerances(found: Reading) -> np.ndarray:
        count = run.sums.count
        hopeless = (found.stderr > _HOPELESS / math.sqrt(count)) & (count >= _FAIR_TRIAL)
        return np.where(hopeless, math.inf, rtol)

    share, until = (CHAIN_SHARE, 0.5) if pointwise.continuous else (1, 1)
    found = run.refine(lambda so_far: share * tolerances(so_far), until)
    reasons = run.doubts()
    for j, doubts in enumerate(reasons):
        doubts += anchors.doubts(j)
    if pointwise.continuous:
        wanted = np.where(list(map(bool, reasons)), math.inf, STEP_SHARE * tolerances(found))
        limit = found.plus(to_the_limit(control, [chain], each, wanted, seed))
    else:
        limit = found
    for doubts, value in zip(reasons, limit.value + limit.stderr, strict=True):
        doubts += [LOST] * (not math.isfinite(value))
    for j, result in anchors.results.items():
        ours = limit if result.continuous else found
        bar = _SIGMAS * math.hypot(ours.stderr[j], result.log_stderr)
        if result.reliable and abs(ours.value[j] - result.log_value) > bar:
            for other, doubts in enumerate(reasons):
                doubts += [_DISAGREES] * (j in anchors.around(other))
    return limit, reasons
