"""The mass that a run has missed around the routes that the instanton search knows."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.controls.instanton_blend import shifts
from rarecontrol.controls.whole_noise import WholeNoise
from rarecontrol.instanton.matrix_free.crowd import can_be_searched, crowd
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.instanton.products import product_routes
from rarecontrol.instanton.routes import Route, exit_routes, routes
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import exits_are_plain
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.kernel import work
from rarecontrol.sampling.weights import Weights
from rarecontrol.sampling.whole_paths import WholePaths
from rarecontrol.splitting.steering import scores_in
from rarecontrol.support import seeds
from rarecontrol.support.memory import memo

# Probes around each route: as many as this work allows, between these counts.
_PROBE_WORK, _FEWEST_PROBES, _MOST_PROBES = 1e6, 64, 1024
_PRODUCT_PROBES, _CROWD_PROBES = 2048, 32
# So many probes may pass the run's largest weight by luck; a missed route sends more.
LUCKY_PROBES = 3
# Routes that are this much rarer than the best, in logs, are not probed.
_NEGLIGIBLE = 40.0
# An exit counts as covered once the run is expected to take it this often.
_ENOUGH_VISITS = 5.0
_STEPS_AT_ONCE = 256


@dataclass(frozen=True)
class Gap:
    """Mass along one route that the run cannot have seen."""

    log_mass: float
    end: Tensor
    in_family: bool = False
    is_thin: bool = False  # whether the mass is only a bound, since too few probes hit the set
    routes: int = 1


class _Probed(NamedTuple):
    route: Route
    log_weights: list[tuple[Tensor, Tensor]]
    is_thin: bool


def missed_routes(control: Control, weights: Weights, reach: float) -> tuple[list[Gap], bool]:
    """A gap for each route, and whether there can be no other routes."""
    problem = control.problem
    if isinstance(problem, StoppedProblem):
        if scores_in(control) or any(getattr(part, "local", False) for part in control.modules()):
            return [], False  # it has seen the exits that straight forcings would find
        return _missed_exits(control, problem, weights), exits_are_plain(problem)
    if (product := product_routes(problem)) is not None:
        ends, log_weights = _probe_product(control)
        missed = _log_missed(log_weights, torch.full_like(log_weights, weights.log_mean), reach)
        missed -= math.log1p(-math.exp(missed - weights.log_mean))  # the run saw only the rest
        gap = Gap(missed, ends[log_weights.argmax()], routes=product.count)
        return [gap], product.complete
    probes, complete = _probe(control)
    gaps = [
        Gap(
            max(_log_missed(*pair, reach) for pair in pairs),
            route.states[-1],
            route.in_family,
            thin,
        )
        for route, pairs, thin in probes
    ]
    return gaps, complete and not any(gap.in_family for gap in gaps)


def missed_in_crowd(control: Control, weights: Weights, reach: float) -> tuple[list[Gap], bool]:
    """The same in many dimensions, with one gap for all of the routes together."""
    if not can_be_searched(control.problem):
        return [], False
    found, (controlled, own, nearest) = crowd(control.problem), _probe_crowd(control)
    worst = (own + beyond(reach, controlled).log()).nan_to_num(-math.inf).argmax()
    route = found.optima.rows(nearest[worst, None])
    end = PathFunction(control.problem).states(route.normals)[route.when[0], 0]
    return [Gap(_log_missed(controlled, own, reach), end, routes=len(found.optima))], found.complete


def beyond(reach: float, log_weights: Tensor) -> Tensor:
    """The share of each weight that lies above exp(`reach`)."""
    return -(reach - log_weights).clamp(max=0).expm1()


def _log_weights(
    control: Control, states: Tensor, drive: Tensor, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Along given paths: the control's log-ratio, and the running reward over ε."""
    problem, k = control.problem, control.problem.indices(len(drive))
    reward = states.new_zeros(states.shape[1])
    sums = reward[:, None] if start is None else control.start_log_ratios(start)
    for rows in zip(*(part.split(_STEPS_AT_ONCE) for part in (k, states[:-1], drive)), strict=True):
        step = problem.step(*rows[:2])
        sums = sums + control.log_ratios(step, rows[2]).sum(0)
        earned = problem.reward(step)
        reward = reward if earned is None else reward + earned.sum(0) / step.eps
    return control.whole_log_ratio(sums), reward


