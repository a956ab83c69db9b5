"""The path loop."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.native.scan import Tensors
from rarecontrol.problems.base import Problem, State
from rarecontrol.sampling.kernel import Kernel, Reader
from rarecontrol.sampling.noise import Noise

# Fewer rows than this cost the same as this many, so they are not worth moving.
_SMALLEST_BATCH = 16
# Stopped paths are dropped once no more than this share still runs.
_STILL_RUNNING = 0.9


class Stretch(NamedTuple):
    """The steps `first` to `end` of the paths with these numbers."""

    first: int
    end: int
    paths: Tensor
    state: State  # after them
    readings: Tensors  # (steps, paths, ...)


def simulate(
    control: Control,
    paths: int,
    noise: Noise,
    kernel: Kernel | None = None,
    on_stretch: Callable[[Stretch], None] | None = None,
) -> State:
    """Run one chunk of new paths to their ends, in memory that does not grow with the steps."""
    kernel = kernel or Kernel(control, dtype=noise.dtype)
    start = control.begin(paths, noise.generator).state
    return run_from(control.problem, start, noise, kernel, on_stretch)


def run_from(
    problem: Problem,
    state: State,
    noise: Noise,
    kernel: Kernel,
    on_stretch: Callable[[Stretch], None] | None,
) -> State:
    """Only problems that stop early make the host wait for the device, once a block."""
    paths = len(state[0])
    ends = tuple(part.clone() for part in state)
    running, first = torch.arange(paths, device=problem.device), 0
    while first < problem.steps:
        steps = noise.steps_at_once(first, len(running))
        normals = noise.draw(min(steps, problem.steps - first), running)
        state, readings = kernel(first, state, normals)
        if on_stretch is not None:
            on_stretch(Stretch(first, first + len(normals), running, state, readings))
        first += len(normals)
        if not problem.stops_early:
            continue
        alive = problem.alive(state)
        remaining = int(alive.sum())
        if remaining == 0:
            break
        if remaining <= _STILL_RUNNING * len(running) and len(running) > _SMALLEST_BATCH:
            for end, part in zip(ends, state, strict=True):
                end[running] = part
            kept = (~alive).byte().argsort(stable=True)[: max(remaining, _SMALLEST_BATCH)]
            running, state = running[kept], tuple(part[kept] for part in state)
    if len(running) == paths:
        return state
    return tuple(end.index_copy(0, running, part) for end, part in zip(ends, state, strict=True))


def watched(control: Control, paths: int, noise: Noise, read: Reader) -> tuple[State, Tensors]:
    """Also what is read at every step, (steps, paths, ...). A stopped path keeps its last."""
    stretches: list[Tensors] = []

    def keep(stretch: Stretch) -> None:
        readings = stretch.readings
        if len(stretch.paths) < paths:
            readings = tuple(
                old[-1].expand(len(new), *old.shape[1:]).index_copy(1, stretch.paths, new)
                for old, new in zip(stretches[-1], readings, strict=True)
            )
        stretches.append(readings)

    end = simulate(control, paths, noise, Kernel(control, dtype=noise.dtype, read=read), keep)
    return end, tuple(map(torch.cat, zip(*stretches, strict=True)))
