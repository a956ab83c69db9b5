"""Several chains, such as those at dt, dt/2 and dt/4, under one control and on one noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from rarecontrol.controls.base import Control, WholeDraw
from rarecontrol.controls.reused import Reused
from rarecontrol.problems.base import Outcome
from rarecontrol.problems.derived.subdivided import Subdivided
from rarecontrol.problems.schemes.base import Scheme
from rarecontrol.sampling.chunks import Chunk, summed
from rarecontrol.sampling.loop import Run, whole_start
from rarecontrol.sampling.noise import (
    Noise,
    QuickNoise,
    chunk_size,
    even_size,
    normals_a_step,
    whole_chunk,
    widening,
)
from rarecontrol.sampling.sampler import Sampler, checked_outcome
from rarecontrol.sampling.weights import Weights
from rarecontrol.support import seeds

_NORMALS_A_STEP = 2**19


class OnFinerChain(Reused):
    """A control of the chain at dt, estimating the value of that at dt/2^halvings."""

    def __init__(self, control: Control, halvings: int, stepper: Scheme | None = None) -> None:
        finer = Subdivided(control.problem, halvings, stepper, feedback=not control.whole_normals)
        super().__init__(control, finer)
        self.cost = 1 + control.cost / 2**halvings


@dataclass(frozen=True)
class Coupled:
    """Each chain's weights, and the sums of their products, in units of each `log_scale`."""

    weights: tuple[Weights, ...] = ()
    products: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, outcomes: Sequence[Outcome]) -> "Coupled":
        weights = tuple(Weights.of(outcome) for outcome in outcomes)
        rows = np.stack([w.scaled(outcome) for w, outcome in zip(weights, outcomes, strict=True)])
        return cls(weights, rows @ rows.T)

    def __add__(self, other: "Coupled") -> "Coupled":
        if not self.weights or not other.weights:
            return self if self.weights else other
        weights = tuple(a + b for a, b in zip(self.weights, other.weights, strict=True))
        products = np.zeros_like(self.products)
        for part in (self, other):
            pairs = zip(part.weights, weights, strict=True)
            factors = [np.exp(a.log_scale - b.log_scale) if a.hits else 0.0 for a, b in pairs]
            products += part.products * np.outer(factors, factors)
        return Coupled(weights, products)

    def first(self, chains: int) -> "Coupled":
        return Coupled(self.weights[:chains], self.products[:chains, :chains])

    @property
    def count(self) -> int:
        return self.weights[0].count if self.weights else 0

    def log_means(self) -> np.ndarray:
        return np.array([weights.log_mean for weights in self.weights])

    def covariance(self) -> np.ndarray:
        """Of `log_means`, by the delta method."""
        sums = self.count * np.array([weights.mean for weights in self.weights])
        return self.products / np.outer(sums, sums) - 1 / self.count


def _in_lockstep(samplers: Sequence[Sampler], chunk: Chunk, seed: int) -> list[Outcome]:
    """Normals are drawn once, for the paths that any chain still runs. Each chain reads the first
    columns of the widest one's."""
    runs, given = list[Run](), dict[Run, Tensor]()
    wholes: dict[tuple[object, ...], WholeDraw] = {}
    for sampler in samplers:
        chain = sampler.control
        generator = Noise(chain.problem, seed, chunk.number).generator
        if not chain.whole_normals:
            state = chain.begin(chunk.paths, generator).state
            runs.append(Run(chain.problem, state, sampler.kernel))
            continue
        # Chains that share a control's tables would draw the same paths again.
        delay = chain.delay if isinstance(chain, Reused) else 0
        if (key := (chain.problem.steps, delay, *map(id, chain.buffers()))) not in wholes:
            wholes[key] = chain.draw_whole(chunk.paths, generator)
        runs.append(Run(chain.problem, whole_start(chain.problem, wholes[key]), sampler.kernel))
        given[runs[-1]] = wholes[key].steps
    widest = max((run.problem for run in runs), key=normals_a_step)
    noise, counts = QuickNoise(widest, seeds.derive(seed, "steps"), chunk.number), list[int]()
    while going := [run for run in runs if run.steps_left]:
        chunk.check()
        counts, before = [run.rows for run in going], counts
        if counts != before:
            numbers, places = torch.cat([run.running for run in going]).unique(return_inverse=True)
        steps = noise.steps_at_once(going[0].taken, len(numbers))
        normals = noise.draw(min(steps, max(run.steps_left for run in going)), numbers)
        for run, rows in zip(going, places.split(counts), strict=True):
            own = normals[: run.steps_left, :, : normals_a_step(run.problem)]
            own = own if run.rows == chunk.paths else own.index_select(1, rows)
            if (drawn := given.get(run)) is not None:
                drawn = drawn[run.taken : run.taken + len(own)].index_select(1, run.running)
                own = torch.cat([drawn, own[..., drawn.shape[-1] :]], -1)
            run.advance(own)
    return [checked_outcome(run.problem, run.ends()) for run in runs]


def coupled_chunk(control: Control) -> int:
    """Twice a sampler's at most: each block of steps has more overhead here."""
    return chunk_size(control.problem, control.cost, most=16_384)


def draw_coupled(samplers: Sequence[Sampler], paths: int, seed: int) -> Coupled:
    """A problem that keeps side sums enters with those, in place of its own value."""
    chains = [sampler.control for sampler in samplers]
    problem = chains[0].problem
    widest = max(normals_a_step(chain.problem) for chain in chains)
    most = min(coupled_chunk(chains[0]), max(8, _NORMALS_A_STEP // widest) * widening(problem))
    if chains[0].whole_normals:
        most = min(most, whole_chunk(problem, chains[0].whole_normals, 16_384))
    size = even_size(problem, paths, most)

    def run(chunk: Chunk) -> Coupled:
        outcomes = _in_lockstep(samplers, chunk, seed)
        return Coupled.of([part for outcome in outcomes for part in outcome.side_sums or [outcome]])

    return summed("coupled paths", paths, size, run, samplers[-1].useful_threads(size), Coupled())
