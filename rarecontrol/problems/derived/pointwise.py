"""The same probability at many levels or horizons, all read from one path."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor

from rarecontrol.errors import InputError
from rarecontrol.problems.base import Extra, Outcome, Problem, State
from rarecontrol.problems.derived.wrapper import Wrapper
from rarecontrol.problems.exits import Committor, ExitProbability
from rarecontrol.problems.level import Level
from rarecontrol.problems.schemes.base import Step
from rarecontrol.problems.stopped import StoppedProblem, StoppedState
from rarecontrol.problems.tail import TailProbability, log_indicator
from rarecontrol.support import checks
from rarecontrol.support.modules import shallow_copy

_OWN = len(StoppedState._fields)


class Pointwise(Wrapper):
    """Paths are those of the `whole` problem, which is that at the last of the ascending `points`.
    Each point is a side sum, weighted as the path was when that point was decided."""

    is_probability = sharp_edge = True
    nests = True  # whether of any two points' events, one holds the other
    falls = True  # whether later points are rarer

    def __init__(self, whole: Problem, points: Sequence[float]) -> None:
        super().__init__(whole)
        self.points = tuple(points)
        self.members = [self.at(whole, point, points[-1]) for point in points]

    @staticmethod
    @abstractmethod
    def at(problem: Problem, point: float, own: float = 0.0) -> Problem:
        """The problem at this point, from that at its `own`."""

    @abstractmethod
    def side_sums(self, state: State) -> list[Tensor]:
        """The log of what finished paths add to each point."""

    def is_open(self, point: int, step: Step, state: State) -> Tensor | None:
        """Which paths still have that point's event before them. None is all, at every step."""
        steps = self.members[point].steps
        return None if steps == self.steps else step.k < steps

    def on_grid(self, dt: float | None, scheme: str | None, halvings: int | None = None) -> Self:
        return type(self)(self.whole.on_grid(dt, scheme, halvings), self.points)

    def outcome(self, state: State) -> Outcome:
        return self.whole.outcome(state)._replace(log_side_sums=tuple(self.side_sums(state)))


class _TailByLevel(Pointwise):
    @staticmethod
    def at(problem: Problem, point: float, own: float = 0.0) -> Problem:
        twin = shallow_copy(problem)
        twin.level = cast(Level, problem.level).raised(point - own)
        return twin

    def side_sums(self, state: State) -> list[Tensor]:
        return [member.outcome(state).log_size for member in self.members]


class _StopByLevel(Pointwise):
    """Each member keeps its own weight, ending and distances. One uniform decides all crossings
    between two steps, as the bridge's one maximum does."""

    @staticmethod
    def at(problem: Problem, point: float, own: float = 0.0) -> Problem:
        return cast(StoppedProblem, problem).raised(point - own)

    def is_open(self, point: int, step: Step, state: State) -> Tensor:
        return state[_OWN + 1][:, point] == 0

    def start_at(self, x: Tensor) -> State:
        starts = [StoppedState.of(member.start_at(x)) for member in self.members]
        return *starts[-1], *_kept(starts)

    def advance(
        self, step: Step, state: State, drive: Tensor, log_weight: Tensor, extra: Extra
    ) -> State:
        moved = [
            StoppedState.of(member.advance(step, own, drive, log_weight, extra))
            for member, own in zip(self.members, self._states(state), strict=True)
        ]
        whole = StoppedState.of(self.whole.advance(step, state, drive, log_weight, extra))
        weights, endings, distances = _kept(moved)
        # Distances to a curved edge are estimates, and need not be in the order of the levels.
        return *whole, weights, torch.where(endings == 0, whole.ending[:, None], endings), distances

    def side_sums(self, state: State) -> list[Tensor]:
        pairs = zip(self.members, self._states(state), strict=True)
        return [member.outcome(own).log_size for member, own in pairs]

    def _states(self, state: State) -> list[StoppedState]:
        whole, (weights, endings, distances) = StoppedState.of(state), state[_OWN : _OWN + 3]
        # Before its first step a path has the weight of its start, which the control sets.
        weights = torch.where((whole.length == 0)[:, None], whole.log_weight[:, None], weights)
        return [
            whole._replace(log_weight=w, ending=e, distances=d)
            for w, e, d in zip(*(p.unbind(1) for p in (weights, endings, distances)), strict=True)
        ]


def _kept(states: list[StoppedState]) -> State:
    names = "log_weight", "ending", "distances"
    return tuple(torch.stack([getattr(each, name) for each in states], 1) for name in names)


class _ByHorizon(Pointwise):
    falls = False

    @staticmethod
    def at(problem: Problem, point: float, own: float = 0.0) -> Problem:
        twin = problem.with_horizon(problem.nearest_step(problem.time_at(problem.lead) + point))
        twin.T = point
        return twin


class _ExitByHorizon(_ByHorizon):
    def side_sums(self, state: State) -> list[Tensor]:
        paid, length = self.whole.outcome(state).log_size, StoppedState.of(state).length
        return [paid.where(length <= member.steps, -math.inf) for member in self.members]


class _TailByHorizon(_ByHorizon):
    nests = False

    def __init__(self, whole: Problem, points: Sequence[float]) -> None:
        super().__init__(whole, points)
        self.ends = torch.tensor([member.steps for member in self.members], device=self.device)

    def start_at(self, x: Tensor) -> State:
        return *self.whole.start_at(x), x.new_zeros(len(x), len(self.members))

    def advance(
        self, step: Step, state: State, drive: Tensor, log_weight: Tensor, extra: Extra
    ) -> State:
        x, log_weight = self.whole.advance(step, state, drive, log_weight, extra)
        k = step.k + 1
        level = cast(Level, self.whole.level)
        height = level.height(self.position(k, x), self.stepper.before(k, x)[0])
        paid = log_weight + log_indicator(height)
        return x, log_weight, torch.where(k[:, None] == self.ends, paid[:, None], state[2])

    def side_sums(self, state: State) -> list[Tensor]:
        return list(state[2].unbind(1))


_KINDS: dict[str, dict[type[Problem], type[Pointwise]]] = {
    "level": {
        TailProbability: _TailByLevel,
        ExitProbability: _StopByLevel,
        Committor: _StopByLevel,
    },
    "horizon": {TailProbability: _TailByHorizon, ExitProbability: _ExitByHorizon},
}


def pointwise_kind(problem: Problem, against: Any) -> type[Pointwise]:
    kinds = _KINDS[checks.choice("axis", against, _KINDS)]
    for quantity, kind in kinds.items():
        if isinstance(problem, quantity):
            return kind
    raise InputError(
        f"A curve against the {against} needs one of {', '.join(k.__name__ for k in kinds)}; "
        f"received a {type(problem).__name__}. Call rc.solve at each value instead."
    )
