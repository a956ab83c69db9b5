"""A free energy whose axes do not interact, as a product of one-dimensional ones."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rarecontrol.problems.base import Problem
from rarecontrol.problems.derived.straight import Straight, solve_straight
from rarecontrol.problems.findings.nonlinearity import Axes, find_axes
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.findings.structure import is_autonomous
from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.schemes import EXPONENTIAL
from rarecontrol.problems.sde import SDE
from rarecontrol.support.agreement import GOLDEN
from rarecontrol.support.memory import memo

_PROBES, _POINTS_A_PROBE, _ROUNDING = 12, 512, 1e-7


@dataclass(frozen=True)
class Factors:
    """Each factor follows one u_i of x = x0 + frame · u, as `origin` + u_i and with σ = 1.

    Attributes:
        groups: the bent axes that follow each distinct factor.
        straight: the other axes, solved.
        origin: of the size of the state, so that a check of a factor expects the state's rounding.
    """

    problem: FreeEnergy
    axes: Axes
    groups: list[list[int]]
    straight: Straight
    origin: float

    @cached_property
    def problems(self) -> list[FreeEnergy]:
        return [_factor(self, group[0]) for group in self.groups]

    def log_value(self, of_factors: list[float]) -> float:
        """log A, from that of each distinct factor. The straight part has their rewards at rest."""
        parts = zip(self.groups, self.problems, of_factors, strict=True)
        return self.straight.log_value + sum(len(g) * (own - _at_rest(p)) for g, p, own in parts)

    def joined(self, bent: list[Tensor], straight: Tensor) -> Tensor:
        """(..., d), from the columns of each group and those of the straight axes."""
        listed = torch.tensor(sum(self.groups, []), dtype=torch.long, device=straight.device)
        order = torch.cat([listed, (~self.axes.bent).nonzero()[:, 0]]).argsort()
        return torch.cat([*bent, straight], -1)[..., order]

    def drive(self, along_axes: Tensor) -> Tensor:
        return along_axes if self.axes.rotation is None else along_axes @ self.axes.rotation.T


@memo
@torch.no_grad()
def factors(problem: Problem) -> Factors | None:
    """None unless, at probes near and far, each axis has its own drift, noise and rewards."""
    sde = problem.sde
    if not isinstance(problem, FreeEnergy) or problem.scheme in EXPONENTIAL or problem.knots:
        return None
    if sde.law is not None or sde.after_step is not None or sde.dimension == 1:
        return None
    axes = find_axes(problem)
    if axes is None or axes.coupled or not axes.own_noises:
        return None
    t = problem.times(torch.linspace(0, problem.steps - 1, _PROBES).long().to(problem.device))
    t, unit = t[:, None], (problem.eps * problem.time_scale) ** 0.5
    gap = (
        probe_points(0 * sde.x0[:1], _PROBES, unit) * torch.logspace(-1, 1, _PROBES).to(t)[:, None]
    )

    if not _adds_up(problem, axes.frame, t, unit):
        return None
    # Each axis is moved alone, and all by the same amounts.
    drift, rewards = _readings(
        problem, axes.frame, t, gap[..., None] * torch.eye(sde.dimension).to(t)
    )
    marks = (
        torch.cat([drift.diagonal(0, -2, -1)[..., None], rewards], -1).transpose(0, 1).flatten(1)
    )
    groups: list[list[int]] = []
    for j in axes.bent.nonzero()[:, 0].tolist():
        alike = next((group for group in groups if _same(marks[group[0]], marks[j])), None)
        if alike is None:
            groups.append([j])
        else:
            alike.append(j)
    straight = solve_straight(problem, axes, unit)
    origin = GOLDEN * (unit + float(torch.linalg.solve(axes.frame, sde.x0).abs().max()))
    return None if straight is None else Factors(problem, axes, groups, straight, origin)


def _adds_up(problem: FreeEnergy, frame: Tensor, t: Tensor, unit: float) -> bool:
    """Whether moving two random sets of axes together does the sum of what each does alone.

    A few slopes show neither a coupling that only jumps nor a narrow one, which may hold a route.
    """
    x0, random = problem.sde.x0, torch.Generator().manual_seed(0)
    natural = float((frame.inverse() * problem.scales).norm(dim=-1).max())
    low, high = math.log10(min(unit, natural)) - 0.5, math.log10(max(unit, natural)) + 1
    u, coins = torch.randn(2, _PROBES, _POINTS_A_PROBE, len(x0), generator=random).to(x0)
    u = u * torch.logspace(low, high, _POINTS_A_PROBE).to(u)[:, None]
    moves = u, 0 * u, u * (coins > 0), u * (coins <= 0)
    for parts in zip(*(_readings(problem, frame, t, move) for move in moves), strict=True):
        both, neither, first, second = parts
        size = torch.stack(parts).abs().sum((0, -1))[..., None]
        size = size + size.nanmedian(1, keepdim=True).values.nan_to_num(0.0)
        if ((both + neither - first - second).abs() > _ROUNDING * size).any():
            return False
    return True


def _at_rest(problem: FreeEnergy) -> float:
    x0 = problem.sde.x0
    earned = problem.reward(problem.step(problem.indices(), x0.expand(problem.steps, 1, -1)))
    total = problem.final_value(x0[None]).sum() + (0 if earned is None else earned.sum())
    return float(total) / problem.eps


def _readings(problem: FreeEnergy, frame: Tensor, t: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The drift along the axes, and how far the two rewards lie above the start's."""

    def rewards(x: Tensor) -> Tensor:
        end = problem.terminal(None, x)
        return torch.stack([end, 0 * end if problem.running is None else problem.running(t, x)], -1)

    x0 = problem.sde.x0
    x = x0 + u @ frame.T
    return problem.sde.drift(t, x) @ frame.inverse().T, rewards(x) - rewards(x0.expand_as(x))


def _same(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, _ROUNDING, _ROUNDING * float(first.abs().mean()))


def _factor(found: Factors, axis: int) -> FreeEnergy:
    problem, frame = found.problem, found.axes.frame
    sde, running = problem.sde, problem.running
    along, reading = frame[:, axis], frame.inverse()[axis, :, None]
    timed, zero, x0 = not is_autonomous(problem), sde.x0.new_zeros(()), sde.x0[None]
    paid = problem.terminal(None, x0)[0]

    def whole(u: Tensor) -> Tensor:
        return sde.x0 + (u - found.origin) * along

    def drift(t: Tensor, u: Tensor) -> Tensor:
        return sde.drift(t if timed else zero, whole(u)) @ reading

    def terminal(u: Tensor) -> Tensor:
        return problem.terminal(None, whole(u)) - paid

    def earning(t: Tensor, u: Tensor) -> Tensor:
        assert running is not None
        t = t if timed else zero
        return running(t, whole(u)) - running(t, x0)[0]

    own = SDE(drift, 1.0, sde.x0.new_full((1,), found.origin), sde.eps)
    assert problem.horizon is not None
    return FreeEnergy(
        own, terminal, problem.horizon, problem.dt, running and earning, scheme=problem.scheme
    )
