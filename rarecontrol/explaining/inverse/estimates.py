"""The gap between a quantity and its target at one number: rough, by a solve, or by its control."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from rarecontrol.controls.base import Control
from rarecontrol.errors import RareControlError, summarize
from rarecontrol.explaining.contrasts import (
    CHAIN_SHARE,
    STEP_SHARE,
    Contrasts,
    Halvings,
    to_the_limit,
)
from rarecontrol.explaining.inverse.roots import Point
from rarecontrol.explaining.inverse.rough import holds_at_any_noise, rough_log
from rarecontrol.explaining.reuse import control_to_reuse, visited_under
from rarecontrol.explaining.slopes.variants import Variants
from rarecontrol.problems.arguments import check_shared
from rarecontrol.problems.base import Problem
from rarecontrol.problems.sources import copying
from rarecontrol.sampling.result import Result
from rarecontrol.solving.defensive import defended
from rarecontrol.solving.solve import answer
from rarecontrol.support import audit, budget, seeds

Build = Callable[[float], Problem]

# Of the time that is left, the shares of a rough estimate and of a solve.
_ROUGH_SHARE, _SOLVE_SHARE = 0.1, 0.5
# A control still serves while its `rel_error` grows by no more than this, and by this factor.
_WORSE = 2.0
_OUT_OF_TIME = "the time budget ended"


class Estimates:
    """`results` holds each solve, and `refusals` why a number has no estimate.

    The target of growth rates is λ, which has either sign and so no log.
    """

    def __init__(self, build: Build, target: float, seed: int, of_rates: bool = False) -> None:
        self.build, self.target, self.seed, self.of_rates = build, target, seed, of_rates
        self.in_logs = bool(target) and not of_rates
        self.log_target = math.log(abs(target)) if self.in_logs else 0.0
        self.unit = abs(target) or math.nan  # of a gap that is not in logs
        self.problems: dict[float, Problem] = {}
        self.results: dict[float, Result] = {}
        self.refusals: dict[float, str] = {}
        self.lender: _Lender | None = None
        self.runs = 0

    def problem(self, number: float) -> Problem:
        """The last one is kept, since `build` may change what earlier ones hold."""
        if number not in self.problems:
            audit.settle()
            with copying():
                self.problems = {number: self.build(number)}
            check_shared(self.problems[number])
        return self.problems[number]

    @property
    def lends(self) -> bool:
        """Whether the last solve's control can serve other numbers."""
        with suppress(RareControlError):
            return self.lender is not None and self.lender.parts is not None
        return False

    @property
    def rough_holds(self) -> bool:
        """Whether rough estimates can show that there is no root."""
        return all(map(holds_at_any_noise, self.problems.values()))

    def was_cut(self, point: Point) -> bool:
        result = self.results.get(point.number)
        return self.refusals.get(point.number) == _OUT_OF_TIME or bool(result and result.cut_short)

    def value(self, gap: float) -> float:
        if self.in_logs:
            return float(self.target * np.exp(min(gap, 700)))
        return self.target + gap * self.unit

    def rough(self, number: float) -> Point:
        """Without a solve, and with no verdict."""
        if not self.target or (self.target < 0 and self.in_logs):
            return Point(number, math.nan)
        return self._point(number, _ROUGH_SHARE, self._roughly)

    def solved(self, number: float, rtol: float) -> Point:
        def solve(problem: Problem) -> tuple[float, float]:
            result = self.results[number] = answer(problem, rtol, self._fresh_seed())
            if not result.paths and result.log_value != math.inf:
                raise RareControlError(_OUT_OF_TIME)
            gap, stderr = self._gap(result)
            # A mean time's verdict rests on the wells of its own problem.
            is_positive = self.in_logs and self.target > 0 and result.sign > 0
            if result.reliable and is_positive and not problem.time_rate:
                self.lender = _Lender(self.build, Point(number, gap, stderr), result, self.seed)
            return gap, stderr

        return self._point(number, _SOLVE_SHARE, solve)

    def by_the_last_control(self, number: float, rtol: float) -> Point | None:
        """None where that does not serve."""
        with suppress(RareControlError), budget.stage(share=_SOLVE_SHARE):
            if self.lender and (found := self.lender.estimate(number, rtol, self._fresh_seed())):
                return Point(number, found[0] - self.log_target, found[1])
        return None

    def _fresh_seed(self) -> int:
        self.runs += 1
        return seeds.derive(self.seed, self.runs)

    def _point(
        self, number: float, share: float, measure: Callable[[Problem], tuple[float, float]]
    ) -> Point:
        self.refusals[number] = _OUT_OF_TIME
        with budget.stage(f"at {number:.4g}", share):
            try:
                problem = self.problem(number)
            except Exception as error:
                self.refusals[number] = summarize(error)
                return Point(number, math.nan)
            try:
                point = Point(number, *map(float, measure(problem)))
            except RareControlError as error:
                self.refusals[number] = str(error)
            else:
                del self.refusals[number]
                return point
        return Point(number, math.nan)

    def _gap(self, result: Result) -> tuple[float, float]:
        if result.log_value == math.inf:
            return math.inf, 0.0
        if not self.in_logs:
            value, slope = (result.Z, result.eps) if self.of_rates else (result.value,) * 2
            stderr = abs(slope) * result.log_stderr
            if math.isnan(self.unit):
                self.unit = max(stderr * math.sqrt(result.paths), abs(value) * self.of_rates)
            return (value - self.target) / self.unit, stderr / self.unit
        if result.sign * self.target < 0:
            return -math.inf, 0.0
        return result.log_value - self.log_target, result.log_stderr

    def _roughly(self, problem: Problem) -> tuple[float, float]:
        log, noise = rough_log(problem, self.log_target, self._fresh_seed())
        if self.of_rates:
            return (problem.eps * log - self.target) / self.unit, noise
        return log - self.log_target, noise


