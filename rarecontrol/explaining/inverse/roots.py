"""Finds where a dear and noisy function of one number is 0: first a bracket, then a local fit."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

# Numbers are spaced by their logs down to this share of the start, and evenly through 0.
_LINEAR_SHARE = 1 / 16
# On that scale: the first step, one that a secant may always take, the farthest reach, and how
# near a refused number is approached.
_FIRST_STEP, _LONG_STEP, _REACH, _NEAREST = 0.35, 1.2, 16.0, 0.2
_TOWARDS_ZERO, _MOST_AT_AN_EXTREME = 8.0, 4
_SIGMAS, _ITERATIONS, _CONVERGED = 3.0, 12, 0.02
# Neighbours share the error of their time step, so a fit keeps this share of the least one.
_COMMON = 0.75
# Other roots are looked for at these multiples of the first.
_AROUND = (6.0, 0.1, -6.0)


class Point(NamedTuple):
    """`gap` is log A less the target's. It is NaN where the number was refused."""

    number: float
    gap: float
    stderr: float = 0.0

    @property
    def side(self) -> int:
        """0 where noise could hide it."""
        is_clear = math.isinf(self.gap) or abs(self.gap) > _SIGMAS * self.stderr
        return int(math.copysign(1, self.gap)) if is_clear else 0

    def differs_from(self, other: "Point") -> bool:
        if math.isinf(self.gap) or math.isinf(other.gap):
            return self.gap != other.gap
        return abs(self.gap - other.gap) > _SIGMAS * math.hypot(self.stderr, other.stderr)


class Fit(NamedTuple):
    """Around a root.

    Attributes:
        error: that of the gap there.
        slope_error: as a share of the slope.
        span: the distance over which the slope may change by its own size.
        miss: of the point that fits worst, in standard errors.
    """

    root: float
    slope: float
    error: float
    slope_error: float
    span: float
    miss: float

    @property
    def rise(self) -> float:
        """Of the gap, over the span."""
        return abs(self.slope) * self.span


