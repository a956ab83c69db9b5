"""A first look at a problem: how hard paths must be pushed, and on which grid to train."""

import math
import warnings
from dataclasses import dataclass

import torch

from rarecontrol.controls.plain import Plain
from rarecontrol.errors import InstantonError
from rarecontrol.instanton.objective import Objective, roll_out
from rarecontrol.instanton.path import Instanton
from rarecontrol.instanton.search import UnboundedError, instantons, search_is_cheap
from rarecontrol.instanton.starts import action, trial_drives
from rarecontrol.problems.base import Problem
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot
from rarecontrol.training.paths.batch import Batch, record
from rarecontrol.training.paths.pushes import PushedNoise, Pushes

_LONGEST_PATH = 1000


@dataclass(frozen=True)
class Difficulty:
    """
    Attributes:
        problem: the one to train on. Stopped problems are coarsened and their paths capped.
        action: the cost ½∫|v|² dt of making the rare event happen.
        duration: how long that takes.
        instantons: those that training should keep in sight.
    """

    problem: Problem
    action: float
    duration: float
    instantons: list[Instanton]


def assess(problem: Problem) -> Difficulty:
    if isinstance(problem, StoppedProblem):
        return _assess_stopped(problem)
    duration = problem.steps * problem.dt
    if search_is_cheap(problem):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = instantons(problem)
        except UnboundedError:
            raise
        except InstantonError:
            pass
        else:
            near = [path for path in found if path.value > found[0].value - 20 * problem.eps][:32]
            cost = max(float(action(problem, path.drive)) for path in near)
            return Difficulty(problem, max(cost, problem.eps), duration, near)
    objective = Objective(problem, problem.final_value)
    drives = trial_drives(objective, sizes=9)
    best = objective.value(*roll_out(problem, drives)).argmax()
    return Difficulty(
        problem, max(float(action(problem, drives[:, best])), problem.eps), duration, []
    )


def _assess_stopped(problem: StoppedProblem) -> Difficulty:
    """Push ever harder in random directions, and see which arrival is cheapest."""
    sde = problem.sde
    gap = float(problem.distances(sde.x0.new_zeros(()), sde.x0).abs().min().clamp(max=1e3))
    trial = problem.with_horizon(min(problem.steps, 4 * _LONGEST_PATH))
    paths = max(64, min(512, 4096 // sde.dimension))
    random = torch.Generator().manual_seed(0)
    direction = torch.randn(paths, sde.noise_dimension, generator=random, dtype=torch.float64)
    strength = torch.logspace(-2, 2, paths, dtype=torch.float64) * max(1.0, min(gap, 10.0))
    force = torch.nn.functional.normalize(direction, dim=-1) * strength[:, None]
    always = torch.full((1, paths), trial.steps)
    pushes = Pushes(force[None].to(sde.x0), 0 * always.to(sde.x0.device), always.to(sde.x0.device))
    batch = record(Plain(trial), paths, PushedNoise(trial, 0, pushes))

    time = batch.length * problem.dt
    arrived = (batch.ending == 1) & batch.states[-1].isfinite().all(-1)
    if not arrived.any():
        arrived = batch.length == batch.length.max()
    costs = torch.where(arrived, 0.5 * strength.to(time) ** 2 * time, math.inf)
    cheapest = costs.argsort()[: max(1, int(arrived.sum()) // 10)]
    duration, cost = float(time[cheapest].median()), float(costs[cheapest].median())

    resolving = max(duration / 200, min(duration / 40, (problem.horizon or 0) / _LONGEST_PATH))
    dt = min(0.05 / max(_stiffness(batch.select(cheapest)), 1e-9), resolving)
    ratio = max(1, int(dt / problem.dt))
    if problem.horizon is None:
        coarse = problem.with_dt(ratio * problem.dt)
        coarse = coarse.with_horizon(min(coarse.steps, _LONGEST_PATH))
    else:
        coarse = problem.with_dt(problem.horizon / math.ceil(problem.steps / ratio))
    cost = max(cost, problem.eps)
    coarse.steepest = max(4 * math.sqrt(2 * cost / duration), 3 * cost / gap)
    return Difficulty(coarse, cost, duration, [])


@torch.enable_grad()
def _stiffness(batch: Batch) -> float:
    """About the largest rate |∇b| along the paths."""
    x = tracked(batch.states[:-1])
    drift = batch.problem.sde.drift(x.new_zeros(()), x)
    direction = torch.nn.functional.normalize(batch.states.diff(dim=0), dim=-1)
    return float(
        gradient(dot(drift, direction), x)
        .norm(dim=-1)
        .nan_to_num(0, 0, 0)[batch.running][:100_000]
        .quantile(0.9)
    )
