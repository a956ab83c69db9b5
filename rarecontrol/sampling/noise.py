"""The random numbers of one chunk of paths."""

import torch
from torch import Tensor

from rarecontrol.problems.base import Problem
from rarecontrol.support import seeds

# Steps whose normals are drawn at once. It is part of what a seed means.
BLOCK = 10

PRECISIONS = {"float32": torch.float32, "float64": torch.float64}


def chunk_size(problem: Problem, cost: float = 1.0) -> int:
    """Paths that advance together. It depends on the problem and the control, not the machine.

    A costly control has wide intermediate arrays, which must stay in the processor's cache.
    """
    width = max(problem.sde.dimension, problem.sde.noise_dimension)
    return min(2048 if cost > 10 else 8192, max(64, 2 ** (16 - (width - 1).bit_length())))


class Noise:
    """Standard normals. In float32 they come faster, and end near 5.8 standard deviations."""

    def __init__(
        self, problem: Problem, seed: int, chunk: int = 0, dtype: torch.dtype = torch.float32
    ) -> None:
        self.device, self.dtype = problem.device, dtype
        self.width = problem.sde.noise_dimension + problem.extra_normals
        self.generator = seeds.generator(seed, self.device, chunk)

    def draw(self, steps: int, running: Tensor) -> Tensor:
        """Shape (steps, len(running), width), for the paths whose numbers are `running`."""
        return self.normals(steps, len(running))

    def normals(self, steps: int, paths: int) -> Tensor:
        shape = (steps, paths, self.width)
        return torch.randn(shape, generator=self.generator, dtype=self.dtype, device=self.device)