@memo
def _probe(control: Control) -> tuple[list[_Probed], bool]:
    """For paths scattered around each route: their log-weights under the control, and their own."""
    problem, probes = control.problem, []
    found, complete = routes(problem)
    found = [route for route in found if route.value > found[0].value - _NEGLIGIBLE * problem.eps]
    count = _PROBE_WORK / (work(control, problem.steps) * len(found))
    count = int(min(max(count, _FEWEST_PROBES), _MOST_PROBES))

    def scatter(route: Route) -> tuple[Tensor, Tensor, Tensor]:
        states, drive, start, own_ratio = route.scatter(problem, count)
        log_ratio, reward = _log_weights(control, states, drive, start)
        return states[-1], reward + log_ratio, reward + own_ratio

    for route in found:
        scattered = [scatter(route)]
        if route.gains is not None:
            # Feedback would hold the probes as close as it holds a second-order control's paths.
            scattered.append(scatter(replace(route, gains=None, stiffness=None)))
        payoffs = [problem.log_payoff((end,)) for end, *_ in scattered]
        hits = max(int(payoff.isfinite().sum()) for payoff in payoffs)
        if thin := hits <= LUCKY_PROBES and problem.is_probability and route.gains is not None:
            payoffs = [_nearest_as_hits(problem, end) for end, *_ in scattered]
        pairs = [(p + ours, p + own) for p, (_, ours, own) in zip(payoffs, scattered, strict=True)]
        probes.append(_Probed(route, pairs, thin))
    return probes, complete


@memo
def _probe_product(control: Control) -> tuple[Tensor, Tensor]:
    """The ends of paths of the optimal law, and their log-weights under the control."""
    problem, random, found = control.problem, torch.Generator().manual_seed(0), []
    product = product_routes(problem)
    assert product is not None
    for _ in range(_PRODUCT_PROBES // _FEWEST_PROBES):
        states, drive, *_ = product.draw(_FEWEST_PROBES, random, power=1.0)
        log_ratio, reward = _log_weights(control, states, drive)
        found.append((states[-1].clone(), log_ratio + reward + problem.log_payoff((states[-1],))))
    ends, log_weights = (torch.cat(each) for each in zip(*found, strict=True))
    return ends, log_weights


@memo
def _probe_crowd(control: Control) -> tuple[Tensor, Tensor, Tensor]:
    """For paths around all routes: their log-weights under the control, their own, and the number
    of each one's route."""
    problem, found = control.problem, []
    optima, chain = crowd(problem).optima, WholePaths(problem)
    family, generator = shifts(optima, False), seeds.generator(0, problem.device)
    family.log_shares = (optima.exponent / 2).log_softmax(0)
    around = WholeNoise(problem, [family], torch.ones_like(family.blurs))
    count = min(max(_CROWD_PROBES * len(optima), _FEWEST_PROBES), _MOST_PROBES)
    for first in range(0, count, chain.rows):
        driving = around.normals(min(chain.rows, count - first), generator)
        normals = chain.completed(driving, generator)
        log_size, nearest = chain.outcomes(normals)[0], (driving @ family.directions.T).argmax(1)
        ratios = chain.log_ratios(control, normals), around.log_ratio(driving)
        found.append((log_size + ratios[0], log_size + ratios[1], nearest))
    controlled, own, nearest = map(torch.cat, zip(*found, strict=True))
    return controlled, own, nearest


def _nearest_as_hits(problem: Problem, ends: Tensor) -> Tensor:
    """Half of a route's probes should hit. If nearly none do, the nearest few bound its mass."""
    assert problem.constraint is not None
    heights = problem.constraint(ends).nan_to_num(-math.inf)
    near = heights >= heights.topk(2 * LUCKY_PROBES).values[-1]
    return near.to(heights).log()


def _log_missed(controlled: Tensor, own: Tensor, reach: float) -> float:
    terms = (own + beyond(reach, controlled).log()).nan_to_num(-math.inf, -math.inf, -math.inf)
    return float(terms.sort().values[:-LUCKY_PROBES].logsumexp(0)) - math.log(len(terms))


def _missed_exits(control: Control, problem: StoppedProblem, weights: Weights) -> list[Gap]:
    """Exits share the value by their actions. One of mass a and weight w gets a/w of the paths."""
    exits = exit_routes(problem, weights.total_length / weights.count)
    best = max(route.value for route in exits)
    masses, visits = [], []
    for route in exits:
        log_ratio, reward = _log_weights(control, route.states[:, None], route.drive[:, None])
        log_weight = log_ratio + reward + problem.target_value(route.states[-1:]) / problem.eps
        masses.append(weights.log_mean + (route.value - best) / problem.eps)
        visits.append(masses[-1] - float(log_weight))
    # The duration is only a guess, so visits count relative to the best-covered exit's.
    enough = math.log(_ENOUGH_VISITS / weights.count) + max(visits)
    return [
        Gap(mass if visited < min(enough, max(visits)) else -math.inf, route.states[-1])
        for route, mass, visited in zip(exits, masses, visits, strict=True)
    ]
