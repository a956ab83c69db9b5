"""Subset simulation (Au and Beck), with levels that are fixed beforehand (Botev and Kroese).

A path that passes a level starts a short Markov chain, which moves all of its noise and stays above
the level. The states of that chain are its children. So each starting path's family gives an
independent and unbiased estimate, and no slope or score is needed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.errors import BlowUpError
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.whole_paths import WholePaths
from rarecontrol.support import seeds
from rarecontrol.support.memory import memo

# Each level is passed by one path in so many, which then has as many children.
CHILDREN = 4
_MOST_LEVELS, _ACCEPTED = 80, 0.35
_PILOT_PATHS, _FEWEST_PATHS, _NORMALS = 1024, 64, 2**24
# Added to the log of an outcome, so that a path that is paid ranks above any that is not.
_PAID = 1e4


class Level(NamedTuple):
    height: float
    step: float  # the share of fresh noise in a move


class Paths(NamedTuple):
    normals: Tensor
    log_size: Tensor
    rank: Tensor
    ancestor: Tensor

    def rows(self, which: Tensor) -> "Paths":
        return Paths(*(part[which] for part in self))


class Subsets:
    def __init__(self, problem: Problem, levels: list[Level]) -> None:
        self.problem, self.levels, self.chain = problem, levels, WholePaths(problem)
        self.batch = max(_FEWEST_PATHS, min(4 * _PILOT_PATHS, _NORMALS // self.chain.size))

    @property
    def family_work(self) -> float:
        return self.chain.path_work * (1 + len(self.levels) * (1 - 1 / CHILDREN))

    def run(
        self, count: int, generator: torch.Generator, settle: Callable[[Paths, float], None]
    ) -> None:
        """`settle` gets the paid paths that go no further, and the log of what each counts for."""
        paths = self.fresh(count, generator)
        for number, level in enumerate([*self.levels, Level(math.inf, 0.0)]):
            passed = paths.rank > level.height
            if (left := ~passed & (paths.log_size > -math.inf)).any():
                settle(paths.rows(left), -number * math.log(CHILDREN))
            if not passed.any():
                break
            paths = self.children(paths.rows(passed), level, generator)[0]

    def fresh(self, count: int, generator: torch.Generator) -> Paths:
        device = self.problem.device
        normals = torch.empty(count, self.chain.size, dtype=torch.float32, device=device)
        return self._ranked(
            normals.normal_(generator=generator), torch.arange(count, device=device)
        )

    def children(
        self, parents: Paths, level: Level, generator: torch.Generator
    ) -> tuple[Paths, float]:
        """By Crank–Nicolson moves, which keep the noise's law. Also the share that was accepted."""
        states, accepted = [parents], 0.0
        for _ in range(CHILDREN - 1):
            old = states[-1]
            moved = torch.empty_like(old.normals).normal_(0, level.step, generator=generator)
            new = self._ranked(
                moved.add_(old.normals, alpha=(1 - level.step**2) ** 0.5), old.ancestor
            )
            refused = ~(new.rank > level.height)
            for ours, theirs in zip(new[:3], old[:3], strict=True):
                ours[refused] = theirs[refused]
            states.append(new)
            accepted += (1 - float(refused.double().mean())) / (CHILDREN - 1)
        return Paths(*map(torch.cat, zip(*states, strict=True))), accepted

    def _ranked(self, normals: Tensor, ancestor: Tensor) -> Paths:
        log_size, height = self.chain.outcomes(normals)
        if not (log_size < math.inf).all():
            raise BlowUpError(
                f"Some paths blew up at dt = {self.problem.dt:g}, or have no outcome. Use a smaller "
                "dt, and check that the functions are defined wherever paths go."
            )
        paid = (_PAID + log_size).clamp(min=1).where(log_size > -math.inf, height.clamp(max=0))
        return Paths(
            normals,
            log_size,
            paid if self.problem.sharp_edge or self.problem.signed else log_size,
            ancestor,
        )


@memo
def subsets_of(problem: Problem) -> Subsets | None:
    """With the levels of a pilot run. None if that makes no headway."""
    subsets, generator = Subsets(problem, []), seeds.generator(0, problem.device)
    count, step = min(subsets.batch, _PILOT_PATHS), 0.8
    paths = subsets.fresh(count, generator)
    while len(subsets.levels) < _MOST_LEVELS:
        logs = paths.log_size
        if 2 * logs.logsumexp(0) - (2 * logs).logsumexp(0) >= math.log(len(logs) / CHILDREN**1.5):
            return subsets
        height = float(paths.rank.topk(count // CHILDREN + 1).values[-1])
        if not (passed := paths.rank > height).any():
            break
        subsets.levels.append(Level(height, step))
        paths, accepted = subsets.children(paths.rows(passed), subsets.levels[-1], generator)
        step = min(step * math.exp(2 * (accepted - _ACCEPTED)) * 0.9, 1.0)
        count = len(paths.rank)
    return None
