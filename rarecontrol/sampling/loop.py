"""The path loop."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.controls.base import Control, Proposal
from rarecontrol.problems.base import Extra, State
from rarecontrol.problems.schemes.base import Step
from rarecontrol.sampling.noise import BLOCK, Noise
from rarecontrol.support.linear import dot

# Fewer rows than this cost the same as this many, so they are not worth moving.
_SMALLEST_BATCH = 16


class Transition(NamedTuple):
    """One step of the paths whose numbers are `paths`."""

    k: int
    paths: Tensor
    step: Step
    proposal: Proposal
    drive: Tensor
    before: State
    after: State


Observer = Callable[[Transition], None]
# Advances a state from step k, by one step for each row of normals.
Kernel = Callable[[int, State, Tensor], State]


def take_step(
    control: Control, k: Tensor, state: State, normal: Tensor
) -> tuple[State, Step, Proposal, Tensor]:
    """Advance all paths by one step of the chain, with its exact weight."""
    problem = control.problem
    x, log_weight = state[:2]
    m = problem.drives
    normal = normal.to(x.dtype)
    step = problem.step(k, x)
    proposal, drive, log_ratio, memory = control.draw(step, normal[..., :m], state)
    if log_ratio is not None:
        log_weight = log_weight + log_ratio
    martingale = None if proposal.integrand is None else step.dt * dot(proposal.integrand, drive)
    extra = Extra(normal[..., m:], martingale)
    return (*problem.advance(step, state, drive, log_weight, extra), *memory), step, proposal, drive


def take_steps(
    control: Control,
    first: int,
    state: State,
    normals: Tensor,
    paths: Tensor,
    kernel: Kernel | None = None,
    observer: Observer | None = None,
) -> State:
    """From step `first`, one for each row of normals. An `observer` sees each step, unless a
    compiled `kernel` takes them."""
    if kernel is not None and len(paths) > 1:
        return kernel(first, state, normals)
    for k, normal in enumerate(normals, start=first):
        after, *details = take_step(control, control.problem.index(k), state, normal)
        if observer is not None:
            observer(Transition(k, paths, *details, state, after))  # type: ignore[call-arg, arg-type]
        state = after
    return state


def simulate(
    control: Control,
    paths: int,
    noise: Noise,
    kernel: Kernel | None = None,
    observer: Observer | None = None,
    on_block: Callable[[int, State], None] | None = None,
) -> State:
    """Run one chunk of paths to their ends, in memory that does not grow with the steps.

    Only problems that stop early make the host wait for the device, once a block.
    """
    problem = control.problem
    state = control.begin(paths, noise.generator).state
    ends = tuple(part.clone() for part in state)
    running = torch.arange(paths, device=problem.device)
    for first in range(0, problem.steps, BLOCK):
        normals = noise.draw(min(BLOCK, problem.steps - first), running)
        fast = kernel if len(normals) == BLOCK else None
        state = take_steps(control, first, state, normals, running, fast, observer)
        if on_block is not None:
            on_block(first + len(normals), state)
        if not problem.stops_early:
            continue
        alive = problem.alive(state)
        remaining = int(alive.sum())
        if remaining == 0:
            break
        if remaining <= 0.9 * len(running) and len(running) > _SMALLEST_BATCH:
            for end, part in zip(ends, state, strict=True):
                end[running] = part
            kept = (~alive).byte().argsort(stable=True)[: max(remaining, _SMALLEST_BATCH)]
            running, state = running[kept], tuple(part[kept] for part in state)
    if len(running) == paths:
        return state
    return tuple(end.index_copy(0, running, part) for end, part in zip(ends, state, strict=True))
