"""Subset simulation, for large problems whose level has no slope that helps, such as a count."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.controls.plain import Plain
from rarecontrol.instanton.matrix_free.grid import one_step_is_exact
from rarecontrol.instanton.matrix_free.path_function import has_path_function
from rarecontrol.problems.base import Outcome, Problem
from rarecontrol.problems.findings.stability import instability
from rarecontrol.sampling.chunks import Chunk, summed
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.weights import Weights
from rarecontrol.solving.branching import Branching, enough_families
from rarecontrol.solving.coverage import Coverage
from rarecontrol.solving.driver import paths_for
from rarecontrol.solving.estimators.base import Estimator, Offer, Request, Trial
from rarecontrol.solving.estimators.splitting import Branched
from rarecontrol.solving.verdict import cross_checked, family_doubts, report
from rarecontrol.splitting.cross_check import FAILURES
from rarecontrol.splitting.subset_check import by_subsets
from rarecontrol.splitting.subsets import Level, Paths, Subsets, subsets_of
from rarecontrol.support import budget, clock, ranks, seeds
from rarecontrol.support.threads import usable_threads

_PILOT_PATHS = 4096
# The usual work of its levels and of a pilot, in plain paths.
_PREPARING_PATHS = 60_000
# The usual `rel_error` of a family, and its work in plain paths.
_USUAL_ERROR, _USUAL_FAMILY = 12.0, 8.0
_FEWEST_FAMILIES, _SIGMAS = 5, 3.0


class _Population:
    result: Result

    def __init__(self, subsets: Subsets, seed: int) -> None:
        self.subsets, self.seed = subsets, seed
        self.control: Control = Plain(subsets.problem)
        self.to_judge, self.seconds, self.path_work = Weights(), 0.0, subsets.family_work

    @property
    def count(self) -> int:
        return self.to_judge.count

    def draw(self, paths: int) -> None:
        subsets, problem, watch = self.subsets, self.subsets.problem, clock.Stopwatch()
        seed, visited = seeds.derive(self.seed, self.count), list[Tensor]()

        def run(chunk: Chunk) -> Weights:
            sums = problem.sde.x0.new_zeros(chunk.paths)
            settled: list[tuple[Paths, float]] = []

            def settle(paths: Paths, log_factor: float) -> None:
                chunk.check()
                settled.append((paths._replace(normals=paths.normals[:2].clone()), log_factor))

            subsets.run(chunk.paths, seeds.generator(seed, problem.device, chunk.number), settle)
            top = max((float(p.log_size.max()) + factor for p, factor in settled), default=0.0)
            for part, log_factor in settled:
                sums.index_add_(0, part.ancestor, (part.log_size + log_factor - top).exp())
            visited.extend(part.normals for part, _ in settled[-1:] if chunk.number == 0)
            return Weights.of(Outcome(sums.log() + top))

        threads = usable_threads(problem.device)
        weights = self.to_judge + summed("subsets", paths, subsets.batch, run, threads, Weights())
        with budget.untimed():
            points = [subsets.chain.points(normals) for normals in ranks.agree(visited)]
            unstable = next((instability(problem, each, problem.steps) for each in points), None)
        reasons = (unstable,) if unstable else tuple(family_doubts(problem, weights))
        self.to_judge, self.seconds = weights, self.seconds + watch.seconds
        way = subsets.chain.kernel.way
        result = report(problem, weights, self.seconds, reasons, (), not unstable, way)
        self.result = replace(result, method="subset", control=self.control)

    def cross_checked(self, result: Result) -> Result:
        return cross_checked(result, lambda: self._against_rays(result))

    def _against_rays(self, result: Result) -> Coverage:
        """A level can hide a route until paths are nearly on its edge. Rays do not read it."""
        check = by_subsets(self.control, True)
        families = check.effective_families
        if not check.convincing:
            reason = "No check for a missed route could run, so the error bar is unconfirmed."
            return Coverage((f"{reason} Compare it with another method.",))
        checked = (f"subset simulation along rays ({families:.0f} effective families)",)
        if (gap := check.log_value - result.log_value) < _SIGMAS * math.hypot(
            families**-0.5, result.log_stderr
        ):
            return Coverage(checked=checked)
        reason = (
            f"Stronger noise finds {math.exp(min(gap, 50)):.2g} times this value, on a route that "
            "the level does not lead to. Write its parts in like units, or pose each alone."
        )
        return Coverage((reason,), checked)


class _Brancher(NamedTuple):
    """One set of levels serves every grid."""

    levels: list[Level]

    def grid(self, problem: Problem) -> Problem:
        halved = problem.continuous and not self.is_exact(problem)
        return problem.on_grid(problem.dt / 2, problem.scheme) if halved else problem

    def population(self, grid: Problem, seed: int) -> _Population:
        return _Population(Subsets(grid, self.levels), seed)

    def add(self, population: _Population, paths: int, compile: bool | None) -> None:
        population.draw(paths)

    def rough_work(self, grid: Problem) -> float:
        return Subsets(grid, self.levels).family_work

    def is_exact(self, grid: Problem) -> bool:
        return grid.scheme == "spectral" and one_step_is_exact(grid)


class SubsetSimulation(Branched):
    def __init__(self, request: Request, levels: list[Level]) -> None:
        problem, name = request.problem, "subset simulation"
        super().__init__(name, Plain(problem), request)
        self.splitter = _Brancher(levels)
        seed = seeds.derive(request.seed, name)
        self.sample = Branching(self.splitter, problem, request.rtol, seed)
        pilot = self.splitter.population(problem, seeds.derive(seed, "pilot"))
        pilot.draw(_PILOT_PATHS)
        self.pilot, self.path_work = self.labelled(pilot.result), self.sample.path_work
        error = self.pilot.rel_error
        paths = max(paths_for(error, request.rtol), enough_families(error))
        self.paths = paths if self.pilot.effective_paths > _FEWEST_FAMILIES else math.inf


def subset_simulation(request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    problem, plain = request.problem, trials[0].estimator
    if not (problem.sde.is_large and problem.is_probability and has_path_function(problem)):
        return

    def build() -> SubsetSimulation | None:
        subsets = subsets_of(problem, False)
        return None if subsets is None else SubsetSimulation(request, subsets.levels)

    path_work = 0.0 if plain is None else plain.path_work
    usual = paths_for(_USUAL_ERROR, request.rtol) * _USUAL_FAMILY * path_work

    def chance(rival: Estimator) -> float:
        return float(rival.work > usual)

    yield Offer("subset simulation", _PREPARING_PATHS * path_work, build, FAILURES, chance)
