"""The error that the time step leaves, from coupled chains at dt, dt/2, dt/4 and finer.

The three finest give two extrapolations to dt = 0. The finer is the answer. Their difference
tests the scheme's order, and bounds what extrapolation leaves.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarecontrol.controls.base import Control
from rarecontrol.errors import BlowUpError
from rarecontrol.problems.stability import Points
from rarecontrol.sampling.coupled import Coupled, OnFinerChain, coupled_chunk, draw_coupled
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.support import ranks, seeds

_FEWEST_EFFECTIVE_PATHS = 30
_MOST_DEPTH = 7
# Errors that do not shrink with dt put this share of the correction between the extrapolations.
_LARGEST_DISAGREEMENT = 0.3
_NEGLIGIBLE = 0.01
# A batch is at most this many times the paths so far, whose variance may have been a fluke.
_MOST_GROWTH = 8


@dataclass(frozen=True)
class Budget:
    """`paths` counts paths of the chain at dt; one at dt/2 counts twice."""

    paths: float = math.inf
    seconds: float = math.inf


class _Reading(NamedTuple):
    found: TimeStepError
    bias: float = 0.0  # the part of the error bar that more paths would not remove
    starved: bool = False  # whether it failed for want of paths


class Ladder:
    """Rung j is the chain at dt/2^j. It runs rung 0, and three from `depth` on."""

    def __init__(self, control: Control, result: Result, trail: Points, seed: int) -> None:
        self.control, self.result, self.trail, self.seed = control, result, trail, seed
        self.depth, self.batches, self.spent, self.seconds = 0, 0, 0.0, 0.0
        self._restart()

    def measure(
        self,
        first: int,
        budget: Budget,
        shortfall: Callable[[TimeStepError], float] = lambda found: 0.0,
    ) -> TimeStepError:
        """Draw `first` paths, then more or finer ones until `shortfall`, the ratio of an error
        bar to the one wanted, is at most 1."""
        paths = first
        while True:
            try:
                self._draw(paths)
            except BlowUpError:
                return TimeStepError.unknown("paths of the finer chains blew up")
            found, bias, starved = self._read()
            count, missing = self.sums.count, shortfall(found) if found.asymptotic else math.inf
            if missing <= 1 or (starved and count > _MOST_GROWTH * first):
                return found
            # Finer chains are needed where the bias alone is half of the error bar wanted.
            if not starved and (not found.asymptotic or 2 * bias * missing > found.stderr):
                if self.depth == _MOST_DEPTH or self._affordable(budget) < 2 * first:
                    return found
                self.depth, paths = self.depth + 1, first
                self._restart()
                continue
            paths = math.ceil(count * min(max(1.2 * missing**2 - 1, 0.5), _MOST_GROWTH))
            # A chance disagreement overstates what is missing, so look again after each doubling.
            paths = int(
                min(paths, max(count, coupled_chunk(self.control)), self._affordable(budget))
            )
            if paths < first // 2:
                return found

    def _restart(self) -> None:
        problem = self.control.problem
        self.rungs = sorted({0, self.depth, self.depth + 1, self.depth + 2})
        chains = [OnFinerChain(self.control, j) if j else self.control for j in self.rungs]
        self.width = sum(2**j for j in self.rungs)
        finest = problem.with_dt(problem.dt / 2 ** self.rungs[-1]).stepper
        k, x = self.trail
        rival = finest.rival(problem.sde, problem.stepper.time(k, x), problem.position(k, x))
        if rival is not None:
            chains.append(OnFinerChain(self.control, self.rungs[-1], rival))
            self.width += 2 ** self.rungs[-1]
        self.samplers, self.sums = list(map(Sampler, chains)), Coupled()

    def _draw(self, paths: int) -> None:
        started = time.perf_counter()
        seed = seeds.derive(self.seed, "time step", self.batches)
        self.sums += draw_coupled(self.samplers, paths, seed)
        seconds = ranks.agree(time.perf_counter() - started)
        self.batches, self.spent = self.batches + 1, self.spent + paths * self.width
        self.seconds, self.pace = self.seconds + seconds, seconds / (paths * self.width)

    def _affordable(self, budget: Budget) -> float:
        by_time = (budget.seconds - self.seconds) / self.pace
        return min(budget.paths - self.spent, by_time) / self.width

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
        # Chains that agreed on every path so far may still differ on one.
        floor = min(1 / effective**2, 1e4 / sums.count**2) * self.control.problem.is_probability

        def mean(contrast: np.ndarray) -> float:
            return float(contrast @ (logs - logs[0]))

        def noise(contrast: np.ndarray) -> float:
            return math.sqrt(max(float(contrast @ covariance @ contrast), 1e-24) + floor)

        rungs = np.eye(len(logs))
        coarse, middle, fine = rungs[len(self.rungs) - 3 : len(self.rungs)]
        gain = 2**self.control.problem.stepper.order
        limit = fine + (fine - middle) / (gain - 1)
        disagreement = limit - (middle + (middle - coarse) / (gain - 1))
        left = abs(mean(disagreement))
        if abs(mean(fine - middle)) > 3 * noise(fine - middle):
            # The slower the gaps shrink, the more is left of them.
            left /= min(max(mean(middle - coarse) / mean(fine - middle) - 1, 0.25), 1.0)
        # What is left counts as two standard errors, and a rival's distance as half of one.
        unseen = rungs[-1] - fine
        hidden = 2 * max(abs(mean(unseen)) - noise(unseen), 0.0)
        systematic = math.hypot(0.5 * max(left, noise(disagreement)), hidden)
        proven = abs(mean(disagreement)) > 3 * noise(disagreement)

        error = -mean(limit)
        stderr = math.hypot(noise(limit - rungs[0]), systematic)
        excess = abs(mean(disagreement)) - 3 * noise(disagreement)
        if excess > max(_LARGEST_DISAGREEMENT * abs(mean(limit - coarse)), _NEGLIGIBLE):
            reason = "halving the step does not shrink the error as the scheme's order would"
            return _Reading(TimeStepError.unknown(reason, error))
        # The main run and rung 0 estimate one number, so their gap corrects the limit.
        both = max(covariance[0, 0], 0.0) + result.log_stderr**2
        link = float(limit @ covariance[0])
        log_value = float(logs[0] - error + link / both * (result.log_value - logs[0]))
        variance = max(noise(limit) ** 2 - link**2 / both, 0.0)
        found = TimeStepError(error, stderr, log_value, math.hypot(variance**0.5, systematic))
        return _Reading(found, bias=math.hypot(0.5 * left * proven, hidden))
