"""Whether a run has visited every route that matters. Its own weights cannot tell."""

import math
import warnings
from dataclasses import dataclass

from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.controls.mixture import Mixture
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.tabulated import Tabulated
from rarecontrol.errors import InstantonError, summarize
from rarecontrol.instanton.constrained import NotRareError
from rarecontrol.instanton.path import FAMILY
from rarecontrol.instanton.routes import Route, exit_routes, routes
from rarecontrol.instanton.search import UnboundedError, has_instantons
from rarecontrol.problems.base import Problem
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.sampler import work
from rarecontrol.sampling.weights import Weights
from rarecontrol.splitting.witness import testimony

# Probes around each route: as many as this work allows, between these counts.
_PROBE_WORK, _FEWEST_PROBES, _MOST_PROBES = 3e5, 64, 512
# So many probes may pass the run's largest weight by luck; a missed route sends more.
_LUCKY_PROBES = 3
# An exit counts as covered once the run is expected to take it this often.
_ENOUGH_VISITS = 5.0
_STEPS_AT_ONCE = 256
# With fewer effective families, a route of a fifth of the value could pass unseen.
_FEWEST_FAMILIES = 15


@dataclass(frozen=True)
class Coverage:
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Gap:
    """Mass along one route that the run cannot have seen."""

    log_mass: float
    end: Tensor
    in_family: bool = False


def check_coverage(control: Control, weights: Weights, reach: float | None = None) -> Coverage:
    """Object when the mass that the run has missed is more than half a standard error.

    It has missed paths whose log-weights are beyond its `reach`, by default the largest it saw.
    """
    problem = control.problem
    # Paths that earn time are never tilted, so they miss nothing.
    if weights.mean <= 0 or problem.time_rate:
        return Coverage()
    reach = float(weights.largest[-1]) if reach is None else reach
    coverage = _check_instantons(control, weights, reach)
    if coverage.reasons or not needs_splitting(problem) or isinstance(control, Plain):
        return coverage
    return _check_by_splitting(control, weights, reach)


def needs_splitting(problem: Problem) -> bool:
    """Straight pushes find both exits of an interval, but no route that winds or swings back."""
    return problem.is_probability and not has_instantons(problem) and problem.sde.dimension > 1


def _check_by_splitting(control: Control, weights: Weights, reach: float) -> Coverage:
    try:
        witness = testimony(control)
    except (RuntimeError, ValueError, IndexError) as error:
        # Its strong noise can leave the range of a user's table, which the run itself kept to.
        return Coverage(
            notes=(f"Splitting could not check for a missed route ({summarize(error)}).",)
        )
    if witness.effective_families < _FEWEST_FAMILIES:
        return Coverage(notes=("Splitting found too few paths to check for a missed route.",))
    unseen = witness.by_family(witness.share * _beyond(reach, witness.log_weight))
    share = float(unseen.sort().values[:-_LUCKY_PROBES].sum())
    if share <= _tolerated(weights):
        return Coverage()
    return Coverage(
        (
            f"The run misses about {100 * float(unseen.sum()):.2g}% of the value, on paths that "
            "splitting finds and the control does not take. Use rc.split.",
        ),
    )


def _tolerated(weights: Weights) -> float:
    return 0.5 * max(weights.rel_error / math.sqrt(weights.count), 1e-9)


def _beyond(reach: float, log_weights: Tensor) -> Tensor:
    """The share of each weight that lies above exp(`reach`)."""
    return -(reach - log_weights).clamp(max=0).expm1()


def _check_instantons(control: Control, weights: Weights, reach: float) -> Coverage:
    problem, complete = control.problem, True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if isinstance(problem, StoppedProblem):
                gaps = _missed_exits(control, problem, weights)
            else:
                probes, complete = control.remember("probes", lambda: _probe(control))
                gaps = [_missed_near(*probe, reach) for probe in probes]
    except UnboundedError:
        return Coverage(("The action has no maximum, so the true expectation is infinite.",))
    except NotRareError:
        return Coverage()
    except InstantonError as error:
        cause = str(error).split(". ")[0].rstrip(".")
        return Coverage(notes=(f"Missed instantons could not be checked for ({cause}).",))
    if not complete and isinstance(control, Tabulated | Mixture):
        return Coverage(("There are more instantons than the search can list. Use rc.train.",))

    ratio = sum(math.exp(min(gap.log_mass - weights.log_mean, 50)) for gap in gaps)
    if ratio <= _tolerated(weights):
        return Coverage()
    worst = max(gaps, key=lambda gap: gap.log_mass)
    if worst.in_family:
        return Coverage((f"The control covers only part of what matters: {FAMILY}. Use rc.train.",))
    end = ", ".join(f"{x:.3g}" for x in worst.end[:4].tolist()) + ", ..." * (len(worst.end) > 4)
    remedy = "rc.mixture or rc.train" if has_instantons(problem) else "rc.train"
    return Coverage(
        (
            f"The run misses about {100 * ratio / (1 + ratio):.3g}% of the value, along an "
            f"instanton that ends at x = ({end}). Use {remedy}.",
        )
    )


def _log_weights(control: Control, states: Tensor, drive: Tensor) -> tuple[Tensor, Tensor]:
    """Along given paths: the control's log-ratio, and the running reward over ε."""
    problem, k = control.problem, control.problem.indices(len(drive))
    log_ratio = reward = states.new_zeros(states.shape[1])
    for rows in zip(*(part.split(_STEPS_AT_ONCE) for part in (k, states[:-1], drive)), strict=True):
        step = problem.step(*rows[:2])
        log_ratio = log_ratio + control.proposal(step).log_ratio(step, rows[2]).sum(0)
        earned = problem.reward(step)
        reward = reward if earned is None else reward + earned.sum(0) / step.eps
    return log_ratio, reward


def _probe(control: Control) -> tuple[list[tuple[Route, Tensor, Tensor]], bool]:
    """For paths scattered around each route: their log-weights under the control, and their own."""
    problem, probes = control.problem, []
    found, complete = routes(problem)
    count = _PROBE_WORK / (work(control, problem.steps) * len(found))
    count = int(min(max(count, _FEWEST_PROBES), _MOST_PROBES))
    for route in (r for r in found if r.value > found[0].value - 40 * problem.eps):
        states, drive, own_ratio = route.scatter(problem, count)
        log_ratio, reward = _log_weights(control, states, drive)
        payoff = reward + problem.log_payoff((states[-1],))
        probes.append((route, payoff + log_ratio, payoff + own_ratio))
    return probes, complete


def _missed_near(path: Route, controlled: Tensor, own: Tensor, reach: float) -> _Gap:
    terms = (own + _beyond(reach, controlled).log()).nan_to_num(-math.inf, -math.inf, -math.inf)
    log_mass = float(terms.sort().values[:-_LUCKY_PROBES].logsumexp(0)) - math.log(len(terms))
    return _Gap(log_mass, path.states[-1], path.in_family)


def _missed_exits(control: Control, problem: StoppedProblem, weights: Weights) -> list[_Gap]:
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
        _Gap(mass, route.states[-1])
        for route, mass, visited in zip(exits, masses, visits, strict=True)
        if visited < min(enough, max(visits))
    ]