class _Lender:
    """A solve whose control draws paths for the problems next to it.

    It vouches for them to its own error only, since a missed route may hold a part of that.
    """

    def __init__(self, build: Build, point: Point, result: Result, seed: int) -> None:
        self.build, self.point, self.result, self.seed = build, point, result, seed

    @cached_property
    def parts(self) -> tuple[Control, Variants] | None:
        result = self.result
        branches = result.method in ("splitting", "subset")
        control = control_to_reuse(result, self.seed) if branches else result.control
        if control is None or result.cancels:
            return None
        values, visited = {"number": self.point.number}, visited_under(control)
        variants = Variants(lambda number: self.build(number), values, control.problem, visited)
        return defended(control), variants

    def estimate(self, number: float, rtol: float, seed: int) -> tuple[float, float] | None:
        """log A and its error."""
        if self.parts is None:
            return None
        (control, variants), offset = self.parts, number - self.point.number
        try:
            shares = variants.can_share_paths("number", offset)
        except Exception:
            return None  # it reads the far side too, which build may refuse
        if not shares or variants.jump_rate("number", offset):
            return None
        chain, one = Halvings(variants.following(control, "number", offset)), np.eye(1)
        run, continuous = Contrasts(control, [chain[0]], one, seed), control.problem.continuous
        run.refine(lambda _: math.inf, judged=False)
        if not run.sums.weights[0].rel_error < _WORSE * (1 + self.result.rel_error):
            return None
        found = run.refine(lambda _: CHAIN_SHARE**continuous * rtol)
        if any(run.doubts()) or run.sums.weights[0].sign < 0:
            return None
        if continuous:
            found = found.plus(to_the_limit(control, [chain], one, STEP_SHARE * rtol, seed))
        log, stderr = float(found.value[0]), float(found.stderr[0])
        return (log, stderr) if math.isfinite(log + stderr) else None
