"""A first look at a problem: how hard paths must be pushed, and on which grid to train."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.objective import Objective, roll_out
from rarecontrol.instanton.path import Instanton
from rarecontrol.instanton.search import UnboundedError, instantons, search_is_cheap
from rarecontrol.instanton.starts import action, action_unit, pushes, trial_drives
from rarecontrol.problems.base import Problem
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.arrivals import arrivals

_LONGEST_PATH = 1000
# The training grid of a stopped problem keeps rate × dt below this, and has between these many
# steps to an exit.
_RESOLVED = 0.05
_FEWEST_STEPS, _MOST_STEPS = 40, 200
# Instantons within this many ε of the best are kept in sight, up to this many of them.
_NEAR, _MOST_INSTANTONS = 20, 32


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

    def describe(self) -> dict[str, Any]:
        """What a network's weights are relative to, for a checkpoint."""
        problem = self.problem
        grid = {"dt": problem.dt, "steps": problem.steps, "steepest": problem.steepest}
        return {"action": self.action, "duration": self.duration, **grid}

    def as_described(self, saved: dict[str, Any]) -> "Difficulty":
        problem = self.problem.with_dt(saved["dt"]).with_step_limit(saved["steps"])
        problem.steepest = saved["steepest"]
        return replace(self, problem=problem, action=saved["action"], duration=saved["duration"])


def assess(problem: Problem, absolute_units: bool = False) -> Difficulty:
    """A checkpoint of format 1 does not hold the figures that its weights are relative to.
    `absolute_units` finds them as it did, with pushes of fixed sizes."""
    if isinstance(problem, StoppedProblem):
        return _assess_stopped(problem, absolute_units)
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
            least = found[0].value - _NEAR * problem.eps
            near = [path for path in found if path.value > least][:_MOST_INSTANTONS]
            cost = max(float(action(problem, path.drive)) for path in near)
            return Difficulty(problem, max(cost, problem.eps), duration, near)
    objective = Objective(problem, problem.final_value)
    if absolute_units:
        drives = pushes(objective, torch.logspace(-4, 4, 9))
    else:
        drives = trial_drives(objective, action_unit(problem), sizes=9)
    best = objective.value(*roll_out(problem, drives)).argmax()
    cost = float(action(problem, drives[:, best]))
    return Difficulty(problem, max(cost, problem.eps), duration, [])


def _assess_stopped(problem: StoppedProblem, absolute_units: bool) -> Difficulty:
    gap = float(problem.distances(problem.index(0), problem.sde.x0[None]).abs().min())
    span, scales = None, problem.scales
    if absolute_units:
        unit = min(max(gap, 1.0), 10.0)
        span, scales = (0.01 * unit, 100 * unit), torch.ones_like(scales)
    found = arrivals(problem, span)
    rate = found.rate(found.cheapest.states.diff(dim=0) / scales, scales)

    duration, cost = found.duration, max(found.action, problem.eps)
    affordable = min(duration / _FEWEST_STEPS, (problem.horizon or 0) / _LONGEST_PATH)
    dt = min(max(duration / _MOST_STEPS, affordable), _RESOLVED / rate if rate else math.inf)
    coarse = problem.coarsened(max(1, int(dt / problem.dt)))
    coarse = coarse.with_step_limit(min(coarse.steps, _LONGEST_PATH))
    coarse.steepest = max(4 * math.sqrt(2 * cost / duration), 3 * cost / gap)
    return Difficulty(coarse, cost, duration, [])
