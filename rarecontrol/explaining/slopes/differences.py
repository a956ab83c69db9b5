"""Central differences of log A: on shared paths where weights serve, else from runs apart."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarecontrol.controls.base import Control
from rarecontrol.controls.lent import Lent
from rarecontrol.errors import BlowUpError
from rarecontrol.explaining.contrasts import Contrasts
from rarecontrol.explaining.slopes.variants import Variants
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.support import ranks, seeds

# log A should change by about this to each side. With less, few paths tell the sides apart. With
# more, the control no longer suits them.
SWING = 0.25
_FIRST_PATHS, _MOST_RETUNINGS, _MOST_SHORTENING = 1024, 4, 20
# A parameter that moves log A by less than this is measured as if it did so.
_WEAK = 0.05
_FIRST, _SECOND = [-0.5, 0.5, 0.0], [1.0, 1.0, -2.0]  # over the sides −, + and 0
# Runs apart begin at the first tolerance, and are never asked for more than the second.
_ROUGH, _FINEST = 0.02, 0.005

# Given a tolerance and the seconds for it, a result for one problem.
Estimator = Callable[[float, float], Result]


class Difference(NamedTuple):
    """Half of the change of log A from −`step` to +`step`."""

    step: float
    value: float
    stderr: float
    reasons: tuple[str, ...]


def tolerance(value: float, rtol: float) -> float:
    return rtol * max(abs(value), _WEAK)


class Shared:
    """Both sides share the noise and the control, whose feedback keeps their paths together."""

    def __init__(self, control: Control, variants: Variants, rtol: float, seed: int) -> None:
        self.control, self.variants, self.rtol, self.seed = control, variants, rtol, seed
        self.centre = Sampler(control)

    def along(self, name: str, step: float, deadline: float) -> Difference:
        step, sides, bend = self._tuned(name, step)
        problem, seed = self.control.problem, seeds.derive(self.seed, name)
        run = Contrasts(self.control, sides, np.array([_FIRST[:2]]), problem.continuous, seed)
        found = run.refine(_FIRST_PATHS, lambda at: tolerance(at.value[0], self.rtol), deadline)
        # A second difference is the variance of what the step does to a path's log-weight. The
        # third cumulant, which the first difference leaves out, is of that size to the power 3/2.
        stderr = math.hypot(found.stderr[0], bend**1.5 / 6)
        reasons = [reason for side in run.doubts() for reason in side]
        return Difference(step, float(found.value[0]), stderr, tuple(reasons[:1]))

    def _tuned(self, name: str, step: float) -> tuple[float, list[Sampler], float]:
        """A step over which log A changes little enough, its sides, and the second difference."""
        for tries in reversed(range(_MOST_RETUNINGS)):
            sides, seed = [self._side(name, h) for h in (-step, step)], seeds.derive(self.seed, 0)
            matrix = np.array([_FIRST, _SECOND])
            run = Contrasts(self.control, [*sides, self.centre], matrix, False, seed)
            try:
                run.draw(_FIRST_PATHS)
                found = run.read()
                sure = np.nan_to_num(abs(found.value) - 2 * found.noise, nan=math.inf).clip(min=0)
            except BlowUpError:
                if not tries:
                    raise
                sure = np.full(2, math.inf)
            excess = max(sure[0], math.sqrt(sure[1])) / SWING
            shorter = self.variants.shortened(name, step, 1 / min(max(excess, 1), _MOST_SHORTENING))
            if excess <= 2 or not tries or shorter == step:
                break
            step = shorter
        return step, sides, float(sure[1])

    def _side(self, name: str, offset: float) -> Sampler:
        problem = self.variants.on_grid(name, offset)
        return Sampler(Lent(self.control, problem, problem.steps - self.control.problem.steps))


class Apart:
    """Particles that branch cannot share their noise, so each side has a run of its own."""

    def __init__(
        self,
        estimator: Callable[[Problem, int], Estimator],
        centre: Result,
        variants: Variants,
        rtol: float,
        seed: int,
    ) -> None:
        self.estimator, self.centre, self.variants = estimator, centre, variants
        self.rtol, self.seed = rtol, seed

    def along(self, name: str, step: float, deadline: float) -> Difference:
        started = time.monotonic()
        sides = [
            self.estimator(self.variants.at(name, h), seeds.derive(self.seed, name, number))
            for number, h in enumerate((-step, step))
        ]

        def runs(rtol: float) -> list[Result]:
            seconds = max(ranks.agree(deadline - time.monotonic()) / 2, 1.0)
            return [side(rtol, seconds) for side in sides]

        low, high = runs(_ROUGH)
        needed = math.sqrt(2) * tolerance((high.log_value - low.log_value) / 2, self.rtol)
        needed, now = max(needed, _FINEST), time.monotonic()
        in_time = ranks.agree(deadline - now - 2 * (now - started)) > 0
        if needed < max(low.log_stderr, high.log_stderr) and in_time:
            finer = runs(needed)
            low, high = finer if all(run.reliable for run in finer) else (low, high)
        first = (high.log_value - low.log_value) / 2
        noise = math.hypot(low.log_stderr, high.log_stderr)
        second = abs(high.log_value + low.log_value - 2 * self.centre.log_value)
        bend = max(second - 2 * math.hypot(noise, 2 * self.centre.log_stderr), 0)
        # For a power of the parameter, the term that the first difference leaves out is about this.
        bias = bend**2 / (4 * max(abs(first), bend)) if bend else 0.0
        reasons = (*low.reasons, *high.reasons)
        return Difference(step, first, math.hypot(noise / 2, bias), reasons[:1])
