"""Samples by splitting: on one chain, or on two that are extrapolated to the SDE."""

import math
from dataclasses import replace
from typing import Generic, NamedTuple, Protocol, TypeVar

from rarecontrol.controls.base import Control
from rarecontrol.controls.plain import Plain
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.stability import instability
from rarecontrol.problems.findings.step_size import (
    StepSize,
)
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.sampling.weights import Weights
from rarecontrol.sampling.work import steps_a_path
from rarecontrol.solving.coverage import check_coverage
from rarecontrol.solving.driver import Sample, drive
from rarecontrol.solving.verdict import (
    LEAST_EFFECTIVE_PATHS,
    cross_checked,
    family_doubts,
    report,
    tolerance_for,
)
from rarecontrol.splitting.families import Families, Pace, draw_families, expected_pace
from rarecontrol.splitting.learning import Learned
from rarecontrol.splitting.particles import Importance
from rarecontrol.splitting.steering import Steering
from rarecontrol.support import budget, clock, progress, seeds

# A pilot ends after this share of a full run's time, with a few of its particles left.
_PILOT_SHARE = 1 / 3
# The chain of twice the step has this share of the particles, or so many times a verdict's need.
_COARSE_SHARE, _TO_PASS, _MOST_HALVINGS = 0.5, 1.3, 3
# One step's push spreads a steered particle's weight before it can branch. So steering shortens the
# step by up to this factor, while a run has no more than this many.
_FINER_IF_STEERED, _FEW_STEPS = 3.0, 1200
# The work of branching, for each step of a particle.
_BRANCHING_WORK = 2e-7
_ONLY_A_PILOT = "Only a short pilot has run. Raise seconds."
_UNSETTLED = "The value does not settle as the time step is halved. Give a smaller dt."


class Population:
    """All the families that have been drawn on one chain."""

    result: Result

    def __init__(self, control: Control, importance: Importance, seed: int) -> None:
        self.control, self.importance, self.seed = control, importance, seed
        self.families, self.seconds, self.path_work = Families(), 0.0, 0.0

    @property
    def count(self) -> int:
        return self.families.ancestors.count

    @property
    def to_judge(self) -> Weights:
        return self.families.to_judge

    def draw(self, paths: int, pace: Pace) -> None:
        problem, watch = self.control.problem, clock.Stopwatch()
        seed = seeds.derive(self.seed, self.count) if self.count else self.seed
        drawn, visited, kernel = draw_families(self.control, self.importance, paths, seed, pace)
        families, seconds = self.families + drawn, self.seconds + watch.seconds
        weights = families.to_judge
        steps = steps_a_path(problem, weights.total_length / weights.count)
        with budget.untimed():
            unstable, step_work = instability(problem, visited, steps), kernel.step_work
        reasons = (unstable,) if unstable else tuple(family_doubts(problem, weights))
        checked = (f"the spread of {families.batches.count} independent batches",)
        result = report(problem, weights, seconds, reasons, checked, not unstable, kernel.way)
        result = replace(result, cut_off=families.ancestors.cut_off)
        stderr = max(result.log_stderr, families.log_stderr)
        self.result = replace(result, log_stderr=stderr, method="splitting", control=self.control)
        self.families, self.seconds = families, seconds
        self.path_work = steps * (step_work + _BRANCHING_WORK)

    def cross_checked(self, result: Result, recovery: float = 0.0) -> Result:
        """Steering can lose a route. Resampling finds it again only if its weights are within
        exp(`recovery`) of the largest that so many paths could show."""
        weights, control = self.families.ancestors, self.control
        reach = weights.log_mean + math.log(weights.count) + recovery
        return cross_checked(result, lambda: check_coverage(control, weights, reach))


class Splitter(NamedTuple):
    """Particles branch on the learned score, or else both follow and branch on `steering`."""

    learned: Learned
    steering: Steering | None = None

    def population(self, grid: Problem, seed: int) -> Population:
        if self.steering is None:
            return Population(Plain(grid), self.learned.importance(grid), seed)
        control = self.steering.on(grid)
        return Population(control, control.importance(), seed)

    def pilot(self, problem: Problem, paths: int, seed: int) -> Population:
        """It does not wait for stragglers, so its value is a little low."""
        grid = self.grid(problem)
        steps = min(grid.steps, math.ceil(_PILOT_SHARE * self.learned.longest / grid.dt))
        population = self.population(grid.with_step_limit(steps), seed)
        population.draw(paths, self.pace(population, paths))
        if population.result.cut_off:
            population.result = replace(population.result, reasons=(_ONLY_A_PILOT,))
        return population

    def grid(self, problem: Problem) -> Problem:
        if not problem.continuous:
            return problem
        scheme = "strang" if problem.has_grid else problem.scheme or "strang"
        dt = self.learned.dt
        if self.steering is not None:
            dt = min(dt, max(dt / _FINER_IF_STEERED, self.learned.longest / _FEW_STEPS))
        return StepSize(problem).grid(dt, scheme)

    def add(self, population: Population, paths: int, compile: bool | None) -> None:
        population.draw(paths, self.pace(population, paths)._replace(compile=compile))

    def rough_work(self, grid: Problem) -> float:
        return 2 * max(self.learned.mean / grid.dt, 1) * _BRANCHING_WORK

    def is_exact(self, grid: Problem) -> bool:
        return False

    def pace(self, population: Population, paths: int) -> Pace:
        problem = population.control.problem
        return expected_pace(problem, paths, self.learned.longest, self.learned.mean)


def enough_families(rel_error: float) -> float:
    """For the coarser of two chains, too, to pass its verdict."""
    return 2 * LEAST_EFFECTIVE_PATHS / _COARSE_SHARE * (1 + rel_error**2)


