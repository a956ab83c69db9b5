"""The entry point: aims with rough estimates, and fits a few sound ones around the root."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rarecontrol.errors import InputError, warn
from rarecontrol.explaining.inverse.estimates import Estimates
from rarecontrol.explaining.inverse.results import Inversion
from rarecontrol.explaining.inverse.roots import Fit, Line, Point
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.result import Result
from rarecontrol.support import budget, checks, limits
from rarecontrol.support.entry import entry_point

_MOST_ROUGH, _MOST_SOLVES, _HALVINGS = 24, 16, 6
# The tolerance of a solve on the way, the finest that it vouches for, and the gap in log A across
# which a control may serve.
_LOOSE, _BESIDE, _NEAR = 0.15, 0.05, 1.5
# A fit has a little more error than the points behind it.
_SLACK = 1.1
# The error bar of the number is as uncertain as the slope.
_SLOPE_ERROR = 0.125
# A point for the slope lies between these shares of the fit's span from the root.
_ASIDE, _FARTHEST = 0.12, 0.4
# Its gap is this many times its error, unless that would be less than this share of rtol.
_CLEAR, _FINEST = 12.0, 1 / 8
# Aiming takes this share of the time, and ends within this share of the fit's rise.
_AIMING_SHARE, _AIMED = 0.4, 0.25
# A payoff has units, so its log does not tell how rare it is.
_LEAST_DEPTH, _LEAST_FOR_A_PAYOFF, _SIGMAS = 1.0, 4.0, 4.0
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

    Args:
        build: is called with plain floats. A number at which it raises counts as out of range.
        start: a first guess, which also gives the number's scale and sign.
        rtol: the relative standard error of the quantity at the answer.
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
    within, first = checked_range(within, start), estimates.problem(start)
    check_target(first, target)
    depth = max(abs(estimates.log_target), _LEAST_FOR_A_PAYOFF if first.signed else _LEAST_DEPTH)
    line = Line(start, within, estimates.log_target, depth)
    search = _Search(estimates, line, rtol)
    with budget.of(seconds, progress) as whole:
        search.run()
    found = search.told(whole.cut_within)
    if whole.interrupted and math.isnan(found.value):
        raise KeyboardInterrupt
    if whole.cut_within:
        found = replace(found, cut_short=True, notes=(*found.notes, budget.CUT_SHORT))
    if not found.reliable or found.others:
        warn(f"The root is not reliable. {found.reasons[0]}" if found.reasons else found.notes[0])
    return found


def checked_range(within: Any, start: float) -> tuple[float, float]:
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
    if not problem.signed and target <= 0:
        raise InputError(
            f"A {type(problem).__name__} is positive, so no number gives it the value {target:g}. "
            "target is the quantity A itself, and not its log."
        )


class _Step(NamedTuple):
    number: float
    rtol: float


class _Search:
    """`aim` fits the `rough` points, which only steer. The answer rests on the other `points`."""

    aim: Fit | None = None

    def __init__(self, estimates: Estimates, line: Line, rtol: float) -> None:
        self.estimates, self.line, self.rtol = estimates, line, rtol
        self.rough, self.points = list[Point](), list[Point]()
        self.others: list[float] = []
        self.reachable = rtol  # by a solve, which may fall short of it

    def run(self) -> None:
        with budget.stage("aiming", _AIMING_SHARE):
            self._take_aim()
        step: _Step | None = _Step(self.line.start, max(_LOOSE, self.rtol))
        if self.aim is not None:
            step = _Step(self.aim.root, self.rtol)
        elif known := [point for point in self.rough if not math.isnan(point.gap)]:
            best = min(known, key=lambda point: abs(point.gap))
            step = _Step(next(p for p in known if not p.differs_from(best)).number, _LOOSE)
        while step is not None and len(self.points) < _MOST_SOLVES and not budget.is_over():
            self.points.append(point := self._at(self.line.allowed(step.number), step.rtol))
            if step.rtol == self.rtol and point.stderr < math.inf:
                self.reachable = max(self.rtol, point.stderr)
            step = self._following()
        if (fit := self.line.fit(self.points)) is not None and self._is_settled(fit):
            self._look_for_others(fit)

    def _is_settled(self, fit: Fit) -> bool:
        return fit.miss <= _SIGMAS and fit.error <= 2 * self.reachable

    def _take_aim(self) -> None:
        line = self.line
        number: float | None = line.start
        while number is not None and len(self.rough) < _MOST_ROUGH and not budget.is_over():
            self.rough.append(point := self.estimates.rough(number))
            self.aim = fit = line.fit(self.rough)
            if fit and fit.error < max(2 * point.stderr, _AIMED * min(fit.rise, 2)):
                break
            number = fit.root if fit else line.next_number(self.rough)

    def _at(self, number: float, rtol: float) -> Point:
        estimates, fit = self.estimates, self.line.fit(self.points) or self.aim
        if (lender := estimates.lender) is not None:
            away, vouched = abs(number - lender.point.number), lender.point.stderr
            is_near = away * abs(fit.slope) < _NEAR if fit else len(self.points) == 1
            is_vouched = vouched <= self.rtol or rtol >= _BESIDE
            if is_near and is_vouched and (point := estimates.by_the_last_control(number, rtol)):
                return (
                    point
                    if vouched <= self.rtol
                    else point._replace(stderr=max(point.stderr, rtol))
                )
        return estimates.solved(number, rtol)

    def _following(self) -> _Step | None:
        """None if no more would help."""
        line, points = self.line, self.points
        if (fit := line.fit(points)) is not None:
            if fit.miss > _SIGMAS and len(points) > _MOST_SOLVES / 2:
                return None
            if fit.error > _SLACK * self.reachable:
                return _Step(fit.root, self.rtol)
            return self._for_the_slope(fit) if fit.slope_error > _SLOPE_ERROR else None
        if len(points) == 1 and math.isfinite(points[0].gap):
            return self._second(points[0])
        number = line.next_number(points)
        return None if number is None else _Step(number, max(_LOOSE, self.rtol))

    def _second(self, first: Point) -> _Step | None:
        """One point has no slope. The rough ones lend theirs, or else its control finds it."""
        line, aim = self.line, self.aim
        if aim is not None:
            offset = first.gap - aim.slope * (first.number - aim.root)
            moved = [point._replace(gap=point.gap + offset) for point in self.rough]
            fit = line.fit(moved)
            if fit is not None and abs(first.gap) < _CLEAR * first.stderr / 2:
                return self._for_the_slope(fit._replace(error=first.stderr))
            number = fit.root if fit else line.next_number(moved)
            return None if number is None else _Step(number, self.rtol)
        agrees = any(p.number == first.number and p.side == first.side != 0 for p in self.rough)
        if agrees and not line.brackets(self.rough):
            return None  # rough estimates have been everywhere, and the nearest was confirmed
        number = line.next_number([first])
        if number is not None and self.estimates.lends:
            # log A grows about as the square of a number.
            share = min(_NEAR / (1 + abs(first.gap + line.log_target)), 1)
            return _Step(first.number + share * (number - first.number), max(_BESIDE, self.rtol))
        return None if number is None else _Step(number, max(_LOOSE, self.rtol))

    def _for_the_slope(self, fit: Fit) -> _Step:
        """Far enough from the root to rise above its error, on the side that has been seen less."""
        share = min(max(_CLEAR * fit.error / fit.rise, _ASIDE), _FARTHEST, 0.8 * _NEAR / fit.rise)
        seen = [(point.number - fit.root) / (share * fit.span) for point in self.points]
        numbers = {way: fit.root + way * share * fit.span for way in (1, -1)}
        ways = [way for way, number in numbers.items() if self.line.allowed(number) == number]
        way = min(ways or [1], key=lambda way: sum(0.3 < way * each < 3 for each in seen))
        rtol = min(share * fit.rise / _CLEAR, _LOOSE)
        return _Step(numbers[way], max(rtol, _FINEST * self.rtol))

    def _look_for_others(self, fit: Fit) -> None:
        """At a point on the wrong side of the target. A solve confirms a rough one."""
        line, estimates = self.line, self.estimates
        if any(not math.isnan(point.gap) for point in self.rough):
            with budget.stage("looking for other roots", _AIMING_SHARE):
                for number in line.around(fit.root, self.rough):
                    self.rough.append(estimates.rough(number))
        for way in (1, -1):
            # The rough estimates have a root of their own.
            beyond = max(way * fit.root, way * (self.aim or fit).root)
            known = [p for p in self.points if way * (p.number - fit.root) > 0]
            known += [p for p in self.rough if way * p.number > beyond]
            known.sort(key=lambda point: way * point.number)
            wrong = next((p for p in known if p.side * way * fit.slope < 0), None)
            if wrong is None:
                continue
            if wrong in self.rough and wrong.number * fit.root > 0:
                self.points.append(sound := estimates.solved(wrong.number, _LOOSE))
                if sound.side == -wrong.side:
                    continue
            self.others.append(self._crossing(fit.root, wrong))

    def _crossing(self, near: float, far: Point) -> float:
        """Roughly, where A passes the target between these, by halving."""
        line, ends = self.line, [near, far.number]
        for _ in range(_HALVINGS):
            middle = line.number(sum(map(line.place, ends)) / 2)
            if not (point := self.estimates.rough(middle)).side:
                break
            ends[point.side == far.side] = middle
        return middle

    def _vouching(self, fit: Fit) -> list[Result]:
        """The solves that the root rests on, the nearest first."""
        results = self.estimates.results
        numbers = sorted(results, key=lambda number: abs(number - fit.root))
        return [
            results[n] for j, n in enumerate(numbers) if not j or abs(n - fit.root) < fit.span / 2
        ]

    def told(self, is_cut: bool) -> Inversion:
        estimates, points, fit = self.estimates, sorted(self.points), self.line.fit(self.points)
        tried = [p.number for p in (*self.rough, *points) if not math.isnan(p.gap)]
        values = np.array([estimates.value(p.gap) for p in points])
        sizes = abs(values) if estimates.target else estimates.unit
        found = Inversion(
            estimates.target,
            searched=(min(tried, default=math.nan), max(tried, default=math.nan)),
            numbers=np.array([p.number for p in points]),
            values=values,
            stderrs=sizes * np.array([min(p.stderr, 1e100) for p in points]),
        )
        if fit is None:
            is_short = not tried or (is_cut and not self.points)
            return replace(found, reasons=(_OUT_OF_TIME if is_short else self._why_none(found),))
        nearest, *_ = results = self._vouching(fit)
        reasons = [reason for result in results for reason in result.reasons[:1]][:1]
        if not self._is_settled(fit) or fit.slope_error > 2 * _SLOPE_ERROR:
            reasons.append(_OUT_OF_TIME if is_cut else _FLAT if self._is_settled(fit) else _JUMPS)
        notes = [f"A is known to {fit.error:.1%} only there, above rtol."] * (
            fit.error > 2 * self.rtol
        )
        if self.others:
            others = ", ".join(f"{number:.2g}" for number in self.others)
            said = f"There is more than one root: another lies near {others}. Choose with within=."
            is_mirror = all(number * self.line.start < 0 for number in self.others)
            (notes if is_mirror and fit.root * self.line.start > 0 else reasons).insert(0, said)
        return replace(
            found,
            value=fit.root,
            stderr=fit.error / abs(fit.slope) * math.hypot(1, fit.slope_error),
            slope=fit.slope * (1 if estimates.target else estimates.unit),
            others=tuple(self.others),
            reliable=not reasons,
            reasons=tuple(reasons),
            notes=tuple(notes),
            method=nearest.method,
            dt=nearest.dt,
            scheme=nearest.scheme,
            continuous=nearest.continuous,
        )

    def _why_none(self, found: Inversion) -> str:
        estimates, (low, high) = self.estimates, found.searched
        refusals = [
            f" At {n:.3g} there is no estimate: {why}" for n, why in estimates.refusals.items()
        ]
        if brackets := self.line.brackets(self.points):
            ends = f"{brackets[0][0].number:.6g} and {brackets[0][1].number:.6g}"
            return f"A passes the target between {ends}, but was not seen to meet it. It may jump."
        known = [p for p in self.points if not math.isnan(p.gap)]
        if not known or low == high:
            return f"Too few numbers gave an estimate.{refusals[-1] if refusals else ''}"
        best = min(known, key=lambda p: abs(p.gap))
        return (
            f"There seems to be no root from {low:.3g} to {high:.3g}. A comes nearest at "
            f"{best.number:.3g}, where it is about {estimates.value(best.gap):.2g}. Check the "
            f"target, or try another start.{refusals[-1] if refusals else ''}"
        )
