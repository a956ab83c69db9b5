"""The error that the time step leaves, from coupled chains at dt, dt/2, dt/4 and finer.

The three finest give two extrapolations to dt = 0. The finer is the answer. Their difference
tests the scheme's order, and bounds what extrapolation leaves.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarecontrol.controls.base import Control
from rarecontrol.errors import BlowUpError
from rarecontrol.problems.findings.stability import Points
from rarecontrol.problems.findings.step_size import (
    StepSize,
)
from rarecontrol.sampling.coupled import Coupled, OnFinerChain, coupled_chunk, draw_coupled
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.solving.driver import Sample, drive
from rarecontrol.solving.verdict import UNSEEN_OUTLIERS, doubts
from rarecontrol.support import budget, seeds

_FEWEST_EFFECTIVE_PATHS = 30
_MOST_DEPTH = 7
# Errors that do not shrink with dt put this share of the correction between the extrapolations.
LARGEST_DISAGREEMENT = 0.3
_NEGLIGIBLE = 0.01
# Chains that are starved of paths get up to this many times the first batch.
_MOST_GROWTH = 8


class _Reading(NamedTuple):
    found: TimeStepError
    bias: float = 0.0  # the part of the error bar that more paths would not remove
    starved: bool = False  # whether it failed for want of paths


def extrapolation(
    coarse: np.ndarray,
    middle: np.ndarray,
    fine: np.ndarray,
    lever: float,
    mean: Callable[[np.ndarray], float],
    noise: Callable[[np.ndarray], float],
) -> tuple[np.ndarray, np.ndarray, float]:
    """As contrasts of three chains: the finer extrapolation, and its gap to the coarser. Then the
    error that may be left."""
    limit = fine + lever * (fine - middle)
    disagreement = limit - (middle + lever * (middle - coarse))
    left = abs(mean(disagreement))
    if abs(mean(fine - middle)) > 3 * noise(fine - middle):
        # The slower the gaps shrink, the more is left of them.
        left /= min(max(mean(middle - coarse) / mean(fine - middle) - 1, 0.25), 1.0)
    return limit, disagreement, left


class CoupledChains(Sample):
    """Level j is the chain at dt/2^j. It runs level 0, and three from `depth` on.

    `reasons` are what the weights of the finest chain hold against their error bar.
    """

    def __init__(self, control: Control, result: Result, visited: Points, seed: int) -> None:
        self.control, self.result, self.visited, self.seed = control, result, visited, seed
        self.depth = self.batches = 0
        self.sums, self.samplers, self.reasons = Coupled(), list[Sampler](), list[str]()
        self.reading = _Reading(TimeStepError.unknown("the time budget ended"))
        self.long_enough = result.paths

    def measure(
        self,
        first: int,
        allowance: float = math.inf,
        missing: Callable[[TimeStepError], float] = lambda found: 0.0,
        judged: bool = False,
    ) -> TimeStepError:
        """Draw `first` paths, then more or finer ones until what is `missing`, the ratio of an
        error bar to the one wanted, is at most 1. Doubts extend a run that will be `judged`."""
        self.first, self.missing, self.judged = first, missing, judged
        with budget.finishing() as set_up:
            self._restart()
        try:
            label = "the time step's error"
            if not set_up.cut:
                drive(self, first, label, allowance=allowance)
        except BlowUpError:
            return TimeStepError.unknown("paths of the finer chains blew up")
        return self.reading.found

    @property
    def count(self) -> int:
        return self.sums.count

    @property
    def path_work(self) -> float:
        return sum(each.path_work(self.result.mean_path_length) for each in self.samplers)

    def draw(self, paths: int) -> None:
        seed = seeds.derive(self.seed, "time step", self.batches)
        self.sums += draw_coupled(self.samplers, paths, seed)
        self.batches, self.reading = self.batches + 1, self._read()
        if self.judged:
            self.reasons = doubts(self.control, self.sums.weights[len(self.levels) - 1])
        # A chance disagreement overstates what is missing, so look again after each doubling.
        self.fastest_growth = min(
            max(1 + coupled_chunk(self.control) / self.count, 2), _MOST_GROWTH
        )

    def shortfall(self) -> float:
        if self.reading.starved:
            return math.inf if self.count <= _MOST_GROWTH * self.first else 0.0
        return 0.0 if self._is_too_coarse() else self.missing(self.reading.found)

    def is_doubted(self) -> bool:
        return bool(self.reasons) and self.reading.found.asymptotic and not self._is_too_coarse()

    def deepen(self) -> bool:
        if self.reading.starved or not self._is_too_coarse() or self.depth == _MOST_DEPTH:
            return False
        self.depth += 1
        self._restart()
        return True

    def _is_too_coarse(self) -> bool:
        """Whether the bias alone is half of the error bar wanted."""
        found, bias, _ = self.reading
        if not found.asymptotic:
            return True
        return (missing := self.missing(found)) > 1 and 2 * bias * missing > found.stderr

    def _restart(self) -> None:
        problem = self.control.problem
        self.levels = sorted({0, self.depth, self.depth + 1, self.depth + 2})
        chains = [OnFinerChain(self.control, j) if j else self.control for j in self.levels]
        finest = problem.with_dt(problem.dt / 2 ** self.levels[-1]).stepper
        k, x = self.visited
        rival = finest.rival(problem.sde, problem.stepper.time(k, x), problem.position(k, x))
        if rival is not None:
            chains.append(OnFinerChain(self.control, self.levels[-1], rival))
        self.samplers, self.sums = list(map(Sampler, chains)), Coupled()

    def _read(self) -> _Reading:
        sums, result = self.sums, self.result
        if any(weights.cut_off for weights in sums.weights):
            return _Reading(TimeStepError.unknown("paths were cut off"), starved=True)
        effective = min(w.count / (1 + w.count * w.log_stderr**2) for w in sums.weights)
        if any(weights.sign != result.sign for weights in sums.weights):
            return _Reading(TimeStepError.unknown("the finer chains change its sign"), starved=True)
        if effective < _FEWEST_EFFECTIVE_PATHS:
            reason = "the finer chains differ so much that the control does not serve them"
            return _Reading(TimeStepError.unknown(reason), starved=True)
        logs, covariance = sums.log_means(), sums.covariance()
        if share := self.control.problem.outlier_share(sums.count, result.log_value):
            # These paths may lack the outliers of the main run, and one may part the chains.
            missed = max(result.rel_error**2 / sums.count - covariance[0, 0], 0.0)
            covariance += missed + share**2 * (UNSEEN_OUTLIERS**2 + np.eye(len(logs)))
        # Chains that agreed on every path so far may still differ on one.
        floor = min(1 / effective**2, 1e4 / sums.count**2) * self.control.problem.is_probability

        def mean(contrast: np.ndarray) -> float:
            return float(contrast @ (logs - logs[0]))

        def noise(contrast: np.ndarray) -> float:
            return math.sqrt(max(float(contrast @ covariance @ contrast), 1e-24) + floor)

        levels = np.eye(len(logs))
        coarse, middle, fine = levels[len(self.levels) - 3 : len(self.levels)]
        lever = StepSize(self.control.problem).lever
        limit, disagreement, left = extrapolation(coarse, middle, fine, lever, mean, noise)
        # What is left counts as two standard errors, and a rival's distance as half of one.
        unseen = levels[-1] - fine
        hidden = 2 * max(abs(mean(unseen)) - noise(unseen), 0.0)
        systematic = math.hypot(0.5 * max(left, noise(disagreement)), hidden)
        proven = abs(mean(disagreement)) > 3 * noise(disagreement)

        error = -mean(limit)
        stderr = math.hypot(noise(limit - levels[0]), systematic)
        excess = abs(mean(disagreement)) - 3 * noise(disagreement)
        if excess > max(LARGEST_DISAGREEMENT * abs(mean(limit - coarse)), _NEGLIGIBLE):
            reason = "halving the step does not shrink the error as the scheme's order would"
            return _Reading(TimeStepError.unknown(reason, error))
        # The main run and level 0 estimate one number, so their gap corrects the limit.
        both = max(covariance[0, 0], 0.0) + result.log_stderr**2
        link = float(limit @ covariance[0])
        log_value = float(logs[0] - error + link / both * (result.log_value - logs[0]))
        variance = max(noise(limit) ** 2 - link**2 / both, 0.0)
        found = TimeStepError(error, stderr, log_value, math.hypot(variance**0.5, systematic))
        return _Reading(found, bias=math.hypot(0.5 * left * proven, hidden))
