"""A rough P(H ≥ c) for all c at once, by one short run of subset simulation. It only aims.

H is the height that a path reaches. Nothing is asked of it, so it may be bounded or have atoms.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rarecontrol.errors import BlowUpError
from rarecontrol.instanton.matrix_free.grid import one_step_is_exact
from rarecontrol.problems.base import Problem
from rarecontrol.problems.derived.highest import highest
from rarecontrol.problems.derived.pointwise import pointwise_kind
from rarecontrol.problems.findings.stability import Points, instability
from rarecontrol.problems.findings.step_size import FEWEST_STEPS, RESOLVED, StepSize, grid_steps
from rarecontrol.sampling.whole_paths import WholePaths
from rarecontrol.splitting.subsets import RARITY, Level, Paths, Subsets, passable
from rarecontrol.support import seeds
from rarecontrol.support.entry import entry_point

_FEWEST_PATHS, _SCOUTS = 256, 4
# Chains are short, so a stage adds this many times the variance that independent paths would.
_CORRELATION = 5.0
# Where fewer than this share lie above a tie, the paths are led on by their rays.
_PLATEAU = 1 / 32
_STRENGTHS = (1, 2, 4, 8, 16, 32)
# The step may be this many times an accurate one. Accuracy asks for no more steps than the second.
_SLACK, _MOST_STEPS, _MOST_GRIDS, _MOST_REFINED = 3.0, 3200, 3, 8


class Climb(NamedTuple):
    """`logs` is log P(H ≥ c) at the ascending `levels`, from so many `paths` a stage.

    If it `is_bounded`, far stronger noise did not pass the last level either. `normals` are those
    of some paths of the last stage.
    """

    grid: Problem
    levels: np.ndarray
    logs: np.ndarray
    paths: int
    is_bounded: bool
    normals: Tensor

    def is_a_bound(self, level: float) -> bool:
        """Whether far stronger noise does not pass it, beyond rounding."""
        return _is_a_bound(WholePaths(highest(self.grid)), self.normals, just_above(level))

    def instability(self) -> str | None:
        points = WholePaths(highest(self.grid)).points(self.normals[:_SCOUTS])
        return instability(self.grid, points, self.grid.steps)

    def noise(self, log_probability: float) -> float:
        """The standard error of log(P/(1 − P)) there."""
        stages = -log_probability / math.log(RARITY)
        variance = (RARITY - 1) * _CORRELATION * stages - 1 / math.expm1(log_probability - 1e-9)
        return math.sqrt(variance / self.paths)

    def log_at(self, level: float) -> float:
        """Beyond the last level it goes on as a Gaussian's would."""
        if level <= self.levels[-1]:
            return float(self.logs[np.searchsorted(self.levels, level)])
        middle, last = (np.searchsorted(-self.logs, -share * self.logs[-1]) for share in (0.4, 0.8))
        if self.is_bounded or middle == last:
            return -math.inf
        low, high = np.sqrt(-self.logs[[middle, last]])
        ahead = (level - self.levels[last]) / (self.levels[last] - self.levels[middle])
        return -(float(min(high + (high - low) * ahead, 1e150)) ** 2)


@entry_point
def raised(problem: Problem, level: float) -> Problem:
    """With the event H ≥ level."""
    return pointwise_kind(problem, "level").at(problem, level)


def just_above(level: float) -> float:
    return level + max(1e-12 * abs(level), 1e-290)


def climb(problem: Problem, lowest: float, work: float, seed: int, to: float = math.inf) -> Climb:
    """Until log P is below `lowest`, or paths pass the level `to`, for about this much `work`."""
    grid = rough_grid(problem)
    for tries in reversed(range(_MOST_GRIDS)):
        run, last = _Run(grid, lowest, work, seed), problem.has_grid or not tries
        try:
            found = run.until(lowest, to)
        except BlowUpError:
            if last:
                raise
            grid = grid.on_grid(grid.dt / 4, grid.scheme)
            continue
        if last or (steps := run.steps_needed()) <= grid.steps:
            break
        grid = grid.on_grid(
            grid.dt / grid_steps(min(steps / grid.steps, _MOST_REFINED), 1), grid.scheme
        )
    return found


