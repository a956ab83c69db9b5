"""Draws the training paths of a problem whose paths stop."""

import torch

from rarecontrol.controls.base import Control
from rarecontrol.problems.findings.structure import is_autonomous
from rarecontrol.sampling.batch import Batch
from rarecontrol.training.paths.drawing import PathSource
from rarecontrol.training.paths.forcings import random_forcings

_STOPPED_PATHS, _PATHS_A_SEQUEL = 256, 5


class StoppedPathSource(PathSource):
    """Paths of any length are learned from in stretches, and an exit can be lost from sight."""

    escaping = 0.5

    def size_batches(self) -> None:
        super().size_batches()
        self.paths = max(self.widening * _STOPPED_PATHS, self.batch_paths)
        self.stretches = not self.loss.whole_paths
        self.round *= 4 if self.stretches else 1

    def _with_sequels(self, control: Control, batch: Batch, random: torch.Generator) -> Batch:
        """New paths branch off from those that were cut off, on their way in and at their end.

        Those rest in a well on the way. Any constant fits g there, and only the ways in and out
        tell which. Without them g sinks, and the control loses the route through that well.
        """
        problem, resting = batch.problem, batch.states[:, batch.ending == 0]
        endless = problem.horizon is None and not problem.time_rate and is_autonomous(problem)
        if not (self.stretches and endless and resting.numel()):
            return batch
        count = self.paths // _PATHS_A_SEQUEL
        rows = torch.randint(resting.shape[1], (count,), generator=random)
        k = torch.randint(int(batch.length.median()), (count,), generator=random)
        k[::3] = -1
        unforced = random_forcings(problem, rows < 0, 0.0, self.difficulty.duration, random)
        start = problem.start_at(resting[k, rows])
        return batch.joined(self._record("own", control, unforced, random, start))

    def seek_adversaries(self) -> None:
        """They need a fixed horizon."""
