"""Draws weighted paths by the estimator that gave an answer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.controls.base import Control, Potential
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.variate import ControlVariate
from rarecontrol.explaining.paths.lineage import Lineage
from rarecontrol.explaining.paths.thinning import thinned
from rarecontrol.native.replay import Tensors
from rarecontrol.problems.base import Outcome, State
from rarecontrol.sampling.chunks import Chunk, summed
from rarecontrol.sampling.kernel import Kernel
from rarecontrol.sampling.loop import Stretch, launched, run_from
from rarecontrol.sampling.noise import Noise, QuickNoise, chunk_size
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import checked_outcome
from rarecontrol.sampling.weights import Weights
from rarecontrol.sampling.work import steps_a_path
from rarecontrol.solving.defensive import defended
from rarecontrol.solving.driver import Sample, drive
from rarecontrol.solving.tabulating import tabulated
from rarecontrol.splitting.learning import learn_score
from rarecontrol.splitting.particles import Generation, branch, initial_proposal_for
from rarecontrol.support.logs import log_sums
from rarecontrol.support.threads import usable_threads

_CHUNK, _BATCHES = 2048, 4
# A chunk keeps this many paths for each effective family, which loses little of their worth.
_KEPT_A_FAMILY = 1.5
_MOST_PATHS = 1e9
# A run that has gone this many times beyond its forecast will not get there.
_MOST_EXCESS = 8


class Part(NamedTuple):
    """One chunk's paths. Only paths of the same `family` depend on one another."""

    states: Tensor  # (kept steps, paths, d), until all have stopped
    log_weight: Tensor
    family: Tensor
    length: Tensor  # in steps
    ending: Tensor


class _Ends(NamedTuple):
    stretch: Tensor
    row: Tensor
    family: Tensor
    state: State


@dataclass(frozen=True)
class _Drawn:
    parts: tuple[Part, ...] = ()
    families: Weights = field(default_factory=Weights)

    def __add__(self, other: "_Drawn") -> "_Drawn":
        return _Drawn(self.parts + other.parts, self.families + other.families)


def draw_kept_paths(
    result: Result, kept: Tensor, effective: int, count: int, seed: int
) -> tuple[list[Part], Weights]:
    """At least `count` paths from so many `effective` families, and the weights of all families."""
    sample = _KeptPaths(result, kept, effective, count, seed)
    drive(sample, sample.forecast, "paths")
    return list(sample.drawn.parts), sample.drawn.families


class _KeptPaths(Sample):
    def __init__(self, result: Result, kept: Tensor, effective: int, least: int, seed: int) -> None:
        control, branches = result.control, result.method in ("splitting", "wells")
        assert control is not None
        self.problem, self.kept, self.seed, self.drawn = control.problem, kept, seed, _Drawn()
        self.effective, self.least, self.length = effective, least, result.mean_path_length
        spread = 0.0 if self.problem.time_rate else result.rel_error
        self.forecast = min(effective * (1 + spread**2), _MOST_PATHS)
        if isinstance(control, ControlVariate):
            control = Plain(self.problem)
        control = control if branches else defended(tabulated(control, self.forecast))
        self.kernel = Kernel(control, blocks=False, read=lambda move: [move.after[0]])
        self.run = (_branching if branches else _weighing)(control, self.kernel)

    @property
    def count(self) -> int:
        return self.drawn.families.count

    @property
    def path_work(self) -> float:
        return self.kernel.step_work * steps_a_path(self.problem, self.length)

    def draw(self, paths: int) -> None:
        size = min(_CHUNK, chunk_size(self.problem))
        threads = usable_threads(self.problem.device) if self.kernel.is_fast else 1
        whole_chunks = size * math.ceil(paths / size)
        self.drawn += summed("paths", whole_chunks, size, self._chunk, threads, _Drawn())

    def shortfall(self) -> float:
        if self.count >= _MOST_EXCESS * self.forecast:
            return 0.0
        found = sum(len(part.family) for part in self.drawn.parts)
        share = min(self.drawn.families.effective_paths / self.effective, found / self.least)
        return share**-0.5 if share else math.inf

    def _chunk(self, chunk: Chunk) -> _Drawn:
        problem, number = self.problem, self.count // chunk.paths + chunk.number
        noise = QuickNoise(problem, self.seed, number)
        lineage, ends = self.run(chunk, noise, self.kept)
        outcome = checked_outcome(problem, ends.state)
        # A mean time is taken over paths that all count alike.
        log_weight = ends.state[1] if problem.time_rate else outcome.log_size
        families = Weights.of(
            Outcome(log_sums(log_weight, ends.family, chunk.paths), cut_off=outcome.cut_off)
        )
        if not families.hits:
            return _Drawn((), families)
        order = ends.family.argsort(stable=True)
        keep = math.ceil(_KEPT_A_FAMILY * families.effective_paths)
        rows, log_weight = thinned(log_weight[order], keep, noise.generator)
        rows = order[rows]
        end = tuple(part[rows] for part in ends.state)
        states = lineage.trace(ends.stretch[rows], ends.row[rows], end[0])
        family = ends.family[rows] + number * chunk.paths
        return _Drawn((Part(states, log_weight, family, *problem.endings(end)),), families)


_Run = Callable[[Chunk, Noise, Tensor], tuple[Lineage, _Ends]]


def _weighing(control: Control, kernel: Kernel) -> _Run:
    def run(chunk: Chunk, noise: Noise, kept: Tensor) -> tuple[Lineage, _Ends]:
        start, noise = launched(control, chunk.paths, noise)
        lineage, numbers = Lineage(kept, start[0]), torch.arange(chunk.paths, device=kept.device)
        last, row = torch.zeros_like(numbers), numbers.clone()

        def keep(stretch: Stretch) -> None:
            chunk.check()
            paths = stretch.paths
            last[paths] = lineage.add(stretch.first + 1, stretch.readings[0], row[paths])
            row[paths] = numbers[: len(paths)]

        end = run_from(control.problem, start, noise, kernel, keep)
        return lineage, _Ends(last, row, numbers, end)

    return run


def _branching(control: Control, kernel: Kernel) -> _Run:
    problem, learned = control.problem, learn_score(control.problem)
    assert isinstance(control, Potential)
    importance = learned.importance(problem) if isinstance(control, Plain) else control.importance()
    initial_proposal = initial_proposal_for(control, importance)

    def run(chunk: Chunk, noise: Noise, kept: Tensor) -> tuple[Lineage, _Ends]:
        start = control.begin(chunk.paths, noise.generator, initial_proposal).state
        lineage, family = Lineage(kept, start[0]), torch.arange(chunk.paths, device=kept.device)
        readings: list[Tensors] = []
        finished: list[Sequence[Tensor]] = []
        parents = family

        def keep(generation: Generation) -> None:
            nonlocal family, parents
            chunk.check()
            (states,) = readings.pop()
            number = lineage.add(generation.k + 1 - len(states), states, parents)
            rows = (~generation.alive).nonzero()[:, 0]
            ended = (part[rows] for part in generation.state)
            finished.append((torch.full_like(rows, number), rows, family[rows], *ended))
            parents = torch.repeat_interleave(generation.copies)
            family = family[parents]

        branch(
            control,
            importance,
            start,
            _BATCHES,
            noise,
            keep,
            kernel=kernel,
            on_readings=readings.append,
        )
        stretch, row, ancestor, *state = map(torch.cat, zip(*finished, strict=True))
        return lineage, _Ends(stretch, row, ancestor, tuple(state))

    return run
