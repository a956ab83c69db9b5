"""Paths with every step kept."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.problems.base import Problem
from rarecontrol.problems.schemes.base import Step
from rarecontrol.sampling.loop import watched
from rarecontrol.sampling.noise import Noise
from rarecontrol.sampling.step import Transition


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
        # The SDE need not be defined where a path has stopped, and a masked NaN is still NaN.
        x = torch.where(self.running[..., None], self.states[:-1], self.problem.sde.x0)
        return self.problem.step(k if self.first is None else k + self.first, x)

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

    def read(move: Transition) -> tuple[Tensor, ...]:
        return move.before[0], move.after[0], move.after[1] - move.before[1], move.drive

    end, (befores, afters, increments, drives) = watched(control, paths, noise, read)
    length, ending = problem.endings(end)
    taken = problem.indices(len(drives)) < length
    states = torch.cat([befores[:1], afters])
    increments = torch.where(taken, increments, 0.0)
    detour = torch.zeros_like(end[1])
    return Batch(problem, states, drives, increments, detour, length, ending)
