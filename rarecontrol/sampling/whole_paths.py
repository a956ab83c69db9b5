"""The chain's paths under normals that are all given in advance."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from rarecontrol.controls.base import Control, WholeDraw
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.whole_noise import WholeNoise
from rarecontrol.problems.base import Problem, State
from rarecontrol.problems.findings.stability import Points
from rarecontrol.sampling.kernel import Kernel
from rarecontrol.sampling.loop import Stretch, run_from, whole_start
from rarecontrol.sampling.noise import GivenNoise, Noise, whole_chunk
from rarecontrol.sampling.step import Transition
from rarecontrol.sampling.visited import VisitedStates


class WholePaths:
    """Rows hold a random start's normals, then each step's drive, then what tests for crossings."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.start_size = 0 if problem.sde.law is None else problem.sde.law.size
        self.driving = self.start_size + problem.steps * problem.drives
        self.size = self.driving + problem.steps * problem.extra_normals
        self.rows = whole_chunk(problem, self.size)

    @cached_property
    def kernel(self) -> Kernel:
        def height(move: Transition) -> list[Tensor]:
            step = move.step
            level = self.problem.heights(step.position, step.t)[..., 0]
            return [torch.where(step.k >= self.problem.lead, level, -math.inf)]

        return Kernel(Plain(self.problem), read=height if self.problem.stops_early else None)

    @property
    def path_work(self) -> float:
        return self.kernel.step_work * self.problem.steps

    def completed(self, driving: Tensor, generator: torch.Generator) -> Tensor:
        """With fresh normals for the tests."""
        rest = driving.new_empty(len(driving), self.size - self.driving)
        return torch.cat([driving, rest.normal_(generator=generator)], -1)

    def outcomes(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        """The log of each outcome's size, and the highest level that its path reached."""
        found = [self._outcomes(rows) for rows in normals.split(self.rows)]
        log_sizes, heights = map(torch.cat, zip(*found, strict=True))
        return log_sizes, heights

    def ends(self, normals: Tensor) -> State:
        found = [self._run(self.kernel, rows, lambda _: None) for rows in normals.split(self.rows)]
        return tuple(map(torch.cat, zip(*found, strict=True)))

    def points(self, normals: Tensor) -> Points:
        """Some states of these paths."""
        visited = VisitedStates(self.problem)
        self._run(self.kernel, normals, lambda stretch: visited.add(stretch.end, stretch.state))
        return visited.points()

    def log_ratios(self, control: Control, normals: Tensor) -> Tensor:
        """That a control gives to these paths, even one that steers step by step."""
        if isinstance(control, WholeNoise):
            batches = normals[:, : self.driving].split(self.rows)
            return torch.cat(list(map(control.log_ratio, batches)))

        def read(move: Transition) -> list[Tensor]:
            ratios = control.log_ratios(move.step, move.drive)
            return [torch.where(self.problem.alive(move.before)[:, None], ratios, 0.0)]

        kernel, found = Kernel(Plain(self.problem), read=read), []
        for rows in normals.split(self.rows):
            sums = self._sums(kernel, rows)
            if self.start_size:
                sums = sums + control.start_log_ratios(rows[:, : self.start_size].double())
            found.append(control.whole_log_ratio(sums))
        return torch.cat(found)

    def _sums(self, kernel: Kernel, normals: Tensor) -> Tensor:
        stretches: list[tuple[Tensor, Tensor]] = []
        self._run(kernel, normals, lambda s: stretches.append((s.paths, s.readings[0].sum(0))))
        paths, sums = map(torch.cat, zip(*stretches, strict=True))
        return sums.new_zeros(len(normals), sums.shape[-1]).index_add_(0, paths, sums)

    def _outcomes(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        problem = self.problem
        highest = problem.sde.x0.new_full((len(normals),), -math.inf)

        def note(stretch: Stretch) -> None:
            if stretch.readings:
                highest[stretch.paths] = highest[stretch.paths].fmax(stretch.readings[0].amax(0))

        state = self._run(self.kernel, normals, note)
        t = state[0].new_tensor(problem.horizon)
        last = problem.heights(problem.final_position(state[0]), t)[..., :1]
        log_size = problem.outcome(state).log_size.where(state[0].isfinite().all(-1), math.nan)
        return log_size, torch.cat([highest[:, None], last], -1).amax(-1)

    def _run(self, kernel: Kernel, normals: Tensor, on_stretch: Callable[[Stretch], None]) -> State:
        problem = self.problem
        start, *rest = normals.tensor_split([self.start_size, self.driving], -1)
        rest = [part.unflatten(-1, (problem.steps, -1)) for part in rest if part.numel()]
        steps = torch.cat(rest, -1) if rest[1:] else rest[0]
        whole = WholeDraw(start, steps.transpose(0, 1), problem.sde.x0.new_zeros(len(normals)))
        noise = GivenNoise(Noise(problem, 0), whole.steps)
        return run_from(problem, whole_start(problem, whole), noise, kernel, on_stretch)