class Drawn(Protocol):
    """As `Population`, for any way of branching."""

    control: Control
    result: Result
    seconds: float
    path_work: float

    @property
    def count(self) -> int: ...

    @property
    def to_judge(self) -> Weights: ...

    def cross_checked(self, result: Result) -> Result: ...


Kind = TypeVar("Kind", bound=Drawn)


class Brancher(Protocol[Kind]):
    """As `Splitter`."""

    def grid(self, problem: Problem) -> Problem: ...

    def population(self, grid: Problem, seed: int) -> Kind: ...

    def add(self, population: Kind, paths: int, compile: bool | None) -> None: ...

    def rough_work(self, grid: Problem) -> float:
        """Of one family, before any has been drawn."""

    def is_exact(self, grid: Problem) -> bool:
        """Whether its chain has the SDE's own law."""


class Branching(Sample, Generic[Kind]):
    """Without a dt it runs independent chains at dt and 2 dt, since branching cannot be coupled.

    The step is halved while extrapolation clearly moves log A by more than `rtol`. `result` is
    None until a batch is complete, and belongs to the population `behind` it.
    """

    behind: Kind
    checks = unsettled = False

    def __init__(
        self,
        splitter: Brancher[Kind],
        problem: Problem,
        rtol: float,
        seed: int,
        compile: bool | None = None,
    ) -> None:
        self.splitter, self.problem, self.rtol, self.seed = splitter, problem, rtol, seed
        self.compile, grid = compile, splitter.grid(problem)
        self.fine, self.halvings, self.seconds = splitter.population(grid, seed), 0, 0.0
        self.coarse: Kind | None = None
        self.extrapolates = problem.continuous and not splitter.is_exact(grid)
        self.result: Result | None = None

    @property
    def count(self) -> int:
        return self.fine.count

    @property
    def path_work(self) -> float:
        fine = self.fine.path_work or self.splitter.rough_work(self.fine.control.problem)
        return fine * (1 + self.extrapolates * _COARSE_SHARE / 2)

    def to_tolerance(
        self, rtol: float, first: float, cross_check: bool = True, allowance: float = math.inf
    ) -> Result | None:
        """From `first` particles on. A later call with a finer tolerance adds to them."""
        self.rtol, self.wanted, self.checks = rtol, 0.0, cross_check
        drive(self, first, "splitting", allowance=allowance, share=0.9)
        if self.result is None or not cross_check:
            return self.result
        return self.behind.cross_checked(self.result)

    def draw(self, paths: int) -> None:
        self._add(self.fine, paths)
        fine, self.unsettled = self.fine.result, False
        if self.extrapolates and fine.reliable and not fine.cancels:
            grid = self.fine.control.problem
            self.coarse = self.coarse or self.splitter.population(
                grid.on_grid(2 * grid.dt, grid.scheme), seeds.derive(self.seed, "coarse")
            )
            judged = _TO_PASS * LEAST_EFFECTIVE_PATHS / self.fine.to_judge.effective_paths
            share = min(max(_COARSE_SHARE, judged), 1)
            if (missing := round(share * self.count) - self.coarse.count) > 0:
                self._add(self.coarse, max(missing, 2))
            result = self._extrapolated(fine, self.coarse.result)
            self.unsettled = not result.reliable
        else:
            result = replace(fine, continuous=fine.continuous and not self.extrapolates)
        self.result, self.behind = replace(result, seconds=self.seconds), self.fine
        progress.estimate(result.brief)
        if self.checks and result.reliable:
            # It is remembered, so the clock cannot end a run unchecked.
            self.checks = False
            self.behind.cross_checked(result)

    def shortfall(self) -> float:
        result = self.result
        if result is None or not result.reliable:
            return 0.0
        return result.log_stderr / tolerance_for(self.problem, result, self.rtol)

    def is_doubted(self) -> bool:
        """Of the fine chain. Where only the coarse one is in doubt, halving the step costs less."""
        problem, ancestors = self.fine.control.problem, self.fine.to_judge
        return bool(self.count) and any(family_doubts(problem, ancestors))

    def deepen(self) -> bool:
        if not self.unsettled or self.halvings == _MOST_HALVINGS:
            return False
        grid, seed = self.fine.control.problem, seeds.derive(self.seed, "finer", self.halvings)
        finer = self.splitter.population(grid.on_grid(grid.dt / 2, grid.scheme), seed)
        self.coarse, self.fine, self.halvings = self.fine, finer, self.halvings + 1
        return True

    def _add(self, population: Kind, paths: int) -> None:
        before = population.seconds
        self.splitter.add(population, paths, self.compile)
        self.seconds += population.seconds - before

    def _extrapolated(self, fine: Result, coarse: Result) -> Result:
        lever = StepSize(self.fine.control.problem).lever
        error = lever * (coarse.log_value - fine.log_value)
        noise = lever * math.hypot(coarse.log_stderr, fine.log_stderr)
        if not (
            coarse.reliable and coarse.sign == fine.sign and abs(error) <= self.rtol + 2 * noise
        ):
            return replace(fine, continuous=False, reliable=False, reasons=(_UNSETTLED,))
        # Two chains cannot confirm the scheme's order, so the correction counts as two errors.
        stderr = math.hypot((1 + lever) * fine.log_stderr, lever * coarse.log_stderr, error / 2)
        found = TimeStepError(error, math.hypot(noise, error / 2), fine.log_value - error, stderr)
        return replace(fine, log_value=fine.log_value - error, log_stderr=stderr, time_step=found)
