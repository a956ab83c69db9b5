"""A whole run of splitting: independent batches, in chunks, on threads and ranks."""

import math
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch

from rarecontrol.controls.base import Control
from rarecontrol.controls.plain import Plain
from rarecontrol.problems.base import Outcome, Problem
from rarecontrol.problems.findings.stability import Points
from rarecontrol.sampling.chunks import Chunk, summed
from rarecontrol.sampling.kernel import Kernel, work
from rarecontrol.sampling.noise import Noise, chunk_size
from rarecontrol.sampling.sampler import explaining_blow_ups
from rarecontrol.sampling.visited import VisitedStates
from rarecontrol.sampling.weights import Weights
from rarecontrol.splitting.particles import Generation, Importance, branch, initial_proposal_for
from rarecontrol.support import ranks
from rarecontrol.support.logs import log_sums, signed_sum
from rarecontrol.support.threads import usable_threads

_FEWEST_BATCHES, _MOST_BATCHES, _BATCH = 8, 32, 512
# Each chunk waits for its own stragglers, so they are this many times a sampler's.
_WIDER = 8
# An uncompiled step costs as much again as this many particles, however few it has.
_OVERHEAD = 10_000
# Testing boundaries and stepping to second order make compiling pay this much sooner.
_DEARER = 5
# A bias below this share of a standard error leaves an interval as good as it claims.
_HARMLESS = 0.2


@dataclass(frozen=True)
class Families:
    """What was earned by each starting particle's descendants, and by each batch on average."""

    ancestors: Weights = field(default_factory=Weights)
    batches: Weights = field(default_factory=Weights)
    side_sums: tuple[Weights, ...] = ()  # of the problem, by starting particle
    log_unpaid: float = -math.inf  # the most that all particles that were cut off could yet earn

    def __add__(self, other: "Families") -> "Families":
        pairs = zip_longest(self.side_sums, other.side_sums, fillvalue=Weights())
        side_sums = tuple(ours + theirs for ours, theirs in pairs)
        unpaid = float(np.logaddexp(self.log_unpaid, other.log_unpaid))
        both = self.ancestors + other.ancestors, self.batches + other.batches
        return Families(*both, side_sums, unpaid)

    @property
    def to_judge(self) -> Weights:
        """The ancestors. Particles that were cut off do not count while they cannot matter."""
        found = self.ancestors
        if not found.cut_off or found.mean <= 0:
            return found
        tolerated = _HARMLESS * found.log_stderr * found.count
        harmless = tolerated > 0 and self.log_unpaid < found.log_mean + math.log(tolerated)
        return replace(found, cut_off=0) if harmless else found

    @property
    def log_stderr(self) -> float:
        """Families are uncorrelated, so both give the variance without bias. This is the larger."""
        return max(self.ancestors.log_stderr, self.batches.log_stderr)


class Pace(NamedTuple):
    """`compile` and `work` are a `Kernel`'s."""

    compile: bool | None
    work: float


def expected_pace(problem: Problem, paths: int, longest: float, mean: float) -> Pace:
    """`longest` and `mean` are the times for which particles last. A score gains nothing."""
    particle_steps = (paths * mean + _OVERHEAD * longest) / problem.dt
    ahead = _DEARER * work(Plain(problem), particle_steps)
    return Pace(None, ahead)


def draw_families(
    control: Control, importance: Importance, paths: int, seed: int, pace: Pace
) -> tuple[Families, Points, Kernel]:
    """Also some of the states that were visited, and what took the steps."""
    problem, visited = control.problem, VisitedStates(control.problem)
    initial_proposal = initial_proposal_for(control, importance)
    narrow = chunk_size(problem, control.cost)
    chunks = max(math.ceil(paths / (_WIDER * narrow)), 2 if paths > 2 * narrow else 1)
    batches = math.ceil(min(max(paths / _BATCH, _FEWEST_BATCHES), _MOST_BATCHES) / chunks)

    kernel = Kernel(control, pace.compile, pace.work, blocks=False)

    def run(chunk: Chunk) -> Families:
        unpaid = -math.inf if problem.is_probability else math.inf

        def on_generation(generation: Generation) -> None:
            nonlocal unpaid
            chunk.check()
            if generation.k >= problem.steps and problem.is_probability:
                # Whatever such a particle goes on to do, it is paid its weight at most.
                unpaid = float(generation.state[1][problem.alive(generation.state)].logsumexp(0))
            if chunk.number == 0:
                visited.add(generation.k, generation.state)

        count, noise = min(batches, chunk.paths), Noise(problem, seed, chunk.number)
        outcome = branch(
            control,
            importance,
            control.begin(chunk.paths, noise.generator, initial_proposal).state,
            count,
            noise,
            on_generation,
            kernel=kernel,
        )
        side_sums = tuple(map(Weights.of, outcome.side_sums))
        means = Weights.of(_batch_means(outcome, count))
        return Families(Weights.of(outcome), means, side_sums, unpaid)

    with explaining_blow_ups(problem, visited):
        size, threads = math.ceil(paths / chunks), usable_threads(problem.device)
        families = summed("splitting", paths, size, run, threads, Families())
    return families, ranks.agree(visited.points()), kernel


def _batch_means(outcome: Outcome, count: int) -> Outcome:
    batch = torch.arange(len(outcome.log_size), device=outcome.log_size.device) % count
    sizes = log_sums(outcome.log_size, batch, count)
    sign = None
    if outcome.sign is not None:
        negative = log_sums(outcome.log_size.where(outcome.sign < 0, -math.inf), batch, count)
        sizes, sign = signed_sum(sizes, negative)
    return Outcome(sizes - batch.bincount().double().log(), sign)
