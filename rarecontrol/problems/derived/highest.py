"""The height H that a path reaches: a tail's level at the horizon, or an exit's highest before it.

The problem's own event is H ≥ 0.
"""

import math

import torch
from torch import Tensor

from rarecontrol.problems.base import Extra, Outcome, Problem, State
from rarecontrol.problems.derived.wrapper import Wrapper
from rarecontrol.problems.schemes.base import Step
from rarecontrol.problems.stopped import StoppedProblem, StoppedState
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.linear import dot

# The height of a path that blew up inside the set.
LOST = 1e100
_OWN = len(StoppedState._fields)


def highest(problem: Problem) -> Problem:
    """Its paths never stop, and the log of their outcome is H."""
    return Onward(problem) if isinstance(problem, StoppedProblem) else _AtTheHorizon(problem)


class _AtTheHorizon(Wrapper):
    def outcome(self, state: State) -> Outcome:
        assert self.whole.constraint is not None
        return Outcome(self.whole.constraint(state[0]))


class Stopping(Wrapper):
    """An exit whose paths also keep the highest level of their last step."""

    whole: StoppedProblem

    def start_at(self, x: Tensor) -> State:
        return *self.whole.start_at(x), self.whole.heights(x)[..., 0]

    def advance(
        self, step: Step, state: State, drive: Tensor, log_weight: Tensor, extra: Extra
    ) -> State:
        old, new = StoppedState.of(state), self.whole.advance(step, state, drive, log_weight, extra)
        top = _top(self.whole, step, new[0], old.distances, StoppedState.of(new).distances, extra)
        return *new, torch.where(old.ending == 0, top, state[_OWN])

    def onward(self, state: State) -> State:
        """The state in which `Onward` takes over paths that have reached the target."""
        end = StoppedState.of(state)
        return end.x, torch.zeros_like(end.length), end.distances, state[_OWN].clamp(0), end.length


class Onward(Wrapper):
    """An exit whose paths go on to the horizon. Each waits for the step at which it begins."""

    whole: StoppedProblem

    def __init__(self, whole: StoppedProblem) -> None:
        super().__init__(whole)
        self.stops_early = False

    def start_at(self, x: Tensor) -> State:
        start = StoppedState.of(self.whole.start_at(x))
        return x, start.log_weight, start.distances, self.whole.heights(x)[..., 0], start.length

    def advance(
        self, step: Step, state: State, drive: Tensor, log_weight: Tensor, extra: Extra
    ) -> State:
        x, _, before, top, begins = state
        moved, moves = step.after(drive), step.k >= begins
        after = self.whole.distances(step.k + 1, moved)
        latest = _top(self.whole, step, moved, before, after, extra)
        latest = torch.where(step.k < self.whole.lead, latest, latest.maximum(top))
        # The SDE need not be defined, or stay finite, inside the set.
        lost = moves & (top >= 0) & ~(latest.abs() + moved.abs().sum(-1) < LOST)
        moved = torch.where(lost[..., None], self.sde.x0, moved)
        x, after = (torch.where(moves[..., None], *pair) for pair in ((moved, x), (after, before)))
        top = torch.where(lost, LOST, torch.where(moves, latest, top))
        return x, log_weight, after, top, torch.where(lost, math.inf, begins)

    def alive(self, state: State) -> Tensor:
        return Problem.alive(self, state)

    def outcome(self, state: State) -> Outcome:
        return Outcome(state[3])


def _top(
    problem: StoppedProblem, step: Step, moved: Tensor, before: Tensor, after: Tensor, extra: Extra
) -> Tensor:
    """The highest level of a step between these distances to the target. In a burn-in, its last.

    The uniform that tests for a crossing says how far the Brownian bridge passes its higher end.
    """
    level, t = problem.levels[0], problem.stepper.before(step.k + 1, moved)[0]
    end = problem.position(step.k + 1, moved)
    first, last = level.height(step.position, step.t), level.height(end, t)
    uniform = 0.5 * torch.erfc(extra.normals[..., 0] * math.sqrt(0.5))
    spread, gap = -2 * step.eps * step.length * uniform.log(), (before - after)[..., 0].abs()
    beyond = 0.5 * spread / ((gap * gap + spread).sqrt() + gap + 1e-300)

    rises = last > first
    higher, t = torch.where(rises[..., None], end, step.position), torch.where(rises, t, step.t)
    sigma = problem.sde.sigma(t, higher)
    slope = value_and_gradient(lambda x: level.height(x, t), higher)[1]
    normal = sigma.transposed(slope.nan_to_num(0.0, 0.0, 0.0))
    normal = normal * (beyond * (dot(normal, normal) + 1e-300).rsqrt())[..., None]
    # Read from the level itself, the top cannot pass a bound of it.
    between = level.height(problem.sde.inside(t, higher + sigma.apply(normal)), t)
    top = last.maximum(first)
    return torch.where(step.k < problem.lead, last, torch.where(between > top, between, top))
