"""Gives a grid to any problem that has none. Fixed horizons get theirs from instanton/grid.py."""

from collections.abc import Callable

from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.controls.custom import as_control
from rarecontrol.instanton.grid import with_horizon_grid
from rarecontrol.instanton.matrix_free.grid import grid_for_many, suits_whole_noise
from rarecontrol.problems.arguments import check_problem
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.stability import Points, round_down
from rarecontrol.problems.findings.step_size import (
    FEWEST_STEPS,
    MOST_STEPS,
    StepSize,
    grid_steps,
)
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.arrivals import LONGEST_TRIAL, Arrivals, arrivals
from rarecontrol.sampling.growth_grid import at_home
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.entry import entry_point
from rarecontrol.support.memory import memo

# A trial that is too short for the cheapest way out is made this much longer, this often.
_LENGTHENING, _MOST_LENGTHENINGS = 32, 6
# Steady forcings can overrate the action by any factor, so action/ε counts up to this.
_MOST_RARITY = 100.0
# Steps for each unit of action/ε. With fewer, the last step's overshoot spreads the weights.
_STEPS_A_RARITY = 2.0


@entry_point
def with_grid(problem: Problem) -> Problem:
    """The problem itself if it has a grid. A growth rate is also given its paths' homes."""
    check_problem(problem)
    if isinstance(problem, GrowthRate):
        return at_home(problem)
    if problem.has_grid:
        return problem
    if not isinstance(problem, StoppedProblem):
        return with_horizon_grid(problem)
    return problem.on_grid(*_picked(problem))


def bind(problem: Problem, control: Control | Callable[..., Tensor] | None) -> Control:
    """What an entry point was given, as a control on a grid: its own, if it is tied to one."""
    tied = isinstance(control, Control) and control.on_grid
    return as_control(problem if tied else with_grid(problem), control)


@memo
def _picked(problem: StoppedProblem) -> tuple[float, str | None]:
    if suits_whole_noise(problem):
        return grid_for_many(problem)
    trials: list[Arrivals] = []

    def scout(grid: Problem) -> Points | None:
        trials.append(arrivals(grid))
        return None if trials[-1].blew_up else _points(trials[-1])

    span, rules = problem.horizon or problem.time_scale, StepSize(problem)
    for _ in range(_MOST_LENGTHENINGS):
        grid = rules.scouted(span, scout)
        found = trials[-1]
        cramped = found.duration > 0.5 * LONGEST_TRIAL * grid.dt
        if problem.horizon or not cramped or found.action < _MOST_RARITY * problem.eps:
            break
        span *= _LENGTHENING

    rarity = min(found.action / problem.eps, _MOST_RARITY)
    dt = min(grid.dt, found.duration / max(FEWEST_STEPS, _STEPS_A_RARITY * rarity))
    # The bridge between two steps knows no drift, so every scheme must resolve the level's rate.
    states = found.cheapest.states[:-1]
    t = found.cheapest.problem.times(grid.indices(len(states)))
    normal = value_and_gradient(lambda x: problem.levels[0].height(x, t), states)[1]
    rate = found.rate(normal.nan_to_num(0, 0, 0) * problem.scales, problem.scales)
    dt = min(dt, rules.accurate(rate, rarity))
    dt = round_down(dt) if not problem.horizon else span / min(grid_steps(span / dt), MOST_STEPS)
    return rules.aligned(dt), problem.scheme or StepSize(grid).scheme(_points(found), dt)


def _points(found: Arrivals) -> Points:
    return Points.along(found.cheapest.states[:-1], found.cheapest.running)
