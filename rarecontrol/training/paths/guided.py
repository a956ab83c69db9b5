"""Exploration along known paths: instantons, and those of the adversary."""

import math
from dataclasses import replace
from functools import reduce
from typing import cast

import torch
from torch import Tensor, nn

from rarecontrol.controls.base import Control
from rarecontrol.instanton.products import ProductRoutes
from rarecontrol.instanton.rolling import LARGEST_GAIN, roll_out
from rarecontrol.instanton.routes import Route
from rarecontrol.native.replay import Tensors
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import is_traceable
from rarecontrol.sampling.batch import Batch
from rarecontrol.sampling.repeated import Repeated
from rarecontrol.support import audit
from rarecontrol.support.linear import dot, matvec

_GUIDES_A_DRAW = 6
_TEMPERINGS = None, 1.0, 0.2
# Only the control's own paths have no detour at all.
_LEAST_DETOUR = 1e-6


def along_product(
    control: Control, product: ProductRoutes, paths: int, random: torch.Generator
) -> Batch:
    """Some take any route on each axis, some follow the optimal law, and some its far tails."""
    parts = []
    for power in _TEMPERINGS:
        states, drive, _, log_ratio = product.draw(
            math.ceil(paths / len(_TEMPERINGS)), random, power
        )
        batch = _weighed(control, states, drive)
        step = batch.step()
        rarity = control.proposal(step).log_ratio(step, drive).sum(0) - log_ratio
        # A path that the optimal law takes matters, however rarely the control takes it as yet.
        detour = nn.functional.softplus(rarity) * (power != 1)
        parts.append(replace(batch, detour=detour.clamp(min=_LEAST_DETOUR)))
    return reduce(Batch.joined, parts)


def _weighed(control: Control, states: Tensor, drive: Tensor) -> Batch:
    """Whole paths, as if the control had drawn them."""
    problem = control.problem
    step = problem.step(problem.indices(), states[:-1])
    increments, reward = control.proposal(step).log_ratio(step, drive), problem.reward(step)
    increments = increments if reward is None else increments + reward / step.eps
    length = torch.full(drive.shape[1:2], problem.steps, device=problem.device)
    return Batch(problem, states, drive, increments, 0 * increments[0], length, 0 * length)


class Follower:
    """Draws noisy paths along guides. If it is to `compile`, it keeps its compiled step."""

    def __init__(self, compile: bool) -> None:
        self.compile = compile
        self.kept: Repeated | None = None

    def __call__(
        self, control: Control, guides: list[Route], paths: int, random: torch.Generator
    ) -> Batch:
        """At least `paths` of them, along a few of the guides, weighted as under the control."""
        problem = control.problem
        rows = torch.randperm(len(guides), generator=random)[:_GUIDES_A_DRAW].tolist()
        chosen = [guides[i] for i in rows]
        drive = torch.stack([guide.drive for guide in chosen], 1)[:, :, None]
        shape = (problem.steps, len(rows), math.ceil(paths / len(rows)), drive.shape[-1])
        noise = math.sqrt(problem.eps / problem.dt) * torch.randn(shape, generator=random).to(drive)
        start = problem.sde.x0.expand(*shape[1:3], -1)
        if problem.sde.law is not None:
            means = torch.stack([cast(Tensor, guide.start) for guide in chosen])[:, None]
            offsets = torch.randn(*shape[1:3], means.shape[-1], generator=random).to(means)
            start = problem.sde.start_from(means + offsets)
        states, drive = self._roll_out(problem, chosen, start, drive + noise)
        batch = _weighed(control, states, drive)
        gap = drive - noise.flatten(1, 2) - batch.shifts(control)
        return replace(batch, detour=0.5 * problem.dt / problem.eps * dot(gap, gap).sum(0))

    def _roll_out(
        self, problem: Problem, guides: list[Route], start: Tensor, drive: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The states and drives of paths (guides, copies), each under its guide's feedback."""
        if guides[0].gains is None:  # those of a large problem have none
            return roll_out(problem, drive.flatten(1, 2), None, True, start.flatten(0, 1))
        # The tables always have one size, so that one compiled step serves any number of guides.
        tables, slots = nn.Module(), (guides * _GUIDES_A_DRAW)[:_GUIDES_A_DRAW]
        for name in ("states", "gains"):
            table = torch.stack([getattr(guide, name)[: problem.steps] for guide in slots], 1)
            tables.register_buffer(name, table.flatten(0, 1))

        def body(k: Tensor, carried: Tensors, given: Tensors) -> tuple[Tensors, Tensors]:
            row = _GUIDES_A_DRAW * k + given[1].long()
            centre, gain = (tables.get_buffer(name)[row] for name in ("states", "gains"))
            used = given[0] + matvec(gain, carried[0] - centre)
            after = problem.step(k, carried[0]).after(used)
            return (after,), (after, used)

        followed = torch.arange(len(guides)).to(drive).repeat_interleave(drive.shape[2])
        carried, inputs = (
            (start.flatten(0, 1).contiguous(),),
            (drive.flatten(1, 2), followed.repeat(len(drive), 1)),
        )
        loop = Repeated(problem, body, tables)
        if tables.get_buffer("gains")[0].numel() > LARGEST_GAIN:
            loop.scan.refusal = "its gains are too large"
        if self.kept is not None:
            loop.take_over(self.kept)
        elif self.compile and is_traceable(problem):
            loop.compile(carried, inputs, unroll=1, quiet=True)
            self.compile, self.kept = False, None if loop.compiled is None else loop
        states, used = loop(0, carried, inputs)[1]
        audit.settle()
        return torch.cat([carried[0][None], states]), used
