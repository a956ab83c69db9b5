"""Paths with every step kept."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.controls.base import Control, Potential
from rarecontrol.problems.base import Problem, State
from rarecontrol.problems.schemes.base import Step
from rarecontrol.sampling.kernel import Kernel
from rarecontrol.sampling.loop import readings_of
from rarecontrol.sampling.noise import Noise
from rarecontrol.sampling.step import Transition

# A path that enters the set to avoid has the payoff 0, whose log cannot be fitted. It is given
# this much less than its last value instead, which lowers g until such ends are rare.
_FAILURE_PENALTY = 2.0
# The start and the end of a long path last this many times the usual path.
_ACTIVE = 2


class Terms(NamedTuple):
    """The parts of each path's log-weight, differentiable in a control's parameters."""

    increments: Tensor  # (steps, paths): each step's log-ratio and running reward
    values: Tensor  # (steps + 1, paths): g/ε before each step, and from the path's end on `final`

    @property
    def final(self) -> Tensor:
        """The log-payoff, or g/ε where a stretch is still running."""
        return self.values[-1]

    @property
    def residuals(self) -> Tensor:
        """(steps, paths): the HJB residual of each step, which is 0 under the optimal control."""
        return self.increments + self.values.diff(dim=0)


@dataclass(frozen=True)
class Batch:
    """Paths or stretches of paths, laid out (steps, paths, ...). A stopped path stays put."""

    problem: Problem
    states: Tensor  # (steps + 1, paths, d)
    drive: Tensor  # (steps, paths, m)
    log_ratio: Tensor  # of each step, under the control that drew it
    detour: Tensor  # (paths,): −log of the chance that the control takes this path unaided
    length: Tensor  # (paths,), in steps
    ending: Tensor  # (paths,): 0 if not stopped, 1 at the target, 2 in the set to avoid
    first: Tensor | None = None  # (paths,): the step at which each stretch begins
    deferred: Tensor | None = None  # of each step's log-weight: what a trust region puts off

    @property
    def paths(self) -> int:
        return self.states.shape[1]

    @property
    def running(self) -> Tensor:
        """(steps, paths): the steps that were really taken."""
        return self.problem.indices(len(self.drive)) < self.length

    def step(self) -> Step:
        k = self.problem.indices(len(self.drive))
        # The SDE need not be defined where a path has stopped, and a masked NaN is still NaN.
        x = torch.where(self.running[..., None], self.states[:-1], self.problem.sde.x0)
        return self.problem.step(k if self.first is None else k + self.first, x)

    def terms(self, control: Potential) -> Terms:
        """All steps of all paths in one pass. A sharp payoff is smoothed, to have a logarithm."""
        problem, step = self.problem, self.step()
        jet = control.jet(step)
        increments = jet.proposal(step).log_ratio(step, self.drive)
        for reward in problem.reward(step), problem.kick_reward(step, self.drive):
            increments = increments if reward is None else increments + reward / step.eps
        if self.deferred is not None:
            increments = increments - self.deferred
        k = self.length if self.first is None else self.first + self.length

        def guess(x: Tensor) -> Tensor:
            value = control.jet(problem.step(k, x)).value
            # Without a horizon only the payoff fixes the level of g. A target that gave way would
            # carry errors down a route as readily as the payoff up it.
            return value if problem.horizon else value.detach()

        last = jet.value.detach().gather(0, self.length[None] - 1)[0]
        lost = last - _FAILURE_PENALTY * step.eps
        final = problem.closing_value(self.states[-1], k, self.ending, guess, lost)
        values = torch.cat([torch.where(self.running, jet.value, final), final[None]])
        return Terms(increments * self.running, values / step.eps)

    def log_weights(self, control: Potential) -> Tensor:
        """(paths,): the log-weight that each would have if this control had drawn it.

        Where paths begin in different places, each is taken relative to g/ε at its beginning, so
        that the optimal control gives all the same.
        """
        terms = self.terms(control)
        same_start = self.problem.sde.law is None and self.first is None
        return terms.increments.sum(0) + terms.final - (0 if same_start else terms.values[0])

    def shifts(self, control: Control) -> Tensor:
        """(steps, paths, m): the u with which this control would add σu to the drift."""
        shift = control.proposal(self.step()).shift
        return (torch.zeros_like(self.drive) if shift is None else shift) * self.running[..., None]

    def select(self, rows: Tensor) -> "Batch":
        steps = max(1, int(self.length[rows].max()))
        return Batch(
            self.problem,
            self.states[: steps + 1, rows],
            self.drive[:steps, rows],
            self.log_ratio[:steps, rows],
            self.detour[rows],
            self.length[rows],
            self.ending[rows],
            deferred=None if self.deferred is None else self.deferred[:steps, rows],
        )

    def stretches(self, count: int, steps: int, random: torch.Generator) -> "Batch":
        """Random stretches, each path's start and end among them more often than the rest."""
        rows = torch.multinomial(self.length.cpu().double().sqrt(), count, True, generator=random)
        rows = rows.to(self.length.device)
        length = self.length[rows]
        place = 1.25 * torch.rand(count, generator=random).to(rows.device) - 0.05
        # A path that is far longer than most rests in between, where there is little to learn.
        room, active = (length - steps).clamp(min=0), _ACTIVE * self.length.median()
        rest, span = (room - 3 * active).clamp(min=0), room.minimum(3 * active)
        first = place.clamp(0, 1) * span
        first = (first + rest * (first / active - 1).clamp(0, 1)).long()
        k = (self.problem.indices(steps + 1) + first).minimum(length)
        taken = k[:-1].clamp(max=len(self.drive) - 1)
        return replace(
            self,
            states=self.states[k, rows],
            drive=self.drive[taken, rows],
            log_ratio=self.log_ratio[taken, rows],
            detour=self.detour[rows],
            length=(length - first).clamp(max=steps),
            ending=self.ending[rows] * (first + steps >= length),
            first=first,
            deferred=None if self.deferred is None else self.deferred[taken, rows],
        )

    def joined(self, other: "Batch") -> "Batch":
        def side_by_side(first: Tensor, second: Tensor) -> Tensor:
            if first.dim() == 1:
                return torch.cat([first, second])
            k = torch.arange(max(len(first), len(second)), device=first.device)
            return torch.cat([part[k.clamp(max=len(part) - 1)] for part in (first, second)], 1)

        names = ("states", "drive", "log_ratio", "detour", "length", "ending")
        return Batch(
            self.problem, *(side_by_side(getattr(self, n), getattr(other, n)) for n in names)
        )


def whole_step(move: Transition) -> tuple[Tensor, ...]:
    return move.before[0], move.after[0], move.after[1] - move.before[1], move.drive


def record(
    control: Control,
    paths: int,
    noise: Noise,
    kernel: Kernel | None = None,
    start: State | None = None,
) -> Batch:
    """Run the sampler's loop and keep every step. A `kernel` must read the `whole_step`."""
    problem, kernel = control.problem, kernel or Kernel(control, dtype=noise.dtype, read=whole_step)
    end, (befores, afters, increments, drives) = readings_of(kernel, paths, noise, start)
    length, ending = problem.endings(end)
    taken = problem.indices(len(drives)) < length
    states = torch.cat([befores[:1], afters])
    increments = torch.where(taken, increments, 0.0)
    detour = torch.zeros_like(end[1])
    return Batch(problem, states, drives, increments, detour, length, ending)
