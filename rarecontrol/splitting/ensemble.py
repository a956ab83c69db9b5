"""A weighted ensemble (Huber and Kim) that branches on the level of a stopped problem.

Its importance is the inverse of the least flux up to a level, so that as many particles cross each
level before a bottleneck, and none are added after it. It needs no well, score or coordinates.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.controls.plain import Plain
from rarecontrol.errors import BlowUpError
from rarecontrol.problems.base import State
from rarecontrol.problems.findings.stability import Points
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.kernel import Kernel
from rarecontrol.sampling.noise import Noise

# Particles branch above the level that this share of paths exceeds. One whose weight is within the
# second factor of its due is left alone, and none has more children than the third.
_COMMON, _WINDOW, _MOST_CHILDREN = 0.25, 2.0, 16
# The importance stops growing where this share of the particles lies higher.
_KNOTS, _TOP = 64, 0.03


class Importance(NamedTuple):
    heights: Tensor
    logs: Tensor

    @classmethod
    def of(cls, before: Tensor, after: Tensor, weights: Tensor) -> "Importance":
        """From the heights of weighted particles at the two ends of a short stretch."""
        heights, order = before.sort()
        higher = weights[order].flip(0).cumsum(0).flip(0) / weights.sum()
        places = (torch.linspace(0, 1 - _TOP, _KNOTS) * len(heights)).long().to(order.device)
        knots, common = heights[places], int((higher[places] > _COMMON).sum().clamp(min=1)) - 1
        flux = ((before <= knots[:, None]) & (knots[:, None] < after)).to(weights) @ weights
        flux[:common] = flux[common]
        least = flux.where(flux > 0, flux.max()).cummin(0).values
        return cls(knots, (least[0] / least).log().nan_to_num(0))

    def __call__(self, heights: Tensor) -> Tensor:
        right = torch.searchsorted(self.heights, heights.contiguous()).clamp(1, _KNOTS - 1)
        low, high = self.heights[right - 1], self.heights[right]
        share = ((heights - low) / (high - low)).nan_to_num(0).clamp(0, 1)
        return self.logs[right - 1].lerp(self.logs[right], share).exp()


class Ensemble:
    """Particles with weights, each of which descends from one of the `starts`."""

    def __init__(
        self, problem: StoppedProblem, starts: Tensor, noise: Noise, kernel: Kernel | None = None
    ) -> None:
        self.problem, self.noise, self.kernel = problem, noise, kernel or Kernel(Plain(problem))
        self.state: State = problem.start_at(starts)
        self.weights, self.k, self.steps = torch.ones_like(self.state[1]), 0, 0
        self.ancestors = torch.arange(len(starts), device=problem.device)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def time(self) -> float:
        return self.k * self.problem.dt

    @property
    def positions(self) -> Tensor:
        return self.problem.position(self.problem.index(self.k), self.state[0])

    @property
    def heights(self) -> Tensor:
        """At the chain's states, which serve as well as positions and cost less."""
        return self.problem.levels[0].height(self.state[0])

    @property
    def points(self) -> Points:
        return Points(torch.full_like(self.ancestors, self.k), self.state[0])

    def walk(self, steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """The ancestors, weights and times of those that arrive, and so leave it."""
        normals = self.noise.normals(steps, len(self))
        self.state = self.kernel(self.k, self.state, normals)[0]
        self.k, self.steps = self.k + steps, self.steps + steps * len(self)
        if not (self.state[0].sum(-1) + self.state[1]).isfinite().all():
            raise BlowUpError(
                f"Some paths blew up at dt = {self.problem.dt:g}. Use a smaller dt, and check that "
                "the drift and sigma are defined wherever paths go."
            )
        arrived = ~self.problem.alive(self.state)
        gone = (
            self.ancestors[arrived],
            self.weights[arrived],
            self.problem.elapsed(self.state)[arrived],
        )
        if len(gone[0]):
            self.keep((~arrived).nonzero()[:, 0])
        return gone

    def branch(self, importance: Importance, generator: torch.Generator) -> None:
        if not len(self):
            return
        due = (self.weights * importance(self.heights)).clamp(max=_MOST_CHILDREN)
        self.copy(due.where(due.log().abs() > math.log(_WINDOW), 1.0), generator)

    def copy(self, expected: Tensor, generator: torch.Generator) -> None:
        """So many times on average, with the weight shared out."""
        luck = torch.empty_like(expected).uniform_(generator=generator)
        self.weights = self.weights / expected
        self.keep(torch.repeat_interleave((expected + luck).floor().long()))

    def keep(self, rows: Tensor) -> None:
        self.state = tuple(part[rows] for part in self.state)
        self.weights, self.ancestors = self.weights[rows], self.ancestors[rows]
