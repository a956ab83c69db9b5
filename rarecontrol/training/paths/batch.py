"""Recorded paths, and what a control makes of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.controls.base import Control, Proposal
from rarecontrol.controls.neural import Neural
from rarecontrol.problems.base import Problem, Step
from rarecontrol.problems.stopped import StoppedProblem, StoppedState
from rarecontrol.sampling.loop import Transition, simulate
from rarecontrol.sampling.noise import Noise

# A path that enters the set to avoid has the payoff 0, whose log cannot be fitted. It is given
# this much less than its last value instead, which pushes g down until such ends are rare.
_FAILURE_PENALTY = 2.0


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

    @property
    def paths(self) -> int:
        return self.states.shape[1]

    @property
    def running(self) -> Tensor:
        """(steps, paths): the steps that were really taken."""
        return self.problem.indices(len(self.drive)) < self.length

    def step(self) -> Step:
        k = self.problem.indices(len(self.drive))
        x = self.states[:-1]
        if self.problem.stops_early:
            # The SDE need not be defined where a path has stopped, and a masked NaN is still NaN.
            x = torch.where(self.running[..., None], x, self.problem.sde.x0)
        return self.problem.step(k if self.first is None else k + self.first, x)

    def select(self, rows: Tensor) -> "Batch":
        steps = (
            max(1, int(self.length[rows].max())) if self.problem.stops_early else len(self.drive)
        )
        return Batch(
            self.problem,
            self.states[: steps + 1, rows],
            self.drive[:steps, rows],
            self.log_ratio[:steps, rows],
            self.detour[rows],
            self.length[rows],
            self.ending[rows],
        )

    def stretches(self, count: int, steps: int, random: torch.Generator) -> "Batch":
        """Random stretches, each path's start and end among them more often than the rest."""
        rows = torch.multinomial(self.length.cpu().double().sqrt(), count, True, generator=random)
        rows = rows.to(self.length.device)
        length = self.length[rows]
        place = 1.25 * torch.rand(count, generator=random).to(rows.device) - 0.05
        first = (place.clamp(0, 1) * (length - steps).clamp(min=0)).long()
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


def record(control: Control, paths: int, noise: Noise) -> Batch:
    """Run the sampler's loop and keep every step."""
    problem = control.problem
    states, log_weights = ([part] for part in problem.start(paths)[:2])
    drives: list[Tensor] = []

    def keep(move: Transition) -> None:
        x, log_weight, drive = *move.after[:2], move.drive
        if len(move.paths) < paths:
            x = states[-1].index_copy(0, move.paths, x)
            log_weight = log_weights[-1].index_copy(0, move.paths, log_weight)
            drive = drives[-1].index_copy(0, move.paths, drive)
        states.append(x)
        log_weights.append(log_weight)
        drives.append(drive)

    end = simulate(control, paths, noise, observer=keep)
    length = torch.full((paths,), len(drives), device=problem.device)
    ending = torch.zeros_like(length)
    if problem.stops_early:
        length, ending = StoppedState(*end).length.long(), StoppedState(*end).ending.long()
    increments = torch.stack(log_weights).diff(dim=0)
    detour = torch.zeros_like(end[1])
    return Batch(
        problem, torch.stack(states), torch.stack(drives), increments, detour, length, ending
    )


class Terms(NamedTuple):
    """In units of log-weight, and differentiable in the network's parameters."""

    increments: Tensor  # (steps, paths): each step's log-ratio and running reward
    values: Tensor  # (steps, paths): g/ε before each step
    final: Tensor  # (paths,): the log-payoff, or g/ε where a stretch is still running

    @property
    def log_weight(self) -> Tensor:
        return self.increments.sum(0) + self.final


def evaluate(control: Neural, batch: Batch, twisted: bool | None = None) -> Terms:
    """All steps of all paths in one pass."""
    problem, step, last = batch.problem, batch.step(), batch.states[-1]
    outlook = control.outlook(step, twisted)
    increments = Proposal(step.sigma.transposed(outlook.momentum), outlook.scale).log_ratio(
        step, batch.drive
    )
    reward = problem.reward(step)
    if reward is not None:
        increments = increments + reward / step.eps
    values, final = outlook.value / step.eps, problem.final_value(last) / step.eps
    if isinstance(problem, StoppedProblem):
        increments = increments * batch.running
        k = batch.length if batch.first is None else batch.first + batch.length
        over = (k >= problem.steps) & (problem.horizon is not None)
        unstopped = torch.where(batch.ending[:, None] == 0, last, problem.sde.x0)
        onward = control.outlook(problem.step(k, unstopped), twisted=False).value / step.eps
        failed = values.detach().gather(0, batch.length[None] - 1)[0] - _FAILURE_PENALTY
        final = torch.where(
            batch.ending == 1,
            problem.target_value(last) / step.eps,
            torch.where(over, final, onward),
        )
        final = torch.where(batch.ending == 2, failed, final)
    return Terms(increments, values, final)
