"""The path loop."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.controls.base import Control, WholeDraw
from rarecontrol.native.replay import Tensors
from rarecontrol.problems.base import Problem, State
from rarecontrol.sampling.kernel import Kernel, Reader
from rarecontrol.sampling.noise import GivenNoise, Noise
from rarecontrol.support import audit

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


class Run:
    """One chunk of paths under way. Its `rows` hold the paths whose numbers are `running`."""

    def __init__(self, problem: Problem, state: State, kernel: Kernel) -> None:
        self.problem, self.state, self.kernel = problem, state, kernel
        self.taken, self.steps_left, self.rows = 0, problem.steps, len(state[0])
        self.running = torch.arange(self.rows, device=problem.device)
        self.dropped: State | None = None

    def advance(self, normals: Tensor) -> Stretch:
        """Only problems that stop early make the host wait for the device, once a call."""
        first, steps = self.taken, normals.shape[0]
        self.state, readings = self.kernel(first, self.state, normals)
        self.taken, self.steps_left = first + steps, self.steps_left - steps
        stretch = Stretch(first, self.taken, self.running, self.state, readings)
        if self.problem.stops_early:
            self._drop_stopped()
        return stretch

    def ends(self) -> State:
        """The latest state of every path."""
        if self.dropped is None:
            return self.state
        pairs = zip(self.dropped, self.state, strict=True)
        return tuple(end.index_copy(0, self.running, part) for end, part in pairs)

    def _drop_stopped(self) -> None:
        alive = self.problem.alive(self.state)
        remaining = int(alive.sum())
        if remaining == 0:
            self.steps_left = 0
        elif remaining <= _STILL_RUNNING * self.rows and self.rows > _SMALLEST_BATCH:
            self.dropped, self.rows = self.ends(), max(remaining, _SMALLEST_BATCH)
            kept = (~alive).byte().argsort(stable=True)[: self.rows]
            self.running, self.state = self.running[kept], tuple(part[kept] for part in self.state)


def simulate(
    control: Control,
    paths: int,
    noise: Noise,
    kernel: Kernel | None = None,
    on_stretch: Callable[[Stretch], None] | None = None,
    start: State | None = None,
) -> State:
    """Run one chunk of new paths to their ends, in memory that does not grow with the steps."""
    kernel = kernel or Kernel(control, dtype=noise.dtype)
    if start is None:
        start, noise = launched(control, paths, noise)
    return run_from(control.problem, start, noise, kernel, on_stretch)


def launched(control: Control, paths: int, noise: Noise) -> tuple[State, Noise]:
    """New paths, and the noise of their steps."""
    if not control.whole_normals:
        return control.begin(paths, noise.generator).state, noise
    whole = control.draw_whole(paths, noise.generator)
    return whole_start(control.problem, whole), GivenNoise(noise, whole.steps)


def whole_start(problem: Problem, whole: WholeDraw) -> State:
    sde, paths = problem.sde, len(whole.log_ratio)
    x = sde.x0.repeat(paths, 1) if sde.law is None else sde.start_from(whole.start.to(sde.x0))
    x, _, *rest = problem.start_at(x)
    return x, whole.log_ratio, *rest


def run_from(
    problem: Problem,
    state: State,
    noise: Noise,
    kernel: Kernel,
    on_stretch: Callable[[Stretch], None] | None,
) -> State:
    run = Run(problem, state, kernel)
    while run.steps_left:
        steps = min(noise.steps_at_once(run.taken, run.rows), run.steps_left)
        stretch = run.advance(noise.draw(steps, run.running))
        if on_stretch is not None:
            on_stretch(stretch)
    audit.settle()
    return run.ends()


def watched(control: Control, paths: int, noise: Noise, read: Reader) -> tuple[State, Tensors]:
    """Also what is read at every step, (steps, paths, ...). A stopped path keeps its last."""
    return readings_of(Kernel(control, dtype=noise.dtype, read=read), paths, noise)


def readings_of(
    kernel: Kernel, paths: int, noise: Noise, start: State | None = None
) -> tuple[State, Tensors]:
    """As `watched`, for a kernel that has its reader."""
    stretches: list[Tensors] = []

    def keep(stretch: Stretch) -> None:
        readings = stretch.readings
        if len(stretch.paths) < paths:
            readings = tuple(
                old[-1].expand(len(new), *old.shape[1:]).index_copy(1, stretch.paths, new)
                for old, new in zip(stretches[-1], readings, strict=True)
            )
        stretches.append(readings)

    end = simulate(kernel.control, paths, noise, kernel, keep, start)
    return end, tuple(map(torch.cat, zip(*stretches, strict=True)))
