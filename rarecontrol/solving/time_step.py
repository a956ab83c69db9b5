"""The error due to dt, from two chains at dt and dt/2 that share their Brownian motion."""

import math

import numpy as np
import torch
from torch import Tensor

from rarecontrol.controls.base import Control, Proposal
from rarecontrol.problems.base import Problem, Step
from rarecontrol.sampling.loop import simulate
from rarecontrol.sampling.noise import BLOCK, Noise, chunk_size
from rarecontrol.sampling.result import TimeStepError
from rarecontrol.sampling.sampler import checked_outcome
from rarecontrol.support import seeds
from rarecontrol.support.progress import progress_bar


class _DriftOnly(Control):
    """A control's shift, on its own time grid or one `ratio` times as fine.

    The twist is left out: it differs between the grids, and would uncouple them.
    """

    def __init__(self, problem: Problem, control: Control, ratio: int) -> None:
        super().__init__(problem)
        self.control, self.ratio = control, ratio

    def proposal(self, step: Step) -> Proposal:
        coarse = self.control.problem
        early = self.control.proposal(coarse.step(step.k // self.ratio, step.x))
        if self.ratio == 1 or early.shift is None:
            return early._replace(scale=None)
        k = ((step.k + 1) // self.ratio).clamp(max=coarse.steps - 1)
        late = self.control.proposal(coarse.step(k, step.x))
        assert late.shift is not None
        return Proposal(0.5 * (early.shift + late.shift))


class _SharedNoise(Noise):
    """Each path keeps its own column however many have stopped, so both chains read the same."""

    def __init__(self, problem: Problem, seed: int, chunk: int, paths: int, merge: int) -> None:
        super().__init__(problem, seed, chunk)
        self.paths, self.merge = paths, merge

    def draw(self, steps: int, running: Tensor) -> Tensor:
        blocks = [self.normals(BLOCK, self.paths) for _ in range(self.merge)]
        fine = torch.cat(blocks)[: steps * self.merge, running].double()
        return fine.unflatten(0, (steps, self.merge)).sum(1) / math.sqrt(self.merge)


def time_step_error(
    control: Control, paths: int, seed: int, log_value: float, log_stderr: float
) -> TimeStepError:
    """With log A(dt) ≈ log A(0) + c·dt, the error is twice the gap between the two chains."""
    problem = control.problem
    chains = [
        (_DriftOnly(problem, control, 1), 2),
        (_DriftOnly(problem.with_dt(problem.dt / 2), control, 2), 1),
    ]
    if not math.isfinite(log_value):
        return TimeStepError(math.nan, math.inf, log_value, math.inf)
    size, stream = chunk_size(problem), seeds.derive(seed, "time step")
    sums, products = np.zeros(2), np.zeros((2, 2))
    with progress_bar("time-step error", paths, "path") as bar:
        for chunk, first in enumerate(range(0, paths, size)):
            count, rows = min(size, paths - first), []
            for chain, merge in chains:
                state = simulate(chain, count, _SharedNoise(problem, stream, chunk, count, merge))
                outcome = checked_outcome(chain.problem, state)
                sign = 1.0 if outcome.sign is None else outcome.sign
                rows.append((sign * (outcome.log_size - log_value).exp()).cpu().numpy())
            pair = np.stack(rows)
            sums += pair.sum(1)
            products += pair @ pair.T
            bar.update(count)
    if not (sums > 0).all():
        return TimeStepError(math.nan, math.inf, math.nan, math.inf)
    contrast = np.array([1.0, -1.0]) / sums
    error = 2 * math.log(sums[0] / sums[1])
    stderr = 2 * math.sqrt(max(float(contrast @ products @ contrast), 1e-24))
    return TimeStepError(error, stderr, log_value - error, math.hypot(log_stderr, stderr))
