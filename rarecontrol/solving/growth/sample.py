"""Populations as a sample that the driver can grow: longer, larger, or on finer chains."""

import math
from dataclasses import replace
from typing import Any, cast

import torch

from rarecontrol.controls.base import Control
from rarecontrol.problems.findings.stability import Points, instability
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.cloning import RUNS_AWAY, Cloning, Populations
from rarecontrol.sampling.noise import Noise, widening
from rarecontrol.sampling.sampler import path_work
from rarecontrol.solving.driver import Sample
from rarecontrol.solving.growth.chains import FEW_EVENTS, Chains
from rarecontrol.solving.growth.reading import MOST_DRIFT, Reading, has_settled
from rarecontrol.solving.growth.result import GrowthResult
from rarecontrol.support import audit, budget, clock, progress, seeds

POPULATIONS, FEWEST_PATHS = 32, 16
# Populations that are so many times smaller test the law of the bias.
_SMALLER = 4
_MOST_NUMBERS, _MOST_DEPTH = 2**20, 6
# The counted work of resampling, in steps.
_RESAMPLING = 8
# A λ within so many standard errors of 0 is wanted only to rtol of these shares of a path's noise,
# and of one over its length. Particles that have not settled need a length of one over that.
_ZERO, _OF_THE_NOISE, _OF_A_PATH = 4.0, 1 / 30, {True: 1e-4, False: 0.1}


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
        self.found: Chains | None = None  # until the runs are long enough to read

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
        if self.has_run_away:
            self.found = None
        elif runs[0].paths >= FEWEST_PATHS:
            # One chain's lineages tell how soon all forget.
            memory = next((run.memory for run in runs if has_settled(run)), None)
            readings = [
                Reading.of(replace(run, memory=memory), cloner.problem.path_time)
                for run, cloner in zip(runs, self.cloners, strict=True)
            ]
            self.found = Chains(self.problem, readings, self.depth)
            if not self.depth:
                self.on_first_grid = self.found.on_the_first

    def tolerance(self, rtol: float) -> float:
        assert self.found is not None
        wanted = self.problem.tolerance(rtol, self.found.value)
        if abs(self.found.value) > _ZERO * self.found.stderr:
            return wanted
        is_settled = any(map(has_settled, self.runs))
        least = max(
            _OF_THE_NOISE * self.path_noise, _OF_A_PATH[is_settled] / self.problem.path_time
        )
        return max(wanted, rtol * least)

    @property
    def path_noise(self) -> float:
        assert self.found is not None
        return self.found.first.noise * math.sqrt(self.count)

    def wanted_size(self, rtol: float) -> float:
        """At which the bias obeys its law, and is a third of the tolerance."""
        found = self.found
        assert found is not None
        by_drift, by_bias = 2 * found.drift / MOST_DRIFT, 3 * found.by_size / self.tolerance(rtol)
        return self.size * max(by_drift, by_bias, _SMALLER * found.breaks_the_law)

    def shortfall(self) -> float:
        if self.has_run_away or (self.runs[0].paths >= self.paths and self._deeper()):
            return 0.0
        if (found := self.found) is None or self.runs[0].paths < self.paths:
            return math.sqrt(self.paths / self.runs[0].paths)
        tolerance, floor = self.tolerance(self.rtol), math.hypot(found.by_size, found.by_step)
        is_stuck = floor > 0.9 * tolerance
        return found.stderr / (1.2 * floor if is_stuck else tolerance)

    def is_doubted(self) -> bool:
        return self.found is not None and self.found.doubt() == FEW_EVENTS and not self._deeper()

    def deepen(self) -> bool:
        if (deeper := self._deeper()) is None:
            return False
        self.earlier = self.result()
        self.size, self.depth = deeper
        self._restart()
        return True

    def _deeper(self) -> tuple[int, int] | None:
        """The size and the depth to begin again with, where a longer run would not do.

        A run that was given no tolerance keeps both.
        """
        if (found := self.found) is None or self.rtol == math.inf:
            return None
        size, wanted = self.size, self.wanted_size(self.rtol)
        can_halve = self.limit and self.depth < _MOST_DEPTH
        halves = not found.is_in_order or 2 * found.by_step > self.tolerance(self.rtol)
        if wanted > 2 * size and can_halve and found.has_noisy_step:
            halves = True
        elif wanted > 2 * size:
            size = min(math.ceil(min(wanted, 16 * size)), largest_size(self.problem))
        deeper = size, self.depth + (can_halve and halves)
        return None if deeper == (self.size, self.depth) else deeper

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
        if (found := self.found) is None:
            return self.earlier or GrowthResult.blank(problem, **about)
        x = self.runs[0].state[0]
        with budget.untimed():
            points = Points(torch.ones_like(x[:, 0], dtype=torch.long), x)
            unstable = instability(problem, points, FEWEST_PATHS * problem.steps)
        reasons, first = tuple(filter(None, [unstable or found.doubt()])), found.first
        value, stderr, continuous = found.value, found.stderr, self.limit and problem.continuous
        average, average_stderr = found.average, found.average_stderr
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
