"""A weighted sample of the height H, given that it passes an edge, by that event's estimator."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rarecontrol.controls.base import Control, Potential
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.reused import Reused
from rarecontrol.problems.base import Problem, State
from rarecontrol.problems.derived.highest import Stopping, highest
from rarecontrol.sampling.chunks import Chunk, summed
from rarecontrol.sampling.kernel import Kernel
from rarecontrol.sampling.loop import run_from, simulate
from rarecontrol.sampling.noise import Noise, QuickNoise, chunk_size, even_size, whole_chunk
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import checked_outcome
from rarecontrol.sampling.whole_paths import WholePaths
from rarecontrol.sampling.work import steps_a_path
from rarecontrol.solving.defensive import defended
from rarecontrol.solving.tabulating import tabulated
from rarecontrol.splitting.learning import learn_score
from rarecontrol.splitting.particles import Generation, branch, initial_proposal_for
from rarecontrol.splitting.subsets import Paths, subsets_of
from rarecontrol.support.threads import usable_threads

_BATCHES, _USUAL_PATHS = 4, 20_000

# The last states of a chunk's paths, and the number of the starting path that each descends from.
_Ends = tuple[State, Tensor]


class Part(NamedTuple):
    """Only paths of one family depend on one another."""

    height: np.ndarray
    log_weight: np.ndarray
    family: np.ndarray


@dataclass(frozen=True)
class Heights:
    """The paths that passed the edge, of so many `families`."""

    parts: tuple[Part, ...] = ()
    families: int = 0

    def __add__(self, other: "Heights") -> "Heights":
        later = (part._replace(family=part.family + self.families) for part in other.parts)
        return Heights((*self.parts, *later), self.families + other.families)

    @cached_property
    def descending(self) -> Part:
        whole = Part(*map(np.concatenate, zip(*self.parts, strict=True)))
        order = np.argsort(-whole.height, kind="stable")
        return Part(*(column[order] for column in whole))


class HeightSampler:
    """For the `result` of the event H ≥ `edge`. Without one, all plain paths count."""

    def __init__(self, grid: Problem, result: Result | None, edge: float) -> None:
        self.grid, self.edge = grid, edge
        self.free = Kernel(Plain(highest(grid)))
        self.branches = result is not None and result.method in ("splitting", "subset")
        self.control: Control = Plain(grid)
        self.path_work, self.size = self.free.step_work * grid.steps, chunk_size(grid)
        self.run: Callable[[Chunk, Noise], _Ends] | None = None
        if result is None:
            return
        assert result.control is not None
        self.watched = Stopping(grid) if grid.stops_early else grid
        self.path_work *= grid.stops_early
        if result.method == "subset":
            self.run = self._by_subsets()
            return
        control = result.control
        self.control = control if self.branches else defended(tabulated(control, _USUAL_PATHS))
        acting = Plain(self.watched) if isinstance(control, Plain) else self.control
        self.kernel = Kernel(
            acting if acting.problem is self.watched else Reused(acting, self.watched),
            blocks=not self.branches,
        )
        self.path_work += self.control.draw_work
        self.path_work += self.kernel.step_work * steps_a_path(grid, result.mean_path_length)
        self.size = chunk_size(grid, self.control.cost)
        if control.whole_normals:
            self.size = whole_chunk(grid, control.whole_normals)
        self.run = self._by_splitting() if self.branches else self._by_weights

    def draw(self, paths: int, seed: int) -> Heights:
        def run(chunk: Chunk) -> Heights:
            noise = QuickNoise(self.grid, seed, chunk.number)
            columns = (column.cpu().numpy() for column in self._chunk(chunk, noise))
            return Heights((Part(*columns),), chunk.paths)

        size = even_size(self.grid, paths, self.size)
        threads = usable_threads(self.grid.device) if self.free.is_fast else 1
        return summed("heights", paths, size, run, threads, Heights())

    def _chunk(self, chunk: Chunk, noise: Noise) -> tuple[Tensor, Tensor, Tensor]:
        free = self.free.control.problem
        if self.run is None:
            state = simulate(self.free.control, chunk.paths, noise, self.free)
            return checked_outcome(free, state).log_size, state[1], _numbers(state)
        state, family = self.run(chunk, noise)
        log_weight = checked_outcome(self.watched, state).log_size
        passed = log_weight > -math.inf
        state, log_weight = tuple(part[passed] for part in state), log_weight[passed]
        if not passed.any():
            return log_weight, log_weight, family[passed]
        if isinstance(self.watched, Stopping):
            state = run_from(free, self.watched.onward(state), noise, self.free, None)
        return self.edge + checked_outcome(free, state).log_size, log_weight, family[passed]

    def _by_weights(self, chunk: Chunk, noise: Noise) -> _Ends:
        kernel = self.kernel
        state = simulate(kernel.control, chunk.paths, noise, kernel, lambda _: chunk.check())
        return state, _numbers(state)

    def _by_splitting(self) -> Callable[[Chunk, Noise], _Ends]:
        control, grid, kernel = self.control, self.grid, self.kernel
        assert isinstance(control, Potential)
        is_plain = isinstance(control, Plain)
        importance = learn_score(grid).importance(grid) if is_plain else control.importance()
        initial_proposal = initial_proposal_for(control, importance)

        def run(chunk: Chunk, noise: Noise) -> _Ends:
            start = kernel.control.begin(chunk.paths, noise.generator, initial_proposal).state
            family, finished = _numbers(start), list[State]()

            def keep(generation: Generation) -> None:
                nonlocal family
                chunk.check()
                rows = (~generation.alive).nonzero()[:, 0]
                finished.append(tuple(part[rows] for part in (*generation.state, family)))
                family = family.repeat_interleave(generation.copies)

            branch(kernel.control, importance, start, _BATCHES, noise, keep, kernel=kernel)
            return _joined(finished)

        return run

    def _by_subsets(self) -> Callable[[Chunk, Noise], _Ends]:
        subsets, chain = subsets_of(self.grid, False), WholePaths(self.watched)
        assert subsets is not None
        self.path_work, self.size = self.path_work + subsets.family_work, subsets.batch

        def run(chunk: Chunk, noise: Noise) -> _Ends:
            finished = [(*self.watched.start(0), _numbers(self.watched.start(0)))]

            def settle(paths: Paths, log_factor: float) -> None:
                chunk.check()
                x, log_weight, *rest = chain.ends(paths.normals)
                finished.append((x, log_weight + log_factor, *rest, paths.ancestor))

            subsets.run(chunk.paths, noise.generator, settle)
            return _joined(finished)

        return run


def _numbers(state: State) -> Tensor:
    return torch.arange(len(state[0]), device=state[0].device)


def _joined(finished: list[State]) -> _Ends:
    *state, family = map(torch.cat, zip(*finished, strict=True))
    return tuple(state), family
