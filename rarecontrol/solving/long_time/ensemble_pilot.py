"""What a weighted ensemble needs first: its step, its importance, and when it has settled."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from rarecontrol.problems.findings.stability import Points
from rarecontrol.problems.findings.step_size import RESOLVED, StepSize
from rarecontrol.problems.schemes import exponential_scheme
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.noise import Noise
from rarecontrol.splitting.ensemble import Ensemble, Importance
from rarecontrol.support import seeds
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.linear import dot
from rarecontrol.support.memory import memo

_PARTICLES, _FEWEST_PARTICLES, _NUMBERS = 1024, 256, 2**17
_SCOUTS, _SCOUTED_STEPS, _MOST_SCOUTINGS, _LONGER = 32, 30, 16, 4.0
_FIRST_STEPS, _MOST_STEPS, _LOOKS = 32, 2**17, 16
# Between two branchings, the log of the importance should change by less than this.
_CHANGE, _MOST_INTERVAL = 0.7, 64
_MOST_CHILDREN = 4.0
# The rate has settled once doubling the age changes its log by less than this, beside this share
# of the rarity, for a pilot's own noise.
_STILL, _STILL_A_RARITY = 0.5, 0.03
# With fewer than this share of its weight left, the target is not rare.
_DRAINED = 0.1
# The rarity that a step is chosen for before the true one is known.
_USUAL_RARITY = 3.0
# Two chains take most of the step's error out, so the finer may have a step this much longer.
_SLACK = 2.5


@dataclass(frozen=True)
class EnsemblePilot:
    """
    Attributes:
        grid: that which the full run should use.
        interval: the time between two branchings.
        settling: the time from which the rate of arriving is about constant.
        mean_time: roughly.
        home: positions from the law of the paths that have not arrived.
        crowd: the particles that one starting path keeps alive.
    """

    problem: StoppedProblem
    grid: StoppedProblem
    importance: Importance
    interval: float
    settling: float
    mean_time: float
    home: Tensor
    crowd: float

    @property
    def is_rare(self) -> bool:
        """Whether most paths outlast the settling."""
        return self.mean_time > self.settling


@memo
def ensemble_pilot(problem: StoppedProblem) -> EnsemblePilot | None:
    """None if the rate does not settle within its limit of steps."""
    grid, generator = _first_grid(problem), seeds.generator(0, problem.device)
    count = max(_FEWEST_PARTICLES, min(_PARTICLES, _NUMBERS // problem.sde.dimension))
    ensemble = Ensemble(grid, problem.sde.typical_starts(count), Noise(grid, 0))
    end, interval, before = _FIRST_STEPS, 1, math.nan
    while end <= _MOST_STEPS:
        began, arrived, exposure, looks = ensemble.k, 0.0, 0.0, list[tuple[Tensor, ...]]()
        while ensemble.k < end and float(ensemble.weights.sum()) > _DRAINED * count:
            exposure += float(ensemble.weights.sum()) * interval * grid.dt
            earlier, weights = ensemble.heights, ensemble.weights
            ensemble.ancestors = torch.arange(len(ensemble), device=grid.device)
            arrived += float(ensemble.walk(interval)[1].sum())
            if not len(ensemble):
                break
            heights = ensemble.heights
            if ensemble.k - began >= len(looks) * (end - began) / _LOOKS:
                later = torch.zeros_like(earlier).index_copy(0, ensemble.ancestors, heights)
                looks.append((earlier, later, weights))
            _even_out(ensemble, heights, count, generator)
        if not len(ensemble) or not looks:
            return None
        heights, later, weights = map(torch.cat, zip(*looks, strict=True))
        importance = Importance.of(heights, later, weights)
        interval, rarity = _interval(ensemble, importance), float(importance.logs[-1])
        log_rate = math.log(arrived / exposure) if arrived else math.nan
        is_rare = float(ensemble.weights.sum()) > _DRAINED * count
        if not is_rare or abs(log_rate - before) < _STILL + _STILL_A_RARITY * rarity:
            home = ensemble.positions[
                torch.multinomial(ensemble.weights, count, True, generator=generator)
            ]
            crowd = float(weights @ importance(heights) / weights.sum())
            places = ensemble.points, Points(ensemble.points.k[:1].expand(count), home)
            grids = (_grid_through(grid, each, max(rarity, _USUAL_RARITY)) for each in places)
            final = min(grids, key=lambda each: each.dt)
            settling = 0.75 * ensemble.time if is_rare else ensemble.time
            mean_time = exposure / arrived if is_rare else settling / 2
            return EnsemblePilot(
                problem, final, importance, interval * grid.dt, settling, mean_time, home, crowd
            )
        before, end = log_rate, 2 * end
    return None


def is_stiff(grid: StoppedProblem) -> bool:
    return grid.dt * grid.sde.fastest_rate() > 1


def _even_out(ensemble: Ensemble, heights: Tensor, count: int, generator: torch.Generator) -> None:
    """As many particles for each decade of the weight that lies higher. The total weight stays."""
    order, weights, total = (
        heights.argsort(descending=True),
        ensemble.weights,
        ensemble.weights.sum(),
    )
    due = torch.empty_like(weights).scatter_(0, order, weights[order] / weights[order].cumsum(0))
    due = (due * (count / due.sum())).clamp(max=_MOST_CHILDREN)
    ensemble.copy(due.where(due.log().abs() > math.log(2), 1.0), generator)
    ensemble.weights *= total / ensemble.weights.sum()


def _interval(ensemble: Ensemble, importance: Importance) -> int:
    """In steps, from how far a trial stretch moves the particles."""
    problem, before = ensemble.problem, importance(ensemble.heights).log()
    for steps in (2**j for j in range(_MOST_INTERVAL.bit_length())):
        state = ensemble.kernel(
            ensemble.k, ensemble.state, ensemble.noise.normals(steps, len(ensemble))
        )[0]
        heights = problem.levels[0].height(state[0])
        if not (importance(heights).log() - before).square().mean().sqrt() < _CHANGE:
            return max(steps // 2, 1)
    return _MOST_INTERVAL


def _first_grid(problem: StoppedProblem) -> StoppedProblem:
    """From a step that resolves the whole drift, as much longer as the scheme's own rates allow."""
    sde = problem.sde
    if problem.has_grid:
        return problem
    is_spectral = exponential_scheme(sde) == "spectral" or sde.has_linear_part
    scheme = problem.scheme or (exponential_scheme(sde) if is_spectral else "strang")
    grid = problem.on_grid(
        min(RESOLVED / (sde.fastest_rate() or 1.0), problem.time_scale / 25), scheme
    )
    for _ in range(_MOST_SCOUTINGS):
        scouts = Ensemble(grid, sde.typical_starts(_SCOUTS), Noise(grid, 0))
        scouts.walk(_SCOUTED_STEPS)
        if len(scouts) < _SCOUTS / 2:
            break
        found = _grid_through(grid, scouts.points, _USUAL_RARITY)
        if found.dt < _LONGER * grid.dt:
            is_needless = not (problem.scheme or sde.has_linear_part or is_stiff(found))
            return found.on_grid(found.dt, "strang") if is_needless else found
        grid = grid.on_grid(_LONGER * grid.dt, scheme)
    return grid


def _grid_through(grid: StoppedProblem, points: Points, rarity: float) -> StoppedProblem:
    """The bridge between two steps knows no drift, so the level's own rate must be resolved too."""
    if not grid.continuous:
        return grid
    x, scales, t = points.thinned(_SCOUTS).x, grid.scales, points.x.new_zeros(())
    normal = value_and_gradient(grid.levels[0].height, x)[1]
    turned = value_and_gradient(partial(_along, grid, t, normal), x)[1]
    rates = (dot(turned, normal * scales**2) / dot(normal, normal * scales**2)).abs().nan_to_num(0)
    dt = min(
        StepSize(grid).resolving(points, whole=False),
        _SLACK * StepSize.accurate(float(rates.quantile(0.9)), rarity),
    )
    return grid.on_grid(float(f"{min(dt, 2 * _LONGER * grid.dt):.2g}"), grid.scheme)


def _along(grid: StoppedProblem, t: Tensor, normal: Tensor, x: Tensor) -> Tensor:
    return dot(grid.sde.drift(t, x), normal)
