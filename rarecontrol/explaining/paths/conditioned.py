"""The entry point: finds a trusted estimator, and keeps a sample of its paths."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from rarecontrol.errors import RareControlError, warn
from rarecontrol.explaining.paths.drawing import Part, draw_kept_paths
from rarecontrol.explaining.paths.ensemble import Ensemble
from rarecontrol.explaining.paths.lineage import kept_steps
from rarecontrol.explaining.paths.routes import find_routes, marks_of
from rarecontrol.explaining.paths.thinning import thinned
from rarecontrol.problems.arguments import check_ending, check_shared
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.step_size import (
    StepSize,
)
from rarecontrol.sampling.grid import with_grid
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.weights import Weights
from rarecontrol.solving.solve import answer
from rarecontrol.solving.verdict import LEAST_EFFECTIVE_PATHS, no_answer
from rarecontrol.support import budget, checks, limits, seeds
from rarecontrol.support.capacity import fits_in_memory
from rarecontrol.support.entry import entry_point

# A route that the estimator has missed carries less than about half of this.
_RTOL = 0.02
# Routes are found and measured among this many more effective paths than are returned.
_MORE_PATHS = 3000
# Steps are left out beyond so many numbers, but not below so many times.
_MOST_NUMBERS, FEWEST_TIMES = 2**24, 256
# A value needs fewer steps than a picture does.
_SMOOTH_STEPS = 100
_ANSWER_SHARE = 0.75
_ONE_PASSAGE = (
    "Paths linger in a deep well. These are those of the passage that decides the mean time, and "
    "they leave out nearly all of the wait before it."
)
_NOT_KEPT = (
    "This problem is solved by subset simulation or a weighted ensemble, which keep no paths. Pose "
    "a tail or an exit by a time, with a level that has a slope."
)
_BY_SIZE = "Paths are weighted by the size of the payoff, whatever its sign."


@entry_point
def paths(
    problem: Problem,
    count: int = 1000,
    seed: int = 0,
    *,
    seconds: float = 840.0,
    progress: bool = True,
) -> Ensemble:
    """`count` distinct paths, weighted by what each adds to the quantity.

    For a probability that is the law conditioned on the event. For a mean exit time it is the
    SDE's own law. The method is chosen as by `rc.solve`, within about `seconds`.
    """
    check_shared(problem)
    check_ending(problem, "rc.paths")
    count, seed = limits.paths("count", count), checks.count("seed", seed, least=0)
    seconds = checks.positive("seconds", seconds)
    size = 8 * problem.sde.dimension * count * min(FEWEST_TIMES, problem.steps or FEWEST_TIMES)
    fits_in_memory(f"Keeping {count:,} paths", 5 * size, "Ask for fewer.", problem.device)
    result = no_answer(problem)
    with budget.of(seconds, progress) as whole:
        with budget.stage(share=_ANSWER_SHARE):
            result = answer(_smooth(problem), _RTOL, seed)
        if result.method == "ensemble":
            raise RareControlError(_NOT_KEPT)
        if result.control is not None and not whole.interrupted:
            return ensemble_of(problem, result, count, seed, seconds)
    if whole.interrupted:
        raise KeyboardInterrupt
    raise RareControlError(" ".join(["No path reached the event.", *result.reasons]))


@entry_point
def ensemble_of(
    posed: Problem,
    result: Result,
    count: int,
    seed: int,
    seconds: float,
    numbers: int = _MOST_NUMBERS,
) -> Ensemble:
    """By the method and the control of this result, and under its verdict."""
    with budget.of(seconds) as whole:
        return _ensemble(posed, result, count, seed, numbers)
    if whole.interrupted:
        raise KeyboardInterrupt
    raise RareControlError("The time budget ended before any path was kept. Raise seconds.")


def _ensemble(posed: Problem, result: Result, count: int, seed: int, numbers: int) -> Ensemble:
    assert result.control is not None
    if result.method == "subset":
        raise RareControlError(_NOT_KEPT)
    # All paths of an ensemble share their times.
    problem, seed = result.control.problem.evenly(), seeds.derive(seed, "paths")
    result = replace(result, control=result.control.on(problem))
    kept = kept_steps(problem, max(numbers // (count * problem.sde.dimension), FEWEST_TIMES))
    room = _MOST_NUMBERS // (len(kept) * problem.sde.dimension)
    wanted = count + (min(_MORE_PATHS, room) if problem.sde.is_large else max(count, _MORE_PATHS))
    parts, families = list[Part](), Weights()
    if math.isfinite(result.log_value):
        parts, families = draw_kept_paths(result, kept, wanted, count, seed)
    if not parts:
        budget.check()
        raise RareControlError(" ".join(["No path reached the event.", *result.reasons]))
    with budget.untimed():
        return _thinned(posed, result, parts, families, kept, count, seed)


def _thinned(
    posed: Problem,
    result: Result,
    parts: list[Part],
    families: Weights,
    kept: Tensor,
    count: int,
    seed: int,
) -> Ensemble:
    assert result.control is not None
    problem = result.control.problem
    log_weight, family, length, ending = map(torch.cat, zip(*(p[1:] for p in parts), strict=True))
    marks = torch.cat([marks_of(part.states) for part in parts])
    routes, route = find_routes(marks, log_weight.softmax(0), family)

    # In this order, each route keeps its share, and copies of one particle are thinned out.
    order, random = route.argsort(stable=True), seeds.generator(seed, problem.device, -1)
    rows, log_weight = thinned(log_weight[order], count, random)
    rows, places = order[rows].sort()
    weights, length = log_weight[places].softmax(0), length[rows]
    kept = kept[: int(torch.searchsorted(kept, length.max())) + 1]
    k = kept[:, None].minimum(length)
    states = problem.shown_position(
        k, _gathered(parts, rows, len(kept)), ending[rows] * (k == length)
    )
    by_family = weights.new_zeros(len(rows)).index_add_(
        0, family[rows].unique(return_inverse=True)[1], weights
    )

    reasons = (*result.reasons, *_doubts(families, len(rows), count))
    if reasons:
        warn(f"The paths are not reliable. {reasons[0]}")
    return Ensemble(
        times=problem.times(kept) - problem.time_at(problem.lead),
        states=states,
        weights=weights,
        lengths=problem.times(length.clamp(min=problem.lead)) - problem.time_at(problem.lead),
        routes=tuple(routes),
        route=route[rows],
        effective_paths=min(1 / float(by_family.square().sum()), families.effective_paths),
        reliable=not reasons,
        reasons=reasons,
        notes=(_ONE_PASSAGE,) * (result.method == "wells")
        + (_BY_SIZE,) * _has_signs(problem, states),
        dt=problem.dt,
        scheme=str(problem.scheme),
        _problem=posed if result.method == "wells" else problem,
    )


def _smooth(problem: Problem) -> Problem:
    if not problem.continuous or not problem.T:
        return problem
    grid = with_grid(problem)
    parts = math.ceil(_SMOOTH_STEPS * grid.dt / problem.T)
    return grid.on_grid(StepSize(problem).aligned(grid.dt / parts), grid.scheme)


def _gathered(parts: list[Part], rows: Tensor, times: int) -> Tensor:
    """Of these ascending rows of all parts, (times, rows, d)."""
    columns, first = [], 0
    for part in parts:
        own = rows[(rows >= first) & (rows < first + len(part.family))] - first
        frames = torch.arange(times, device=rows.device).clamp(max=len(part.states) - 1)
        columns.append(part.states[:, own][frames])
        first += len(part.family)
    return torch.cat(columns, 1)


def _has_signs(problem: Problem, states: Tensor) -> bool:
    last = problem.stepper.state(problem.sde, problem.index(problem.steps), states[-1])
    signs = problem.outcome(problem.start_at(last)).sign if problem.signed else None
    return signs is not None and bool((signs < 0).any())


def _doubts(families: Weights, found: int, count: int) -> list[str]:
    reasons = []
    if families.cut_off:
        reasons.append("Some paths were cut off by the step limit. Raise max_steps.")
    if found < count or families.effective_paths < LEAST_EFFECTIVE_PATHS:
        reasons.append(
            f"Only {found:,} paths were found, worth {families.effective_paths:,.0f} independent "
            "ones. Raise seconds."
        )
    return reasons
