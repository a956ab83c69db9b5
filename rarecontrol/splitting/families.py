"""A whole run of splitting: independent batches, in chunks, on threads and ranks."""

import math
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import torch

from rarecontrol.controls.base import Control
from rarecontrol.controls.plain import Plain
from rarecontrol.problems.base import Outcome, Problem
from rarecontrol.problems.stability import Points
from rarecontrol.sampling.chunks import Chunk, summed
from rarecontrol.sampling.compiled import WORTH_COMPILING, compile_kernel
from rarecontrol.sampling.loop import Kernel
from rarecontrol.sampling.noise import Noise, chunk_size
from rarecontrol.sampling.sampler import LONG_WAIT, LingeringError, explaining_blow_ups, work
from rarecontrol.sampling.trail import Trail
from rarecontrol.sampling.weights import Weights
from rarecontrol.splitting.particles import (
    Generation,
    Promise,
    Release,
    branch,
    log_sums,
    opening_for,
)
from rarecontrol.support import ranks
from rarecontrol.support.threads import one_thread_an_operation

_FEWEST_BATCHES, _MOST_BATCHES, _BATCH = 8, 32, 512
# Each chunk waits for its own stragglers, so they are this many times a sampler's.
_WIDER = 8
# An uncompiled step costs as much again as this many particles, however few it has.
_OVERHEAD = 10_000
# Testing boundaries and stepping to second order make compiling pay this much sooner.
_DEARER = 5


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
        return max(self.ancestors.log_stderr, self.batches.log_stderr)


class Pace(NamedTuple):
    """After `patience` steps a run starts again, compiled, on the same noise. It does so at once if
    it is known to `linger`. `compile` None decides by that alone."""

    compile: bool | None
    patience: float = math.inf
    lingers: bool = False


def expected_pace(problem: Problem, paths: int, longest: float, mean: float) -> Pace:
    """`longest` and `mean` are the times for which particles last. A score gains nothing."""
    particle_steps = (paths * mean + _OVERHEAD * longest) / problem.dt
    pays = _DEARER * work(Plain(problem), int(particle_steps)) >= WORTH_COMPILING
    return Pace(pays or None, max(1.5 * longest / problem.dt, LONG_WAIT / 2))


def draw_families(
    control: Control, promise: Promise, paths: int, seed: int, pace: Pace
) -> tuple[Families, Points, bool]:
    """Also some of the states that were visited, and whether particles lingered."""
    problem, trail = control.problem, Trail(control.problem)
    opening = opening_for(control, promise)
    narrow = chunk_size(problem, control.cost)
    chunks = max(math.ceil(paths / (_WIDER * narrow)), 2 if paths > 2 * narrow else 1)
    batches = math.ceil(min(max(paths / _BATCH, _FEWEST_BATCHES), _MOST_BATCHES) / chunks)

    def run(kernel: Kernel | None, release: Release, limit: float, chunk: Chunk) -> Families:
        def on_generation(generation: Generation) -> None:
            chunk.check()
            if generation.k > limit:
                raise LingeringError
            if chunk.number == 0:
                trail.add(generation.k, generation.state)

        count, noise = min(batches, chunk.paths), Noise(problem, seed, chunk.number)
        outcome = branch(
            control,
            promise,
            control.begin(chunk.paths, noise.generator, opening).state,
            count,
            noise,
            on_generation,
            kernel=kernel,
            release=release,
        )
        tallies = tuple(Weights.of(Outcome(tally)) for tally in outcome.log_tallies)
        return Families(Weights.of(outcome), Weights.of(_batch_means(outcome, count)), tallies)

    def total(lingers: bool) -> tuple[Families, Points, bool]:
        allowed = pace.compile is not False
        kernel = _kernel(control) if pace.compile or (lingers and allowed) else None
        plain = _kernel(Plain(problem)) if lingers and allowed else None
        # Ranks would not all run out of patience.
        waits = allowed and not lingers and ranks.world_size() == 1
        release = Release(pace.patience if problem.is_probability else math.inf, plain)
        each = partial(run, kernel, release, pace.patience if waits else math.inf)
        threads = torch.get_num_threads() if problem.device.type == "cpu" else 1
        with explaining_blow_ups(problem, trail):
            size = math.ceil(paths / chunks)
            families = summed("splitting", paths, size, each, threads, Families())
        return families, ranks.agree(trail.points()), lingers

    try:
        return total(pace.lingers)
    except LingeringError:
        trail = Trail(problem)
        return total(lingers=True)


def _batch_means(outcome: Outcome, count: int) -> Outcome:
    batch = torch.arange(len(outcome.log_size), device=outcome.log_size.device) % count
    sizes = log_sums(outcome.log_size, batch, count)
    means = sizes - batch.bincount().double().log()
    if outcome.sign is None:
        return Outcome(means)
    shares = outcome.sign * (outcome.log_size - sizes[batch]).exp().nan_to_num(0)
    net = torch.zeros_like(sizes).index_add_(0, batch, shares)
    return Outcome(means + net.abs().log(), net.sign())


@one_thread_an_operation()
def _kernel(control: Control) -> Kernel | None:
    return compile_kernel(control, torch.float32, blocks=False)
