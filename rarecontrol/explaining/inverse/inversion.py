"""The entry point: searches for the root, and gives its verdict."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rarecontrol.errors import InputError, warn
from rarecontrol.explaining.inverse.estimates import Estimates
from rarecontrol.explaining.inverse.results import Inversion
from rarecontrol.explaining.inverse.root_search import RootSearch
from rarecontrol.explaining.inverse.roots import Fit, Line
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.result import Result
from rarecontrol.support import budget, checks, limits
from rarecontrol.support.entry import entry_point

# A payoff has units, so its log does not tell how rare it is.
_LEAST_DEPTH, _LEAST_FOR_A_PAYOFF = 1.0, 4.0
# A growth rate's gap is a share of the target.
_FOR_A_RATE = 2.0
_MOST_SLOPE_ERROR = 0.25
_OUT_OF_TIME = "The time budget ended before the root was found. Raise seconds."
_JUMPS = "A does not pass smoothly through the target here, so it may jump across it."
_FLAT = "A changes so little here that the root cannot be placed. Lower rtol."


@entry_point
def invert(
    build: Callable[[float], Problem],
    target: float,
    start: float,
    seed: int = 0,
    *,
    rtol: float = 0.02,
    seconds: float = 840.0,
    within: tuple[float, float] = (-math.inf, math.inf),
    progress: bool = True,
) -> Inversion:
    """The number at which the quantity `build(number)` has the value `target`.

    The value of a growth rate is λ.

    Args:
        build: is called with plain floats. A number at which it raises counts as out of range.
        start: a first guess, which also gives the number's scale and sign.
        rtol: the relative standard error of the quantity at the answer. For a probability above ½,
            that of its complement.
        within: the least and the greatest number to try.
    """
    if isinstance(build, Problem) or not callable(build):
        raise InputError(
            "build must be a function from one number to a problem, as in "
            "rc.invert(lambda eps: problem.with_eps(eps), 1e-6, 0.1)."
        )
    target, start = checks.number("target", target), checks.number("start", start)
    rtol, seconds = limits.rtol("rtol", rtol), checks.positive("seconds", seconds)
    estimates = Estimates(build, target, checks.count("seed", seed, least=0))
    within, first = _checked_range(within, start), estimates.problem(start)
    check_target(first, target)
    shallow = _LEAST_FOR_A_PAYOFF if first.signed else _LEAST_DEPTH
    depth = max(abs(estimates.log_target), shallow)
    if first.is_rate:
        estimates, depth = Estimates(build, target, estimates.seed, of_rates=True), _FOR_A_RATE
    if first.is_probability:
        depth, rtol = -estimates.log_target, rtol * min(1 / target - 1, 1)
    line = Line(start, within, estimates.log_target, depth, shallow)
    search = RootSearch(estimates, line, rtol)
    with budget.of(seconds, progress) as whole:
        search.run()
    found = _told(search)
    if whole.interrupted and math.isnan(found.value):
        raise KeyboardInterrupt
    if whole.cut_within:
        found = replace(found, cut_short=True, notes=(*found.notes, budget.CUT_SHORT))
    if not found.reliable or found.others:
        warn(f"The root is not reliable. {found.reasons[0]}" if found.reasons else found.notes[0])
    return found


def _checked_range(within: Any, start: float) -> tuple[float, float]:
    try:
        low, high = map(float, within)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low <= start <= high and low < high):
        raise InputError(
            f"within must be two numbers, the lower first, with start = {start:g} between them; "
            f"received {within!r}."
        )
    return low, high


def check_target(problem: Problem, target: float) -> None:
    if problem.is_probability and not 0 < target < 1:
        raise InputError(f"target is a probability, so give one between 0 and 1, not {target:g}.")
    if not (problem.signed or problem.is_rate) and target <= 0:
        raise InputError(
            f"A {type(problem).__name__} is positive, so no number gives it the value {target:g}. "
            "target is the quantity A itself, and not its log."
        )


def _vouching(search: RootSearch, fit: Fit) -> list[Result]:
    """The solves that the root rests on, the nearest first."""
    results = search.estimates.results
    numbers = sorted(results, key=lambda number: abs(number - fit.root))
    return [results[n] for j, n in enumerate(numbers) if not j or abs(n - fit.root) < fit.span / 2]


def _told(search: RootSearch) -> Inversion:
    estimates, points, fit = search.estimates, sorted(search.points), search.line.fit(search.points)
    tried = [p.number for p in (*search.rough, *points) if not math.isnan(p.gap)]
    values = np.array([estimates.value(p.gap) for p in points])
    sizes = abs(values) if estimates.in_logs else estimates.unit
    found = Inversion(
        estimates.target,
        symbol="λ" if estimates.of_rates else "A",
        searched=(min(tried, default=math.nan), max(tried, default=math.nan)),
        numbers=np.array([p.number for p in points]),
        values=values,
        stderrs=sizes * np.array([min(p.stderr, 1e100) for p in points]),
    )
    if fit is None:
        return replace(
            found, reasons=(_OUT_OF_TIME if search.is_cut else _why_none(search, found),)
        )
    nearest, *_ = results = _vouching(search, fit)
    reasons = [reason for result in results for reason in result.reasons[:1]][:1]
    if not (is_settled := search.is_settled(fit)) or fit.slope_error > _MOST_SLOPE_ERROR:
        reasons.append(_OUT_OF_TIME if search.is_cut else _FLAT if is_settled else _JUMPS)
    short = f"A is known to {fit.error:.1%} only there, which is above rtol."
    notes = [short] * (fit.error > 2 * search.rtol)
    if search.others:
        others = ", ".join(f"{number:.2g}" for number in search.others)
        said = f"There seems to be more than one root: one is near {others}. Choose with within=."
        is_mirror = all(number * search.line.start < 0 for number in search.others)
        (notes if is_mirror and fit.root * search.line.start > 0 else reasons).insert(0, said)
    return replace(
        found,
        value=fit.root,
        stderr=fit.error / abs(fit.slope) * math.hypot(1, fit.slope_error),
        slope=fit.slope * (1 if estimates.in_logs else estimates.unit),
        others=tuple(search.others),
        reliable=not reasons,
        reasons=tuple(reasons),
        notes=tuple(notes),
        method=nearest.method,
        dt=nearest.dt,
        scheme=nearest.scheme,
        continuous=nearest.continuous,
    )


def _why_none(search: RootSearch, found: Inversion) -> str:
    estimates, (low, high) = search.estimates, found.searched
    refusals = [f" At {n:.3g} there is no estimate: {why}" for n, why in estimates.refusals.items()]
    if brackets := search.line.brackets(search.points):
        ends = f"{brackets[0][0].number:.6g} and {brackets[0][1].number:.6g}"
        return f"A passes the target between {ends}, but was not seen to meet it. It may jump."
    known = [p for p in search.points if not math.isnan(p.gap)]
    if not known or low == high:
        return f"Too few numbers gave an estimate.{refusals[-1] if refusals else ''}"
    best = min(known, key=lambda p: abs(p.gap))
    return (
        f"There seems to be no root from {low:.3g} to {high:.3g}. A comes nearest at "
        f"{best.number:.3g}, where it is about {estimates.value(best.gap):.2g}. Check the "
        f"target, or try another start.{refusals[-1] if refusals else ''}"
    )
