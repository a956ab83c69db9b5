"""A first look at a problem: how hard paths must be forced, and on which grid to train."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch

from rarecontrol.controls.base import Potential, pack, unpack
from rarecontrol.errors import InstantonError
from rarecontrol.instanton.matrix_free.crowd import can_be_searched
from rarecontrol.instanton.matrix_free.laplace import needs_no_matrix
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.path import Instanton
from rarecontrol.instanton.products import ProductRoutes, product_routes
from rarecontrol.instanton.rolling import roll_out
from rarecontrol.instanton.routes import Route, crowd_routes
from rarecontrol.instanton.search import UnboundedError, instantons, search_is_cheap
from rarecontrol.instanton.start_step import with_start_step
from rarecontrol.instanton.starts import action, action_unit, forcings, trial_drives
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.step_size import StepSize
from rarecontrol.problems.findings.structure import exits_are_plain
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.problems.schemes import EXPONENTIAL
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.arrivals import arrivals
from rarecontrol.sampling.growth_grid import at_home
from rarecontrol.splitting.cross_check import FAILURES
from rarecontrol.splitting.learning import learn_score, learn_steering

_LONGEST_PATH = 1000
# The training grid of a stopped problem keeps rate × dt below this, and has between these many
# steps to an exit.
_RESOLVED = 0.05
_FEWEST_STEPS, _MOST_STEPS = 40, 200
# Instantons within this many ε of the best are kept in sight, up to this many of them.
_NEAR, _MOST_INSTANTONS = 20, 32
# A score that leaves steered particles this relative variance has not learned the way.
_USELESS_VARIANCE = 100.0
# A coarser grid is worth its error once the step is this many times as long.
_LEAST_COARSENING = 1.5
# A growth rate is learned on so many of its paths in a row, out to states of this action over ε.
_STATIONARY_PATHS, _STATIONARY_RARITY = 3, 10.0


@dataclass(frozen=True)
class Difficulty:
    """
    Attributes:
        problem: the one to train on. Stopped problems are coarsened and their paths capped.
        action: the cost ½∫|v|² dt of making the rare event happen.
        duration: how long that takes.
        instantons: those that training should keep in sight.
        guide: splitting's score, which has seen every route of paths that stop.
        product: the routes of independent axes, which stand in for the instantons.
        routes: those that were found without matrices, which do so in many dimensions.
    """

    problem: Problem
    action: float
    duration: float
    instantons: list[Instanton]
    guide: Potential | None = None
    product: ProductRoutes | None = None
    routes: tuple[Route, ...] = ()

    def describe(self) -> dict[str, Any]:
        """What a network's weights are relative to, for a checkpoint."""
        problem = self.problem
        grid = {"dt": problem.dt, "steps": problem.steps, "steepest": problem.steepest}
        guide = None if self.guide is None else pack(self.guide)
        sizes = {"action": self.action, "duration": self.duration}
        return {**sizes, **grid, "scheme": problem.scheme, "guide": guide}

    def as_described(self, saved: dict[str, Any]) -> "Difficulty":
        problem = self.problem.with_dt(saved["dt"], saved.get("scheme"))
        problem = problem.with_step_limit(saved["steps"])
        problem.steepest = saved["steepest"]
        guide = unpack(problem, saved["guide"]) if saved.get("guide") else None
        action, duration = saved["action"], saved["duration"]
        return replace(self, problem=problem, action=action, duration=duration, guide=guide)


def assess(problem: Problem, snapshot: dict[str, Any] | None = None) -> Difficulty:
    """As it was found before, if training resumes from a `snapshot`."""
    described = None if snapshot is None else snapshot.get("difficulty")
    # A checkpoint of format 1 does not hold the figures that its weights are relative to. They are
    # found as it did, with forcings of fixed sizes.
    absolute_units = snapshot is not None and described is None
    if isinstance(problem, GrowthRate):
        found = _assess_growth(at_home(problem))
    elif not isinstance(problem, StoppedProblem):
        found = _assess_horizon(problem, absolute_units)
    elif described is not None:
        found = Difficulty(problem, 0.0, 0.0, [])
    else:
        guided = None if absolute_units else _assess_by_splitting(problem)
        found = guided or _assess_by_forcings(problem, absolute_units)
    return found if described is None else found.as_described(described)


