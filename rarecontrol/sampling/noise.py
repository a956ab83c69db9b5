"""The random numbers of one chunk of paths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import is_traceable
from rarecontrol.support import seeds

# Steps whose normals are drawn at once. It is part of what a seed means.
BLOCK = 10

_FEWEST_ROWS, _PRODUCT_ROWS, _PRODUCT_NUMBERS, _WHOLE_NORMALS = 8, 128, 2**18, 2**23
_LEAST_SHARED, _DEVICE_WIDENING = 256, 64
# A stretch has at most this many normals, and this share of the steps so far.
_NORMALS_AT_ONCE, _SHARE_AT_ONCE = 2**16, 1 / 8
# A control that costs more than this gets chunks of at most this many paths.
_COSTLY, _COSTLY_CHUNK = 10, 2048

PRECISIONS = {"float32": torch.float32, "float64": torch.float64}


def normals_a_step(problem: Problem) -> int:
    return problem.drives + problem.extra_normals


def chunk_size(problem: Problem, cost: float = 1.0, most: int = 8192) -> int:
    """Paths that advance together. Of the machine, only the kind of device counts.

    A costly control has wide intermediate arrays, which must stay in the processor's cache.
    """
    width = max(problem.sde.dimension, problem.drives)
    cached = max(_FEWEST_ROWS, 2 ** (16 - (width - 1).bit_length()))
    return min(_COSTLY_CHUNK if cost > _COSTLY else most, cached) * widening(problem)


def whole_chunk(problem: Problem, normals: int, most: int = 8192) -> int:
    """Of paths that draw so many normals at once. Matrix products need rows to be quick."""
    width = max(problem.sde.dimension, problem.drives)
    rows = max(chunk_size(problem, most=most), min(_PRODUCT_ROWS, _PRODUCT_NUMBERS // width))
    return max(1, min(rows, _WHOLE_NORMALS * widening(problem) // normals))


def widening(problem: Problem) -> int:
    """Any device but the CPU pays for each launch, so it takes this many times the rows at once."""
    return 1 if problem.device.type == "cpu" else _DEVICE_WIDENING


def even_size(problem: Problem, paths: int, most: int) -> int:
    """Of an even number of equal chunks, so that even a short run keeps two cores busy."""
    few = paths * math.sqrt(problem.sde.dimension) < _LEAST_SHARED
    if few or not is_traceable(problem) or problem.device.type != "cpu":
        return most
    return math.ceil(paths / (2 * math.ceil(paths / (2 * most))))


class Noise:
    """Standard normals. In float32 they come faster, and end near 5.8 standard deviations."""

    def __init__(
        self, problem: Problem, seed: int, chunk: int = 0, dtype: torch.dtype = torch.float32
    ) -> None:
        self.device, self.dtype = problem.device, dtype
        self.width = normals_a_step(problem)
        self.generator = seeds.generator(seed, self.device, chunk)

    def steps_at_once(self, taken: int, paths: int) -> int:
        """Before the next look at which paths have stopped."""
        return BLOCK

    def draw(self, steps: int, running: Tensor) -> Tensor:
        """Shape (steps, len(running), width), for the paths whose numbers are `running`."""
        return self.normals(steps, len(running))

    def normals(self, steps: int, paths: int) -> Tensor:
        shape = (steps, paths, self.width)
        return torch.randn(shape, generator=self.generator, dtype=self.dtype, device=self.device)


class QuickNoise(Noise):
    """The few paths that last long take many blocks at once."""

    def steps_at_once(self, taken: int, paths: int) -> int:
        most = min(_NORMALS_AT_ONCE // (paths * self.width), int(_SHARE_AT_ONCE * taken))
        return BLOCK * max(1, most // BLOCK)


class GivenNoise(Noise):
    """The first columns of the normals are `given`, (steps, paths, columns)."""

    def __init__(self, rest: Noise, given: Tensor) -> None:
        self.__dict__.update(vars(rest))
        self.rest, self.given, self.width = rest, given, rest.width - given.shape[-1]

    def steps_at_once(self, taken: int, paths: int) -> int:
        return self.rest.steps_at_once(taken, paths)

    def draw(self, steps: int, running: Tensor) -> Tensor:
        given, self.given = self.given[:steps].to(self.dtype), self.given[steps:]
        given = given if len(running) == given.shape[1] else given.index_select(1, running)
        if not self.width:
            return given.contiguous()
        return torch.cat([given, self.normals(steps, len(running))], -1)


class Forcings(NamedTuple):
    """Extra drives, each constant over its own steps. Laid out (forcings, paths, ...)."""

    force: Tensor
    begin: Tensor
    end: Tensor

    def detour(self, problem: Problem) -> Tensor:
        """About −log of the chance that the noise would do this by itself."""
        time = (self.end - self.begin) * problem.dt
        return (0.5 * self.force.square().sum(-1) * time).sum(0) / problem.eps


class ForcedNoise(Noise):
    def __init__(self, problem: Problem, seed: int, forcings: Forcings) -> None:
        super().__init__(problem, seed)
        self.forcings, self.taken = forcings, 0
        self.unit = math.sqrt(problem.dt / problem.eps)

    def draw(self, steps: int, running: Tensor) -> Tensor:
        normals = super().draw(steps, running).double()
        k = torch.arange(self.taken, self.taken + steps, device=self.device)[:, None, None]
        self.taken += steps
        force, begin, end = (part[:, running] for part in self.forcings)
        active = (begin <= k) & (k < end)
        normals[..., : force.shape[-1]] += self.unit * (active[..., None] * force).sum(1)
        return normals.to(self.dtype)
