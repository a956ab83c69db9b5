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

# A level aims at being passed by one path in so many. The last needs one hit in the second.
RARITY, _LAST_RARITY = 4, 8
_MOST_LEVELS, _ACCEPTED = 80, 0.4
_PILOT_PATHS, _FEWEST_PATHS, _NORMALS = 1024, 64, 2**24
# Added to the log of an outcome, so that a path that is paid ranks above any that is not.
_PAID = 1e4
# A path is ranked by its ray in so many halvings, between its own strength and this.
_HALVINGS, _STRONGEST, _AGREEMENT = 7, 30.0, 0.95


class Level(NamedTuple):
    height: float
    children: int
    step: float  # the share of fresh noise in a move


class Paths(NamedTuple):
    normals: Tensor
    log_size: Tensor
    rank: Tensor
    ancestor: Tensor

    def rows(self, which: Tensor) -> "Paths":
        return Paths(*(part[which] for part in self))


class Subsets:
    """Paths are ranked by their level or, `by_rays`, by how little their noise must be strengthened
    to meet the event. That costs more, and does not depend on how the level is written."""

    def __init__(self, problem: Problem, levels: list[Level], by_rays: bool = False) -> None:
        self.problem, self.levels, self.by_rays = problem, levels, by_rays
        self.chain = WholePaths(problem)
        self.batch = max(_FEWEST_PATHS, min(4 * _PILOT_PATHS, _NORMALS // self.chain.size))

    @property
    def family_work(self) -> float:
        return self.chain.path_work * (1 + len(self.levels) * (1 - 1 / RARITY))

    def run(
        self, count: int, generator: torch.Generator, settle: Callable[[Paths, float], None]
    ) -> None:
        """`settle` gets the paid paths that go no further, and the log of what each counts for."""
        paths, log_factor = self.fresh(count, generator), 0.0
        for level in [*self.levels, Level(math.inf, 1, 0.0)]:
            passed = paths.rank > level.height
            if (left := ~passed & (paths.log_size > -math.inf)).any():
                settle(paths.rows(left), log_factor)
            if not passed.any():
                break
            paths = self.children(paths.rows(passed), level, generator)[0]
            log_factor -= math.log(level.children)

    def fresh(self, count: int, generator: torch.Generator) -> Paths:
        ancestor = torch.arange(count, device=self.problem.device)
        normals = ancestor.new_empty(count, self.chain.size, dtype=torch.float32)
        return self.ranked(normals.normal_(generator=generator), ancestor)

    def children(
        self, parents: Paths, level: Level, generator: torch.Generator
    ) -> tuple[Paths, float]:
        """By Crank–Nicolson moves, which keep the noise's law. Also a better step for the next."""
        states, accepted, kept = [parents], 0.0, math.sqrt(1 - level.step**2)
        for _ in range(level.children - 1):
            old = states[-1]
            moved = torch.empty_like(old.normals).normal_(0, level.step, generator=generator)
            new = self.ranked(moved.add_(old.normals, alpha=kept), old.ancestor)
            refused = ~(new.rank > level.height)
            for ours, theirs in zip(new[:3], old[:3], strict=True):
                ours[refused] = theirs[refused]
            states.append(new)
            accepted += (1 - float(refused.double().mean())) / (level.children - 1)
        step = min(level.step * math.exp(2 * (accepted - _ACCEPTED)), 1.0)
        return Paths(*map(torch.cat, zip(*states, strict=True))), step

    def ranked(self, normals: Tensor, ancestor: Tensor) -> Paths:
        problem, (log_size, height) = self.problem, self.chain.outcomes(normals)
        if not (log_size < math.inf).all():
            raise BlowUpError(
                f"Some paths blew up at dt = {problem.dt:g}, or have no outcome. Use a smaller dt, "
                "and check that the functions are defined wherever paths go."
            )
        if not problem.splits:
            return Paths(normals, log_size, log_size, ancestor)
        height = -self._log_strength(normals) if self.by_rays else height.clamp(max=0)
        rank = (_PAID + log_size).clamp(min=1).where(log_size > -math.inf, height)
        return Paths(normals, log_size, rank, ancestor)

    def _log_strength(self, normals: Tensor) -> Tensor:
        """One that blows a path up counts as enough."""
        low, width = self.problem.sde.x0.new_zeros(len(normals)), math.log(_STRONGEST)
        for _ in range(_HALVINGS):
            width /= 2
            stronger = normals.clone()
            stronger[:, : self.chain.driving] *= (low + width).exp()[:, None]
            low += width * (self.chain.outcomes(stronger)[0] == -math.inf)
        return low


def passable(ranks: Tensor) -> tuple[float, float]:
    """The rank that about one path in `RARITY` exceeds, and one in how many does.

    Ranks may tie, as those of a count do. If all do, none exceeds it.
    """
    heights, ties = ranks.unique(return_counts=True)
    rarities = len(ranks) / (len(ranks) - ties.cumsum(0)).to(ranks)
    chosen = int((rarities / RARITY).log().abs().argmin())
    return float(heights[chosen]), float(rarities[chosen])


@memo
def level_leads(problem: Problem) -> bool:
    """Whether the paths that are nearest to the event along their rays have high levels too. They
    do not where one part of a level is in far smaller units than another."""
    if not problem.splits:
        return True
    ranks = []
    for by_rays in (False, True):
        subsets, generator = Subsets(problem, [], by_rays), seeds.generator(0, problem.device)
        ranks.append(subsets.fresh(min(subsets.batch, _PILOT_PATHS // 2), generator).rank)
    nearest = ranks[1].topk(len(ranks[1]) // 10).indices
    return bool((ranks[0][nearest] >= ranks[0].quantile(2 / 3)).double().mean() >= _AGREEMENT)


@memo
def subsets_of(problem: Problem, by_rays: bool) -> Subsets | None:
    """With the levels of a pilot run. None if that makes no headway."""
    subsets, generator = Subsets(problem, [], by_rays), seeds.generator(0, problem.device)
    count, step = min(subsets.batch, _PILOT_PATHS), 0.8
    paths = subsets.fresh(count, generator)
    while len(subsets.levels) < _MOST_LEVELS:
        logs = paths.log_size
        if 2 * logs.logsumexp(0) - (2 * logs).logsumexp(0) >= math.log(len(logs) / _LAST_RARITY):
            return subsets
        height, rarity = passable(paths.rank)
        if rarity == math.inf:
            break
        level = Level(height, max(round(rarity * count / len(logs)), 2), step)
        paths, step = subsets.children(paths.rows(paths.rank > level.height), level, generator)
        subsets.levels.append(level)
    return None
