"""A whole run of splitting: independent batches, in chunks, on threads and ranks."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest

import torch

from rarecontrol.controls.base import Control
from rarecontrol.controls.plain import Plain
from rarecontrol.problems.base import Outcome, Problem
from rarecontrol.problems.stability import Points
from rarecontrol.sampling.chunks import Chunk, summed
from rarecontrol.sampling.compiled import WORTH_COMPILING, compile_kernel
from rarecontrol.sampling.loop import Kernel
from rarecontrol.sampling.noise import Noise, chunk_size
from rarecontrol.sampling.sampler import explaining_blow_ups, work
from rarecontrol.sampling.trail import Trail
from rarecontrol.sampling.weights import Weights
from rarecontrol.splitting.particles import Generation, Promise, branch, log_sums
from rarecontrol.support import ranks
from rarecontrol.support.threads import one_thread_an_operation

_FEWEST_BATCHES, _MOST_BATCHES, _BATCH = 8, 32, 512
# Each chunk waits for its own stragglers, so they are this many times a sampler's.
_WIDER = 8
# An uncompiled step costs as much again as this many particles, however few it has.
_OVERHEAD = 10_000
# Testing boundaries and stepping to second order make compiling pay this much sooner.
_DEARER = 5
# So many uncompiled steps take about as long as compiling.
_LONG_WAIT = 5000


@dataclass(frozen=True)
class Families:
    """What was earned by each starting particle's descendants, and by each batch on average."""

    ancestors: Weights = field(default_factory=Weights)
    batches: Weights = field(default_factory=Weights)
    tallies: tuple[Weights, ...] = ()  # of the problem, by starting particle

    def __add__(self, other: "Families") -> "Families":
        pairs = zip_longest(self.tallies, other.tallies, fillvalue=Weights())
        tallies = tuple(ours + theirs for ours, theirs in pairs)
        return Families(self.ancestors + other.ancestors, self.batches + other.batches, tallies)

    @property
    def log_stderr(self) -> float:
        """Families are uncorrelated, so both give the variance without bias. This is the larger."""
        return max(w.rel_error / math.sqrt(w.count) for w in (self.ancestors, self.batches))


class _LingeringError(Exception):
    """Some particles last far longer than was foreseen, as in a well on the way."""


def uncompiled_steps(problem: Problem, paths: int, longest: float, mean: float) -> float:
    """How many steps a run may take before compiling pays. `longest` and `mean` are the times for
    which particles are expected to last. A score gains nothing."""
    particle_steps = (paths * mean + _OVERHEAD * longest) / problem.dt
    if _DEARER * work(Plain(problem), int(particle_steps)) >= WORTH_COMPILING:
        return 0
    return max(2 * longest / problem.dt, _LONG_WAIT)


def draw_families(
    control: Control, promise: Promise, paths: int, seed: int, patience: float
) -> tuple[Families, Points, bool]:
    """Also some of the states that were visited, and whether it was compiled. After `patience`
    steps it starts again, compiled, on the same noise."""
    problem, trail = control.problem, Trail(control.problem)
    narrow = chunk_size(problem, control.cost)
    chunks = max(math.ceil(paths / (_WIDER * narrow)), 2 if paths > 2 * narrow else 1)
    batches = math.ceil(min(max(paths / _BATCH, _FEWEST_BATCHES), _MOST_BATCHES) / chunks)

    def run(kernel: Kernel | None, limit: float, chunk: Chunk) -> Families:
        def on_generation(generation: Generation) -> None:
            chunk.check()
            if generation.k > limit:
                raise _LingeringError
            if chunk.number == 0:
                trail.add(generation.k, generation.state)

        count, noise = min(batches, chunk.paths), Noise(problem, seed, chunk.number)
        outcome = branch(control, promise, chunk.paths, count, noise, on_generation, kernel=kernel)
        batch = torch.arange(chunk.paths, device=problem.device) % count
        means = log_sums(outcome.log_size, batch, count) - batch.bincount().double().log()
        tallies = tuple(Weights.of(Outcome(tally)) for tally in outcome.log_tallies)
        return Families(Weights.of(outcome), Weights.of(Outcome(means)), tallies)

    def total(kernel: Kernel | None, limit: float) -> tuple[Families, Points, bool]:
        threads = torch.get_num_threads() if problem.device.type == "cpu" else 1
        each, size = partial(run, kernel, limit), math.ceil(paths / chunks)
        with explaining_blow_ups(problem, trail):
            families = summed("splitting", paths, size, each, threads, Families())
        return families, ranks.agree(trail.points()), kernel is not None

    if patience:
        # Ranks would not all run out of patience.
        with suppress(_LingeringError):
            return total(None, patience if ranks.world_size() == 1 else math.inf)
    with one_thread_an_operation():
        kernel, trail = compile_kernel(control, torch.float32, blocks=False), Trail(problem)
    return total(kernel, math.inf)