def rough_grid(problem: Problem) -> Problem:
    """The problem's own, or one that follows plain paths up to its horizon."""
    span = problem.horizon
    assert span is not None
    if problem.has_grid:
        return problem
    if problem.sde.is_large and one_step_is_exact(problem):
        return problem.on_grid(span, "spectral")

    def plain_paths(grid: Problem) -> Points | None:
        chain, random = WholePaths(grid), seeds.generator(0, grid.device)
        normals = torch.randn(_SCOUTS, chain.size, generator=random, device=grid.device)
        return chain.points(normals) if chain.ends(normals)[0].isfinite().all() else None

    fewest, slack = (FEWEST_STEPS // 2, 2.0) if problem.sde.is_large else (FEWEST_STEPS, 1.0)
    grid = StepSize(problem).scouted(span, plain_paths, fewest, slack)
    return grid.on_grid(StepSize(problem).aligned(grid.dt), grid.scheme)


def _is_a_bound(chain: WholePaths, normals: Tensor, level: float) -> bool:
    return not any((chain.outcomes(factor * normals)[0] > level).any() for factor in _STRENGTHS)


class _Run:
    def __init__(self, grid: Problem, lowest: float, work: float, seed: int) -> None:
        self.grid, self.subsets = grid, Subsets(highest(grid), [])
        self.generator, self.log, self.move = seeds.generator(seed, grid.device), 0.0, 0.8
        passes = 1 - lowest / math.log(RARITY) * (1 - 1 / RARITY)
        affordable = work / (passes * self.subsets.chain.path_work)
        self.count = int(min(max(affordable, _FEWEST_PATHS), self.subsets.batch))

    def until(self, lowest: float, to: float) -> Climb:
        self.paths = self.subsets.fresh(self.count, self.generator)
        levels, logs, is_bounded = list[Tensor](), list[Tensor](), False
        while True:
            heights, ties = self.paths.rank.unique(return_counts=True)
            shares = ties.flip(0).cumsum(0).flip(0) / ties.sum().to(heights)
            levels.append(heights)
            logs.append(self.log + shares.log())
            height, rarity = passable(self.paths.rank)
            if height >= to or self.log - math.log(RARITY) < lowest:
                break
            if rarity * _PLATEAU <= 1:
                self.paths = self._beyond(self.subsets, self.paths, height, rarity)
            else:
                rarest = self.paths.normals[self.paths.rank.argsort()[-_FEWEST_PATHS:]]
                is_bounded = _is_a_bound(self.subsets.chain, rarest, height)
                if is_bounded or not self._leave(height, lowest):
                    break
            levels[-1], logs[-1] = heights[heights <= height], logs[-1][heights <= height]
        found = (torch.cat(parts).cpu().numpy() for parts in (levels, logs))
        normals = self.paths.normals[:_FEWEST_PATHS].clone()
        return Climb(self.grid, next(found), next(found), self.count, is_bounded, normals)

    def steps_needed(self) -> float:
        """To follow the rarest paths."""
        grid, rules = self.grid, StepSize(self.grid)
        points = self.subsets.chain.points(self.paths.normals[:_SCOUTS])
        span, dt = grid.steps * grid.dt, rules.resolving(points, whole=False)
        # The bridge between two steps knows no drift.
        rate = RESOLVED / rules.resolving(points) if grid.stops_early else RESOLVED / dt
        accurate = min(span / rules.accurate(rate, -self.log) / _SLACK, _MOST_STEPS)
        return max(span / dt / 2, 0 if grid.sde.is_large else accurate)

    def _beyond(self, subsets: Subsets, paths: Paths, height: float, rarity: float) -> Paths:
        passed = paths.rows(paths.rank > height)
        level = Level(height, max(round(self.count / len(passed.rank)), 2), self.move)
        paths, self.move = subsets.children(passed, level, self.generator)
        self.log -= math.log(rarity)
        return paths

    def _leave(self, plateau: float, lowest: float) -> bool:
        """Lead the paths above it, unless that is too rare to matter."""
        rays, before = Subsets(raised(self.grid, just_above(plateau)), [], True), self.log
        paths = rays.ranked(self.paths.normals, self.paths.ancestor)
        while self.log > lowest:
            height, rarity = passable(paths.rank)
            paid = paths.log_size > -math.inf
            if (share := float(paid.double().mean())) >= _PLATEAU:
                above = self.subsets.ranked(paths.normals, paths.ancestor)
                self.paths = self._beyond(self.subsets, above, plateau, 1 / share)
                return True
            if rarity == math.inf:
                break
            paths = self._beyond(rays, paths, height, rarity)
        self.log = before
        return False
