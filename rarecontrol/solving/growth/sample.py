"""Populations as a sample that the driver can grow: longer, larger, or on finer chains."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from rarecontrol.controls.base import Control
from rarecontrol.problems.findings.stability import Points, instability
from rarecontrol.problems.findings.step_size import StepSize
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.cloning import RUNS_AWAY, Cloning, Populations
from rarecontrol.sampling.noise import Noise, widening
from rarecontrol.sampling.result import TimeStepError
from rarecontrol.sampling.sampler import path_work
from rarecontrol.solving.driver import Sample
from rarecontrol.solving.growth.reading import MOST_DRIFT, Reading, beyond_chance, has_settled
from rarecontrol.solving.growth.result import GrowthResult
from rarecontrol.solving.time_step import LARGEST_DISAGREEMENT, extrapolation
from rarecontrol.support import audit, budget, clock, progress, seeds

POPULATIONS, FEWEST_PATHS = 32, 16
# Populations that are so many times smaller test the law of the bias.
_SMALLER, _SIGMAS = 4, 4.0
_MOST_NUMBERS, _MOST_DEPTH = 2**20, 6
_LARGEST_SKEWNESS = 0.5
# A step that is four times as long makes the weights vary so many times as much, if it is to blame.
_NOISY_STEP = 8.0
# Three chains leave an eighth of the third order, which on our own grid is about the first's error.
_THIRD_ORDER = 1 / 8
# The counted work of resampling, in steps.
_RESAMPLING = 8
# A λ within so many standard errors of 0 is wanted only to rtol of these shares of a path's noise,
# and of one over its length. Particles that have not settled need a length of one over that.
_ZERO, _OF_THE_NOISE, _OF_A_PATH = 4.0, 1 / 30, {True: 1e-4, False: 0.1}

_TOO_FEW = (
    "The populations are too small for weights that vary so much, and their bias may be far larger "
    "than it seems. Use a better control, or more paths."
)
_FEW_EVENTS = (
    "A handful of events decides the error bar, so it is itself uncertain. Use a better control, "
    "or more paths."
)
_NO_ORDER = (
    "The time step's error is unknown: halving the step does not shrink it as the scheme's order "
    "would. Give a smaller dt."
)


class _Limit(NamedTuple):
    """λ/ε of the first chain or of the SDE. Of its error, the parts that a longer run leaves."""

    value: float
    stderr: float
    by_size: float
    by_step: float
    average: float
    average_stderr: float
    time_step: TimeStepError | None = None


class Growth(Sample):
    """Runs of equal length: on the control's chain, with smaller populations, and for the `limit`
    dt → 0 on two finer chains. All are independent, since resampling would part coupled ones.

    Args:
        size: of a population, to begin with.
        paths: of each particle, at least.
    """

    def __init__(
        self,
        control: Control,
        size: int,
        paths: int,
        seed: int,
        limit: bool = False,
        rtol: float = math.inf,
        compile: bool | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.control, self.problem = control, cast(GrowthRate, control.problem)
        self.size, self.paths, self.seed = min(size, largest_size(self.problem)), paths, seed
        self.limit, self.rtol, self.compile, self.dtype = limit, rtol, compile, dtype
        self.depth = self.batches = 0
        self.on_first_grid = math.nan, math.inf
        self.earlier: GrowthResult | None = None  # from before the last restart
        self._restart()

    def _restart(self) -> None:
        problem, halvings = self.problem, range(self.depth, self.depth + 1 + 2 * self.limit)
        grids = [problem.on_grid(problem.dt / 2**j, problem.scheme) for j in halvings]
        work = path_work(self.control, POPULATIONS * self.size * self.paths)
        first, *finer = (
            Cloning(self.control.on(grid), self.compile, work, self.dtype) for grid in grids
        )
        self.cloners, self.seconds = [first, first, *finer], 0.0
        self.sizes = [self.size, self.size // _SMALLER, *[self.size] * len(finer)]
        self.runs: list[Populations] = []
        self.readings: list[Reading] = []

    @property
    def count(self) -> int:
        return POPULATIONS * self.size * self.runs[0].paths if self.runs else 0

    @property
    def path_work(self) -> float:
        each = (c.kernel.step_work * (c.problem.steps + _RESAMPLING) for c in self.cloners)
        return sum(work * size for work, size in zip(each, self.sizes, strict=True)) / self.size

    @property
    def has_run_away(self) -> bool:
        return any(run.has_run_away for run in self.runs)

    def draw(self, paths: int) -> None:
        more, runs, seconds = math.ceil(paths / POPULATIONS / self.size), [], []
        with progress.drawing("particles", paths):
            for number, (cloner, size) in enumerate(zip(self.cloners, self.sizes, strict=True)):
                noise = Noise(
                    cloner.problem, seeds.derive(self.seed, self.batches), number, self.dtype
                )
                run = self.runs[number] if self.runs else cloner.begin(POPULATIONS, size, noise)
                watch = clock.Stopwatch()
                runs.append(cloner.advance(run, more, noise))
                seconds.append(watch.seconds)
            progress.advance(paths)
        self.runs, self.batches, self.seconds = runs, self.batches + 1, self.seconds + seconds[0]
        if runs[0].paths >= FEWEST_PATHS and not self.has_run_away:
            # One chain's lineages tell how soon all forget.
            memory = next((run.memory for run in runs if has_settled(run)), None)
            pairs = zip(runs, self.cloners, strict=True)
            self.readings = [
                Reading.of(replace(run, memory=memory), c.problem.path_time) for run, c in pairs
            ]
            if not self.depth:
                first = self.readings[0]
                self.on_first_grid = first.value, math.hypot(first.stderr, self._excess)

    def tolerance(self, rtol: float) -> float:
        found = self._limit
        wanted = self.problem.tolerance(rtol, found.value)
        if abs(found.value) > _ZERO * found.stderr:
            return wanted
        is_settled = any(map(has_settled, self.runs))
        least = max(
            _OF_THE_NOISE * self.path_noise, _OF_A_PATH[is_settled] / self.problem.path_time
        )
        return max(wanted, rtol * least)

    @property
    def path_noise(self) -> float:
        return self.readings[0].noise * math.sqrt(self.count)

    def shortfall(self) -> float:
        if self.has_run_away:
            return 0.0
        if not self.readings or self.runs[0].paths < self.paths:
            return math.sqrt(self.paths / self.runs[0].paths)
        if self._next_size() > self.size or self._needs_halving():
            return 0.0
        found, tolerance = self._limit, self.tolerance(self.rtol)
        is_stuck = math.hypot(found.by_size, found.by_step) > 0.9 * tolerance
        return found.stderr / max(tolerance, is_stuck * 1.2 * math.hypot(*found[2:4]))

    def is_doubted(self) -> bool:
        deepens = self.readings and (self._next_size() > self.size or self._needs_halving())
        return self._doubts() == [_FEW_EVENTS] and not deepens

    def deepen(self) -> bool:
        if not self.readings or self.has_run_away:
            return False
        size, halves = self._next_size(), self._needs_halving()
        if size == self.size and not halves:
            return False
        self.earlier = self.result()
        self.size, self.depth = size, self.depth + halves
        self._restart()
        return True

    def wanted_size(self, rtol: float) -> float:
        """At which the bias obeys its law, and is a third of the tolerance."""
        drift = max(reading.drift for reading in self._full_sized)
        by_bias = 3 * self._limit.by_size / self.tolerance(rtol)
        return self.size * max(2 * drift / MOST_DRIFT, by_bias, _SMALLER * self._breaks_the_law)

    def _next_size(self) -> int:
        if not self._is_too_small or self._has_noisy_step:
            return self.size
        wanted = min(self.wanted_size(self.rtol), 16 * self.size)
        return min(math.ceil(wanted), largest_size(self.problem))

    @property
    def _is_too_small(self) -> bool:
        """A run that was given no tolerance keeps its size, and its chains."""
        return self.rtol < math.inf and self.wanted_size(self.rtol) > 2 * self.size

    @property
    def _can_halve(self) -> bool:
        return self.limit and self.depth < _MOST_DEPTH and self.rtol < math.inf

    @property
    def _has_noisy_step(self) -> bool:
        """Whether the weights vary for the step's sake, so that halving it is the cheaper cure."""
        return self._can_halve and self.readings[0].bias > _NOISY_STEP * self.readings[-1].bias

    def _needs_halving(self) -> bool:
        if not self._can_halve:
            return False
        found = self._limit
        assert found.time_step is not None
        if self._is_too_small and self._has_noisy_step:
            return True
        return not found.time_step.asymptotic or 2 * found.by_step > self.tolerance(self.rtol)

    @property
    def _full_sized(self) -> list[Reading]:
        return [self.readings[0], *self.readings[2:]]

    @property
    def _excess(self) -> float:
        """How far the smaller populations fall short, beyond their own bias and beyond chance."""
        full, smaller = self.readings[:2]
        noise = math.hypot(full.noise, smaller.noise, smaller.unseen, smaller.transient)
        return beyond_chance(max(full.value - smaller.value, 0.0), noise)

    @property
    def _breaks_the_law(self) -> bool:
        full, smaller = self.readings[:2]
        return full.value - smaller.value > _SIGMAS * math.hypot(full.stderr, smaller.stderr)

    @property
    def _limit(self) -> _Limit:
        chains = self._full_sized
        values, noises, biases, transients, unseen, _, _, averages, spreads = np.array(chains).T

        def mean(contrast: np.ndarray) -> float:
            return float(contrast @ values)

        def noise(contrast: np.ndarray) -> float:
            return float(np.linalg.norm(contrast * np.hypot(noises, unseen)))

        levels = np.eye(len(chains))
        limit, left, proven, step = levels[0], 0.0, False, None
        if self.limit:
            lever = StepSize(self.problem).lever
            limit, disagreement, left = extrapolation(
                levels[0], levels[1], levels[2], lever, mean, noise
            )
            beyond = abs(mean(disagreement)) - 3 * noise(disagreement) - float(transients.max())
            left = math.sqrt(max(left**2 - noise(disagreement) ** 2, 0.0))
            proven, error = beyond > 0, mean(levels[0] - limit)
            in_order = beyond <= LARGEST_DISAGREEMENT * abs(error) + 1e-4 * abs(mean(limit))
            if self.problem.errs_at_first_order and lever < 1:
                # Both orders are taken out. They can cancel, and so hide the third from the test.
                third = _THIRD_ORDER * abs(error) / 2**self.depth
                limit, left = limit + disagreement, math.hypot(left / 2, third)
                proven |= abs(error) > 3 * noise(levels[0] - limit) and third > left / 2
        by_size = math.hypot(float(biases.max()), self._excess)
        value = mean(limit)
        stderr = math.hypot(noise(limit), by_size, float(transients.max()), left / 2)
        if self.limit:
            gap = levels[0] - limit
            step = TimeStepError(mean(gap), math.hypot(noise(gap), left / 2), value, stderr)
            step = step if in_order else TimeStepError.unknown(_NO_ORDER, error)
        average = float(limit @ averages), float(np.linalg.norm(limit * spreads))
        return _Limit(value, stderr, by_size, proven * left / 2, *average, step)

    def _doubts(self) -> list[str]:
        if self.has_run_away or not self.readings:
            return [RUNS_AWAY]
        chains, found = self._full_sized, self._limit
        if self._breaks_the_law or max(reading.drift for reading in chains) > MOST_DRIFT:
            return [_TOO_FEW]
        if self.problem.continuous and found.time_step and not found.time_step.asymptotic:
            return [_NO_ORDER]
        skewed = (abs(each.skewness) * each.noise / found.stderr for each in chains)
        return [_FEW_EVENTS] * (max(skewed) > _LARGEST_SKEWNESS)

    def result(self) -> GrowthResult:
        """Of the SDE if the problem stands for that and the `limit` was asked for."""
        cloner, problem = self.cloners[0], self.cloners[0].problem
        about: dict[str, Any] = {
            "dt": problem.dt,
            "scheme": problem.scheme,
            "mean_path_length": problem.path_time,
        }
        about |= {"paths": self.count, "seconds": self.seconds, "population": self.size}
        way = cloner.kernel.way
        about |= {"ran_in": way.name, "obstacle": way.obstacle, "dropped": audit.dropped()}
        if self.has_run_away:
            return GrowthResult.blank(problem, **about, reasons=(RUNS_AWAY,), cut_short=False)
        if not self.readings:
            return self.earlier or GrowthResult.blank(problem, **about)
        x = self.runs[0].state[0]
        with budget.untimed():
            points = Points(torch.ones_like(x[:, 0], dtype=torch.long), x)
            unstable = instability(problem, points, FEWEST_PATHS * problem.steps)
        reasons, first = (unstable,) if unstable else tuple(self._doubts()), self.readings[0]
        found, continuous = self._limit, self.limit and problem.continuous
        value, stderr, _, _, average, average_stderr, _ = found
        if not continuous:
            value, stderr = self.on_first_grid
            average, average_stderr = first.average, first.average_noise
        spread = self.path_noise * problem.path_time
        rel_error = self.path_noise / abs(value) if value else math.inf
        return GrowthResult(
            **about,
            log_value=value,
            log_stderr=stderr,
            rel_error=rel_error,
            reliable=not reasons,
            reasons=reasons,
            notes=(),
            eps=problem.eps,
            effective_paths=self.count / (1 + spread**2),
            pareto_shape=math.nan,
            log_rho_stderr=math.log1p(rel_error**2) * math.sqrt(2 / (POPULATIONS - 1)),
            cut_off=0,
            time_step=found.time_step,
            continuous=continuous,
            stable=not unstable,
            average=average,
            average_stderr=average_stderr,
            population_bias=problem.eps * first.bias,
            on_first_grid=self.on_first_grid,
        )


def largest_size(problem: GrowthRate) -> int:
    return max(
        _MOST_NUMBERS * min(widening(problem), 16) // POPULATIONS // problem.sde.dimension, 32
    )
