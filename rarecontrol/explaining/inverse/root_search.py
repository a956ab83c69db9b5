"""Chooses the numbers at which to estimate: rough ones to aim, then sound ones around the root."""

import math
from typing import NamedTuple

from rarecontrol.explaining.inverse.estimates import Estimates
from rarecontrol.explaining.inverse.roots import Fit, Line, Point
from rarecontrol.support import budget

_MOST_ROUGH, _MOST_SOLVES, _HALVINGS = 24, 16, 6
# The tolerance of a solve on the way, the finest that it vouches for, and the gap in log A across
# which a control may serve.
_LOOSE, _BESIDE, _NEAR = 0.15, 0.05, 1.5
# A fit has a little more error than the points behind it.
_SLACK = 1.1
# The error bar of the number is as uncertain as the slope. One point aside leaves about this much,
# half of it from noise and half from the bend.
_SLOPE_ERROR = 0.17
# A point for the slope lies between these shares of the fit's span from the root.
_ASIDE, _FARTHEST = 0.12, 0.4
# Its gap is this many times its error, unless that would be less than this share of rtol.
_CLEAR, _FINEST = 12.0, 1 / 8
# Aiming takes this share of the time, and ends within this share of the fit's rise.
_AIMING_SHARE, _AIMED = 0.4, 0.25
_SIGMAS = 4.0


class _Step(NamedTuple):
    number: float
    rtol: float


class RootSearch:
    """`aim` fits the `rough` points, which only steer. The answer rests on the other `points`."""

    aim: Fit | None = None
    is_cut = True  # whether the budget ended the search for the first root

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
        self.is_cut = budget.is_over() or any(map(self.estimates.was_cut, self.points))
        if (fit := self.line.fit(self.points)) is not None and self.is_settled(fit):
            self._look_for_others(fit)

    def is_settled(self, fit: Fit) -> bool:
        return fit.miss <= _SIGMAS and fit.error <= 2 * self.reachable and self._was_met()

    def _was_met(self) -> bool:
        """A fit between two points cannot see a jump."""
        near = _SIGMAS * self.reachable
        return any(abs(p.gap) < near and p.stderr < near / 2 for p in self.points)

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
                least = 0.0 if vouched <= self.rtol else rtol
                return point._replace(stderr=max(point.stderr, least))
        return estimates.solved(number, rtol)

    def _following(self) -> _Step | None:
        """None if no more would help."""
        line, points = self.line, self.points
        if (fit := line.fit(points)) is not None:
            if fit.miss > _SIGMAS and len(points) > _MOST_SOLVES / 2:
                return None
            if fit.error > _SLACK * self.reachable or not self._was_met():
                return _Step(fit.root, self.rtol)
            return self._for_the_slope(fit) if fit.slope_error > _SLOPE_ERROR else None
        are_alike = len(points) == 1 or (
            len(points) == 2 and self.aim is not None and not points[0].differs_from(points[1])
        )
        if are_alike and all(math.isfinite(point.gap) for point in points):
            return self._from_one_place(points[-1])
        number = line.next_number(points)
        return None if number is None else _Step(number, max(_LOOSE, self.rtol))

    def _from_one_place(self, last: Point) -> _Step | None:
        """One place has no slope. The rough points lend theirs, or else its control finds it."""
        line, aim = self.line, self.aim
        if aim is not None:
            offset = last.gap - aim.slope * (last.number - aim.root)
            moved = [point._replace(gap=point.gap + offset) for point in self.rough]
            fit = line.fit(moved)
            if fit is not None and abs(last.gap) < _CLEAR * last.stderr / 2 and self._was_met():
                return self._for_the_slope(fit._replace(error=last.stderr))
            if (number := fit.root if fit else line.next_number(moved)) is not None:
                return _Step(number, self.rtol)
        agrees = any(p.number == last.number and p.side == last.side != 0 for p in self.rough)
        if agrees and self.estimates.rough_holds and not line.brackets(self.rough):
            return None  # rough estimates have been everywhere, and the nearest was confirmed
        number = line.next_number([last])
        if number is not None and self.estimates.lends:
            # log A grows about as the square of a number.
            share = min(_NEAR / (1 + abs(last.gap + line.log_target)), 1)
            return _Step(last.number + share * (number - last.number), max(_BESIDE, self.rtol))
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
                for number in line.around(fit, self.rough):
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
