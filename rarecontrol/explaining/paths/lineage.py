"""Keeps the states of a chunk as it runs, and traces whole paths back from where they ended."""

import math

import torch
from torch import Tensor

from rarecontrol.problems.base import Problem


def kept_steps(problem: Problem, most: int) -> Tensor:
    """About `most` even ones up to a horizon. Without one, the first `most`, and from there on the
    stride doubles as the time does."""
    first, last = problem.lead, problem.steps
    if problem.horizon:
        stretches = [torch.arange(first, last, math.ceil((last - first) / most))]
    else:
        stretches, stride = [], 1
        while first < last:
            end = min(problem.lead + most * stride, last)
            stretches.append(torch.arange(first, end, stride))
            first, stride = end, 2 * stride
    return torch.cat([*stretches, torch.tensor([last])]).to(problem.device)


class Lineage:
    """Each stretch of steps has its own rows, and knows their parents among the last one's."""

    def __init__(self, kept: Tensor, start: Tensor) -> None:
        self.kept = kept
        self.frames: list[Tensor] = []
        self.parents: list[Tensor | None] = []
        self.add(0, start[None], None)

    def add(self, first: int, states: Tensor, parents: Tensor | None) -> int:
        """The states (steps, rows, d) from step `first` on. Returns the stretch's number."""
        low, high = torch.searchsorted(
            self.kept, self.kept.new_tensor([first, first + len(states)])
        )
        self.frames.append(states[self.kept[low:high] - first])
        self.parents.append(parents)
        return len(self.frames) - 1

    def trace(self, stretch: Tensor, row: Tensor, end: Tensor) -> Tensor:
        """(kept steps, paths, d) for paths that had stopped at `end` by this stretch and row.

        The last step is the first that is kept after all have stopped.
        """
        frames, row = [end[None]], row.clone()
        for number in reversed(range(int(stretch.max()) + 1)):
            begun = stretch >= number
            rows = row * begun
            frames.append(torch.where(begun[:, None], self.frames[number][:, rows], end))
            if (parents := self.parents[number]) is not None:
                row = torch.where(begun, parents[rows], row)
        return torch.cat(frames[::-1])[: len(self.kept)]
