"""Central differences of log A: on shared paths where weights serve, else from runs apart."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarecontrol.controls.base import Control
from rarecontrol.errors import BlowUpError
from rarecontrol.explaining.contrasts import (
    CHAIN_SHARE,
    LOST,
    STEP_SHARE,
    Contrasts,
    Halvings,
    Reading,
    to_the_limit,
)
from rarecontrol.explaining.slopes.variants import Variants
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.result import Result
from rarecontrol.support import budget, seeds
from rarecontrol.support.clock import OutOfTime

# log A should change by about this to each side. With less, few paths tell the sides apart. With
# more, the control no longer suits them.
SWING = 0.7
_MOST_SWING = 2 * SWING
_TUNING_PATHS, _MOST_RETUNINGS, _MOST_SHORTENING = 512, 4, 20
# A parameter that moves log A by less than this, times the number of parameters, is measured as if
# it did so. Among many, the weak ones would take all the time.
_WEAK, _WEAK_AT_MOST = 0.014, 0.14
_FIRST, _SECOND = [-0.5, 0.5, 0.0], [1.0, 1.0, -2.0]  # over the sides −, + and 0
# Runs apart begin at the first tolerance, and are never asked for more than the second.
_ROUGH, _FINEST = 0.02, 0.005
# In halvings of dt; and the factor by which a step may be too long for its error to be known.
_FINEST_FOR_A_JUMP, _TOO_LONG = 4, 5
_ABRUPT = "log A changes abruptly however short the step, so it may have no slope here."

# Given a tolerance, a result for one problem.
Solver = Callable[[float], Result]


class Difference(NamedTuple):
    """Half of the change of log A from −`step` to +`step`."""

    step: float
    value: float
    stderr: float
    reasons: tuple[str, ...]


class Goal(NamedTuple):
    rtol: float
    parameters: int

    def tolerance(self, difference: float) -> float:
        return self.rtol * max(abs(difference), min(_WEAK * self.parameters, _WEAK_AT_MOST))


def _left_out(first: float, second: float) -> float:
    """By a first difference, if log A bends about as a power of the parameter does."""
    return second**2 / (4 * max(abs(first), second)) if second else 0.0


def _beyond_noise(value: float, stderr: float) -> float:
    return math.sqrt(max(value**2 - stderr**2, 0))


class Shared:
    """Both sides share the noise and the control, whose feedback keeps their paths together.

    `step_error` bounds what the chain's step does to a difference whose functions it resolves.
    """

    def __init__(
        self, control: Control, variants: Variants, goal: Goal, step_error: float, seed: int
    ) -> None:
        self.control, self.variants, self.goal, self.seed = control, variants, goal, seed
        self.centre, self.step_error = Halvings(control), step_error

    def along(self, name: str, step: float) -> Difference:
        control, seed, problem = self.control, seeds.derive(self.seed, name), self.control.problem
        tuned, (low, high), trial = self._tuned(name, step, seed)
        excess, bend = self._excess(trial.read())
        continuous = problem.continuous
        # Extrapolation cannot tell where in a step a jump lies. A much finer chain can.
        blur, depth = self.variants.jump_rate(name, tuned) * problem.dt, 0
        while continuous and blur > STEP_SHARE * self.goal.rtol and depth < _FINEST_FOR_A_JUMP:
            blur, depth = blur / 2, depth + 1
        share, until = (CHAIN_SHARE, 0.5) if continuous else (1, 1)
        run = Contrasts(control, [low[depth], high[depth]], np.array([_FIRST[:2]]), seed)
        if not depth:
            run.take_over(trial)
        found = run.refine(lambda so_far: share * self.goal.tolerance(so_far.value[0]), until)
        bound = self.step_error * tuned / step / 2**depth if continuous else 0.0
        if continuous and np.isfinite(found.value[0]):
            wanted = STEP_SHARE * self.goal.tolerance(max(abs(found.value[0]), SWING / 2))
            with budget.untimed():
                resolved = depth or self.variants.comparison.is_resolved(
                    self.variants.at(name, tuned)
                )
            if bound / 2 > wanted or not resolved:
                # The correction is small, so one side suffices.
                pair, one_side, bound = [self.centre, high], np.array([[-1, 1]]), 0.0
                rest = to_the_limit(control, pair, one_side, wanted, seed, depth)
                found = found.plus(rest)
        value = float(found.value[0])
        reasons = [reason for side in run.doubts() for reason in side]
        reasons += [_ABRUPT] * (excess > _TOO_LONG) + [LOST] * (
            not math.isfinite(value + found.stderr[0])
        )
        stderr = math.hypot(found.stderr[0], _left_out(value, bend), bound / 2, blur * value)
        return Difference(tuned, value, stderr, tuple(reasons[:1]))

    def _tuned(self, name: str, step: float, seed: int) -> tuple[float, list[Halvings], Contrasts]:
        """A step over which log A changes little enough, its sides, and their trial run."""
        for tries in reversed(range(_MOST_RETUNINGS)):
            sides = [
                Halvings(self.variants.following(self.control, name, h)) for h in (-step, step)
            ]
            chains = [each[0] for each in (*sides, self.centre)]
            run = Contrasts(self.control, chains, np.array([_FIRST, _SECOND]), seed)
            try:
                run.draw(_TUNING_PATHS)
                if (excess := self._excess(run.read())[0]) <= 1:
                    excess = self._excess(run.refine(self._showing_the_bend, 0.5, False))[0]
            except BlowUpError:
                if not tries:
                    raise
                excess = math.inf
            shorter = self.variants.shortened(name, step, 1 / min(2 * excess, _MOST_SHORTENING))
            if excess <= 1 or not tries or shorter == step:
                break
            step = shorter
        return step, sides, run

    def _showing_the_bend(self, found: Reading) -> np.ndarray:
        """Tolerances under which noise cannot hide a second difference that matters."""
        first = abs(found.value[0])
        allowed = self.goal.tolerance(first)
        return np.array([math.inf, max(math.sqrt(first * allowed), 4 * allowed)])

    def _excess(self, found: Reading) -> tuple[float, float]:
        """The factor by which the step is too long, and the second difference."""
        if not np.isfinite(found.value).all():
            return math.inf, 0.0
        first, bend = abs(found.value[0]), _beyond_noise(found.value[1], found.stderr[1])
        bias = _left_out(first, found.least[1]) / (self.goal.tolerance(first) / 2)
        return max(float(found.least[0]) / _MOST_SWING, math.sqrt(bias), 0.5), bend


class Apart:
    """Particles that branch cannot share their noise, so each side has a run of its own."""

    def __init__(
        self,
        estimator: Callable[[Problem, int], Solver],
        centre: Result,
        variants: Variants,
        goal: Goal,
        seed: int,
    ) -> None:
        self.estimator, self.centre, self.variants = estimator, centre, variants
        self.goal, self.seed = goal, seed

    def along(self, name: str, step: float) -> Difference:
        sides = [
            self.estimator(self.variants.at(name, h), seeds.derive(self.seed, name, number))
            for number, h in enumerate((-step, step))
        ]

        def runs(rtol: float) -> list[Result]:
            with budget.stage(share=0.5) as stage:
                low = sides[0](rtol)
            if stage.cut:
                raise OutOfTime
            return [low, sides[1](rtol)]

        low, high = runs(_ROUGH)
        needed = math.sqrt(2) * self.goal.tolerance((high.log_value - low.log_value) / 2)
        if max(needed, _FINEST) < max(low.log_stderr, high.log_stderr) and not budget.is_over():
            with budget.stage():
                finer = runs(max(needed, _FINEST))
                low, high = finer if all(run.reliable for run in finer) else (low, high)
        first = (high.log_value - low.log_value) / 2
        noise = math.hypot(low.log_stderr, high.log_stderr)
        second = high.log_value + low.log_value - 2 * self.centre.log_value
        bend = _beyond_noise(second, math.hypot(noise, 2 * self.centre.log_stderr))
        reasons = (*low.reasons, *high.reasons)
        with budget.untimed():
            blur = self.variants.jump_rate(name, step) * max(run.dt or 0 for run in (low, high))
        stderr = math.hypot(noise / 2, _left_out(first, bend), blur * first)
        return Difference(step, first, stderr, reasons[:1])