def _assess_growth(problem: GrowthRate) -> Difficulty:
    longer = problem.with_step_limit(_STATIONARY_PATHS * problem.steps)
    return Difficulty(longer, _STATIONARY_RARITY * problem.eps, problem.path_time, [])


def _assess_horizon(problem: Problem, absolute_units: bool) -> Difficulty:
    duration = problem.steps * problem.dt
    if not absolute_units and (product := product_routes(problem)) is not None:
        return Difficulty(problem, max(product.action, problem.eps), duration, [], product=product)
    if search_is_cheap(problem):
        try:
            with warnings.catch_warnings(action="ignore"):
                found = instantons(problem)
        except UnboundedError:
            raise
        except InstantonError:
            pass
        else:
            least = found[0].value - _NEAR * problem.eps
            near = [path for path in found if path.value > least][:_MOST_INSTANTONS]
            cost = max(path.action for path in near)
            return Difficulty(problem, max(cost, problem.eps), duration, near)
    elif needs_no_matrix(problem) and can_be_searched(problem):
        with suppress(InstantonError):
            every = tuple(crowd_routes(problem, _MOST_INSTANTONS))
            cost = max(float(action(problem, route.drive)) for route in every)
            return Difficulty(problem, max(cost, problem.eps), duration, [], routes=every)
    chain = with_start_step(problem)
    objective = Objective(chain, chain.final_value)
    if absolute_units:
        drives = forcings(objective, torch.logspace(-4, 4, 9))
    else:
        drives = trial_drives(objective, action_unit(chain), sizes=9)
    best = objective.value(*roll_out(chain, drives)).argmax()
    cost = float(action(problem, drives[:, best]))
    return Difficulty(problem, max(cost, problem.eps), duration, [])


def _assess_by_splitting(problem: StoppedProblem) -> Difficulty | None:
    """Steady forcings excite no resonance, and never swing back around a well."""
    if not problem.is_probability or exits_are_plain(problem):
        return None
    try:
        guide, learned = learn_steering(problem), learn_score(problem)
    except FAILURES:
        return None
    if guide is None or not learned.steered_variance < _USELESS_VARIANCE:
        return None
    dt = min(learned.longest / _LONGEST_PATH, 2 * learned.dt)
    coarse = problem
    if dt > _LEAST_COARSENING * problem.dt:
        # On a longer step Euler's scheme would be another system. An exponential one has drives
        # of its own, which the network must keep.
        scheme = str(problem.scheme) if problem.scheme in EXPONENTIAL else "strang"
        coarse = StepSize(problem).grid(dt, scheme)
    steps = min(math.ceil(learned.longest / 2 / coarse.dt), 2 * _LONGEST_PATH, coarse.steps)
    cost = max(-float(guide.on(coarse).value(0, problem.sde.x0[None])), problem.eps)
    coarse = _softened(coarse.with_step_limit(steps), cost, learned.mean)
    return Difficulty(coarse, cost, learned.mean, [], guide.on(coarse))


def _softened(problem: StoppedProblem, cost: float, duration: float) -> StoppedProblem:
    gap = float(problem.distances(problem.index(0), problem.sde.x0[None]).abs().min())
    twin = problem.with_eps(problem.eps)
    twin.steepest = max(4 * math.sqrt(2 * cost / duration), 3 * cost / gap)
    return twin


def _assess_by_forcings(problem: StoppedProblem, absolute_units: bool) -> Difficulty:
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
    return Difficulty(_softened(coarse, cost, duration), cost, duration, [])