class Line:
    """The numbers `within` two limits, for a search from `start`.

    `depth` is about the change in log A over which its slope doubles. For a rare event, −log A.
    Within `shallow` of 0, log A follows no power of the number.
    """

    def __init__(
        self,
        start: float,
        within: tuple[float, float],
        log_target: float,
        depth: float,
        shallow: float = 1.0,
    ) -> None:
        self.start, self.within, self.log_target, self.depth = start, within, log_target, depth
        self.unit, self.shallow = _LINEAR_SHARE * (abs(start) or 4.0), shallow

    def place(self, number: float) -> float:
        return math.asinh(number / self.unit)

    def number(self, place: float) -> float:
        return self.allowed(self.unit * math.sinh(place))

    def allowed(self, number: float) -> float:
        return min(max(float(number), self.within[0]), self.within[1])

    def height(self, point: Point) -> float:
        """log A grows as a power of most numbers, so this is about linear in their place."""
        target = self.log_target / self.shallow
        return math.asinh(point.gap / self.shallow + target) - math.asinh(target)

    def brackets(self, points: Sequence[Point]) -> list[tuple[Point, Point]]:
        """Neighbours that clearly lie on both sides of the target, nearest to the start first."""
        pairs = [
            (a, b) for a, b in pairwise(sorted(p for p in points if p.side)) if a.side != b.side
        ]
        home = self.place(self.start)
        return sorted(pairs, key=lambda pair: min(abs(self.place(p.number) - home) for p in pair))

    def next_number(self, points: Sequence[Point]) -> float | None:
        """On the way to a root. None once there is nowhere left to look."""
        if brackets := self.brackets(points):
            return self.between(*brackets[0], points)
        known = sorted(p for p in points if not math.isnan(p.gap))
        if len(known) < 2:
            return next(filter(None, (self._beyond(points, known, way) for way in (1, -1))), None)
        best = min(known, key=lambda p: abs(p.gap))
        home = self.place(self.start)
        ends = sorted(
            [(known[0], -1), (known[-1], 1)], key=lambda e: abs(self.place(e[0].number) - home)
        )
        for end, way in ends:
            if (
                not end.differs_from(best)
                and (number := self._beyond(points, known, way)) is not None
            ):
                return number
        if known[0].differs_from(best) and known[-1].differs_from(best):
            return self._at_the_extreme(known, best)
        return None

    def between(self, low: Point, high: Point, points: Sequence[Point]) -> float | None:
        """By a secant, or by halving where the last of the `points` gained little."""
        inside = [p for p in points if low.number <= p.number <= high.number]
        if any(math.isnan(p.gap) for p in inside):
            return None
        gaps = [abs(p.gap) for p in points if not math.isnan(p.gap)]
        stalls = len(gaps) > 3 and min(gaps[-2:]) > min(gaps[:-2]) / 2
        if stalls or math.isinf(low.gap) or math.isinf(high.gap):
            return self._halved(low.number, high.number)
        share = self.height(low) / (self.height(low) - self.height(high))
        first, last = self.place(low.number), self.place(high.number)
        return self.number(first + share * (last - first))

    def around(self, fit: Fit, points: Sequence[Point]) -> list[float]:
        """Numbers at which another root would show, where none of the `points` is yet."""
        size = math.copysign(max(abs(fit.root), 2 * fit.span), fit.root)
        tried = [self.place(point.number) for point in points]
        numbers = dict.fromkeys(self.number(self.place(factor * size)) for factor in _AROUND)
        return [n for n in numbers if min(abs(self.place(n) - t) for t in tried) > 2 * _FIRST_STEP]

    def fit(self, points: Sequence[Point]) -> Fit | None:
        """A parabola, through points that count for less the farther they are from its root.

        Until the points tell, it bends as a power of the number would, give or take a change of
        the slope by its own size over half of the number, or half of the depth. None until a root
        lies near a point, with no infinite gap on the way, and has a clear slope.
        """
        known = sorted(
            (p for p in points if math.isfinite(p.gap + p.stderr)), key=lambda p: abs(p.gap)
        )
        pairs = ((near, far) for j, far in enumerate(known) for near in known[:j])
        apart = ((a, b) for a, b in pairs if a.number != b.number and a.differs_from(b))
        if (pair := next(apart, None)) is None:
            return None
        numbers, gaps, stderrs = np.array(known).T
        root, slope = (
            known[0].number,
            (pair[1].gap - pair[0].gap) / (pair[1].number - pair[0].number),
        )
        for _ in range(_ITERATIONS):
            if not slope or not math.isfinite(slope):
                return None
            # A root at 0 has no size of its own.
            size = max(abs(root), min(abs(self.start) / 4 or self.unit, 1 / abs(slope)))
            span = min(size, self.depth / abs(slope)) / 2
            away, rise = (numbers - root) / span, abs(slope) * span
            noise = np.hypot(stderrs, rise * abs(away) ** 3 / 4).clip(min=1e-13 * rise)
            rows = np.vstack([away[:, None] ** np.arange(3) / noise[:, None], [0, 0, 2 / rise]])
            inverse = np.linalg.pinv(rows, rcond=0)
            bend = slope * self.log_target / self.depth**2 - root / size**2
            bend *= math.copysign(span, slope) * bool(self.log_target)
            terms = inverse @ np.append(gaps / noise, bend)
            errors = np.linalg.norm(inverse, axis=1)
            if not errors[1] < abs(terms[1]):
                return None
            slope = float(terms[1]) / span
            root -= float(np.clip(terms[0] / terms[1], -1, 1)) * span
        miss = float(abs(rows[:-1] @ terms - gaps / noise).max())
        error = max(math.hypot(errors[0], terms[0]), _COMMON * float(stderrs.min()))
        fit = Fit(root, slope, error, float(errors[1] / abs(terms[1])), span, miss)
        low, high = sorted([known[0].number, root])
        if any(math.isinf(p.gap) and low <= p.number <= high for p in points):
            return None
        is_near = abs(numbers - root).min() < span / 2 and self.allowed(root) == root
        return fit if is_near and abs(terms[0]) < _CONVERGED * abs(terms[1]) else None

    def _beyond(self, points: Sequence[Point], known: Sequence[Point], way: int) -> float | None:
        """Past the last of the `known` points that way, by a secant or else twice as far."""
        if not known:
            return None
        end, *inner = known[::-way]
        here, step = self.place(end.number), _FIRST_STEP
        if inner:
            step = 2 * abs(here - self.place(inner[-1].number))
            fall = abs(self.height(inner[0])) - abs(self.height(end))
            if 0 < fall < math.inf:
                ahead = abs(self.height(end)) / fall * abs(here - self.place(inner[0].number))
                step = min(ahead, max(1.5 * step, _LONG_STEP))
        left = _REACH - way * (here - self.place(self.start))
        number = self.number(here + way * min(step, left))
        refused = [
            p.number for p in points if math.isnan(p.gap) and way * (p.number - end.number) > 0
        ]
        if refused:
            wall = min(refused, key=lambda n: way * n)
            if abs(self.place(wall) - here) < _NEAREST and wall * end.number > 0:
                return None
            number = min(number, self._halved(end.number, wall), key=lambda n: way * n)
        is_far = left < _NEAREST or abs(number) < 1e-12 * self.unit
        return None if is_far or number == end.number else number

    def _halved(self, one: float, other: float) -> float:
        """A number that must keep its sign, as most must, may lie at any scale."""
        if one * other > 0:
            return math.copysign(math.sqrt(one * other), one)
        return (
            one / _TOWARDS_ZERO
            if one and (not other or one * self.start > 0)
            else other / _TOWARDS_ZERO
        )

    def _at_the_extreme(self, known: Sequence[Point], best: Point) -> float | None:
        """Between points that all lie on one side, A may still reach the target."""
        j = known.index(best)
        three = known[j - 1 : j + 2]
        places = [self.place(p.number) for p in three]
        inside = sum(abs(p.gap) < min(abs(known[0].gap), abs(known[-1].gap)) for p in known)
        if inside > _MOST_AT_AN_EXTREME or places[2] - places[0] < _NEAREST:
            return None
        wider = 0 if places[1] - places[0] > places[2] - places[1] else 2
        if all(math.isfinite(p.gap) for p in three):
            bend, slope, _ = np.polyfit(
                [p.number - best.number for p in three], [p.gap for p in three], 2
            )
            vertex = best.number - slope / (2 * bend)
            if abs(self.place(vertex) - places[1]) > 0.1 * abs(places[wider] - places[1]):
                return float(vertex)
        return self.number(places[1] + 0.4 * (places[wider] - places[1]))
