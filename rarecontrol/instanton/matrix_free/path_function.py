"""What decides a path's outcome, as a function of all of its normals, and its gradient."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.native.replay import Tensors
from rarecontrol.native.scan import Scan
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import scan_of
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.calculus import gradient, tracked, value_and_gradient
from rarecontrol.support.capacity import fits_in_memory
from rarecontrol.support.linear import dot
from rarecontrol.support.memory import call_memory

# A batch holds at most so many numbers over all of its steps, and so many in one.
_NUMBERS, _NUMBERS_A_STEP = 2**23, 2**16
# The counted work of one of Euler's steps: for a coordinate of a path, in torch and in the
# interpreter, and for the calls into torch. A gradient takes the last factor more.
_IN_TORCH, _INTERPRETED, _CALLS, _GRADIENT = 1.2e-8, 4e-9, 1e-4, 4.0


class Reading(NamedTuple):
    value: Tensor
    when: Tensor  # the step at which it was read
    slope: Tensor | None = None


def has_path_function(problem: Problem) -> bool:
    """Whether a path has a fixed number of normals."""
    return problem.horizon is not None and (problem.is_probability or not problem.stops_early)


class PathFunction:
    """F(η), for rows η that hold a random start's normals and then those of each step.

    For an event, F is the level, and the event has F ≥ 0. That of an exit is read at a step `when`,
    by default the first inside the set or else the highest. Otherwise F is the log of the outcome.
    With `noisy` false, paths follow the chain's limit as ε → 0.
    """

    def __init__(self, problem: Problem, noisy: bool = True) -> None:
        self.problem, self.noisy, self.work = problem, noisy, 0.0
        self.has_edge = problem.stops_early or problem.constraint is not None
        self.start_size = 0 if problem.sde.law is None else problem.sde.law.size
        self.size = self.start_size + problem.steps * problem.drives
        width = max(problem.sde.dimension, problem.drives)
        remedy = "Use a larger dt, or a coarser grid."
        what = f"A search over paths of {problem.steps:,} steps and {width:,} coordinates"
        fits_in_memory(what, 8 * 40 * problem.steps * width, remedy, problem.device)
        self.rows = max(1, min(_NUMBERS // problem.steps, _NUMBERS_A_STEP) // width)
        # A trace of the steps serves the whole call.
        key = problem, PathFunction, noisy
        self._forward, self._backward = call_memory().recall(key, self._scans)

    def __call__(self, normals: Tensor, when: Tensor | None = None) -> Reading:
        return self._in_batches(partial(self._read, False), normals, when)

    def with_slope(self, normals: Tensor, when: Tensor | None = None) -> Reading:
        """By the adjoint recursion. Only the states are kept, and each step is taken again."""
        return self._in_batches(partial(self._read, True), normals, when)

    def states(self, normals: Tensor) -> Tensor:
        """(steps + 1, rows, d)."""
        start, steps = self.parts(normals.double())
        x = self._start(start)
        return torch.cat([x[None], self._forward[True](0, (x, 0 * x[:, 0]), (steps,))[1][0]])

    def parts(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        """The start's (rows, size), and the steps' (steps, rows, drives)."""
        start, steps = normals.split([self.start_size, self.size - self.start_size], -1)
        return start, steps.unflatten(-1, (self.problem.steps, -1)).transpose(0, 1)

    def joined(self, start: Tensor, steps: Tensor) -> Tensor:
        return torch.cat([start, steps.transpose(0, 1).flatten(1)], -1)

    def draw(self, rows: int, random: torch.Generator) -> Tensor:
        return torch.randn(rows, self.size, generator=random).to(self.problem.sde.x0)

    def _scans(self) -> tuple[list[Scan], Scan]:
        """Forwards, without keeping the states and with, and backwards."""
        forward = [scan_of(self.problem, partial(self._step, keep)) for keep in (False, True)]
        return forward, scan_of(self.problem, self._step_back)

    def _in_batches(
        self, read: Callable[[Tensor, Tensor | None], Reading], normals: Tensor, when: Tensor | None
    ) -> Reading:
        batches = normals.split(self.rows)
        whens = [None] * len(batches) if when is None else when.split(self.rows)
        found = [read(rows.double(), k) for rows, k in zip(batches, whens, strict=True)]
        values, steps, slopes = zip(*found, strict=True)
        slope = None if slopes[0] is None else torch.cat(slopes)
        return Reading(torch.cat(values), torch.cat(steps), slope)

    def _read(self, sloped: bool, normals: Tensor, when: Tensor | None) -> Reading:
        problem, (start, steps) = self.problem, self.parts(normals)
        self._count(len(normals), sloped)
        x, steps = self._start(start), steps.contiguous()
        (end, earned), made = self._forward[sloped](0, (x, 0 * x[:, 0]), (steps,))
        value, momentum = (
            value_and_gradient(self._final, end) if sloped else (self._final(end), end)
        )
        if problem.stops_early:
            heights = torch.cat([made[-1], value[None]])
            when = _decisive(heights, problem.lead) if when is None else when
            value = heights.gather(0, when[None])[0]
        else:
            value, when = value + earned, torch.full_like(value, problem.steps, dtype=torch.long)
        if not sloped:
            return Reading(value, when)
        # What follows an exit need not be defined.
        k = problem.indices()
        states = torch.cat([x[None], made[0][:-1]]).where((k <= when)[..., None], problem.sde.x0)
        momentum = momentum.where((when == problem.steps)[:, None], 0.0)
        inputs = [part.flip(0) for part in (states, steps, (k == when).to(x))]
        (momentum,), (slopes,) = self._backward(0, (momentum,), inputs)
        if self.start_size:
            start = value_and_gradient(lambda z: dot(self._start(z), momentum), start)[1]
        return Reading(value, when, self.joined(start, slopes.flip(0)))

    def _start(self, normals: Tensor) -> Tensor:
        sde = self.problem.sde
        return sde.start_from(normals) if self.start_size else sde.x0.repeat(len(normals), 1)

    def _final(self, x: Tensor) -> Tensor:
        problem = self.problem
        if problem.stops_early:
            end = problem.final_position(x)
            return problem.heights(end, x.new_tensor(problem.horizon))[..., 0]
        if problem.constraint is not None:
            return problem.constraint(x)
        return problem.final_value(x) / problem.sde.eps_tensor

    def _moved(self, step: Step, normal: Tensor) -> tuple[Tensor, Tensor | float]:
        """The next state, and what the step adds to F."""
        drive, reward = (step.eps / step.dt).sqrt() * normal, self.problem.reward(step)
        after = step.after(drive) if self.noisy else step.skeleton(drive)
        return after, 0.0 if reward is None else reward / step.eps

    def _height(self, step: Step) -> Tensor:
        return self.problem.heights(step.position, step.t)[..., 0]

    def _step(
        self, keep: bool, k: Tensor, carried: Tensors, given: Tensors
    ) -> tuple[Tensors, Tensors]:
        step = self.problem.step(k, carried[0])
        after, gain = self._moved(step, given[0])
        heights = (self._height(step),) if self.problem.stops_early else ()
        return (after, carried[1] + gain), (after,) * keep + heights

    def _step_back(self, j: Tensor, carried: Tensors, given: Tensors) -> tuple[Tensors, Tensors]:
        problem, sizes = self.problem, [self.problem.sde.dimension, self.problem.drives]
        with torch.enable_grad():
            point = tracked(torch.cat(given[:2], -1))
            x, normal = point.split(sizes, -1)
            step = problem.step(problem.steps - 1 - j, x)
            after, gain = self._moved(step, normal)
            gain = gain + dot(carried[0], after)
            gain = gain + given[2] * self._height(step) if problem.stops_early else gain
            momentum, slope = gradient(gain, point).split(sizes, -1)
        return (momentum,), (slope,)

    def _count(self, rows: int, sloped: bool) -> None:
        problem, traced = self.problem, self._forward[sloped].refusal is None
        numbers = rows * max(problem.sde.dimension, problem.drives)
        step = numbers * _INTERPRETED if traced else numbers * _IN_TORCH + _CALLS
        differenced = problem.sde.drift.opaque * 2 * problem.sde.dimension
        self.work += (
            problem.steps * problem.stepper.cost * step * (_GRADIENT + differenced) ** sloped
        )


def _decisive(heights: Tensor, lead: int) -> Tensor:
    heights = heights[max(lead, 1) :].nan_to_num(-math.inf)
    first, highest = (heights >= 0).byte().argmax(0), heights.argmax(0)
    return max(lead, 1) + first.where(heights.amax(0) >= 0, highest)
