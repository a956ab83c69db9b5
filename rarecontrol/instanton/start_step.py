"""Searches see a random start as one more step, whose drive is the start's normals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.path import Departure, Instanton
from rarecontrol.problems.base import Problem, State
from rarecontrol.problems.schemes.base import Step
from rarecontrol.problems.sde import SDE
from rarecontrol.support.calculus import jacobian, tracked
from rarecontrol.support.maps import Dense, LinearMap
from rarecontrol.support.modules import shallow_copy


class WithStartStep(Problem):
    """Step 0 draws the start, and step k is the `inner` problem's k − 1. It is never sampled."""

    inner: Problem

    def __init__(self, inner: Problem) -> None:
        self.__dict__.update(shallow_copy(inner).__dict__, inner=inner, steps=inner.steps + 1)
        assert inner.sde.law is not None
        self.is_probability = inner.is_probability
        self.size, self.unit = inner.sde.law.size, math.sqrt(inner.dt / inner.eps)

    @property
    def drives(self) -> int:
        return max(self.inner.drives, self.size)

    @property
    def constraint(self) -> Callable[[Tensor], Tensor] | None:
        return self.inner.constraint

    def identity(self, label: object) -> tuple[object, ...]:
        return self.inner.identity(("start step", label))

    def _with_sde(self, sde: SDE) -> Self:
        return type(self)(self.inner._with_sde(sde))

    def unconstrained(self) -> Self | None:
        plain = self.inner.unconstrained()
        return None if plain is None else type(self)(plain)

    def step(self, k: Tensor, x: Tensor) -> Step:
        inner, first = self.inner.step((k - 1).clamp(min=0), x), (k == 0).unsqueeze(-1)
        y = torch.where(first, x, inner.y)
        return _StartOrStep(k, inner.t, x, x, y, inner.sigma, inner.eps, inner.dt, inner, self)

    def reward(self, step: Step) -> Tensor | None:
        assert isinstance(step, _StartOrStep)
        earned = self.inner.reward(step.inner)
        return None if earned is None else (step.k > 0) * earned

    def final_value(self, x: Tensor) -> Tensor:
        return self.inner.final_value(x)

    def log_payoff(self, state: State) -> Tensor:
        return self.inner.log_payoff(state)

    def final_sigma(self, x: Tensor) -> LinearMap:
        matrix = self.inner.final_sigma(x).matrix()
        return Dense(pad(matrix, (0, self.drives - matrix.shape[-1])))

    def normals(self, drive: Tensor) -> Tensor:
        """The start's, from the drive of step 0."""
        return self.unit * drive[..., : self.size]

    def joined(self, normals: Tensor, drive: Tensor) -> Tensor:
        """The drive (steps + 1, ..., drives) of a start and a drive of the inner problem."""
        parts = normals[None] / self.unit, drive
        return torch.cat([pad(part, (0, self.drives - part.shape[-1])) for part in parts])

    def without_start_step(self, path: Instanton) -> Instanton:
        """As an instanton of the inner problem."""
        m, r, normals = self.inner.drives, self.size, self.normals(path.drive[0])
        with torch.enable_grad():
            point = tracked(normals[None])
            slope = jacobian(self.sde.start_from(point), point)[0]
        return replace(
            path,
            objective=Objective(self.inner, path.objective.terminal),
            states=path.states[1:],
            drive=path.drive[1:, :m],
            momentum=path.momentum[1:],
            value_to_go=path.value_to_go[1:],
            hessian=path.hessian[1:],
            gains=path.gains[1:, :m],
            stiffness=path.stiffness[1:, :m, :m],
            closed_loop=path.closed_loop[1:],
            sigma=path.sigma[1:, :, :m],
            ito_gain=path.ito_gain[1:],
            departure=Departure(normals, path.stiffness[0, :r, :r], slope, self.eps),
        )


@dataclass(frozen=True)
class _StartOrStep(Step):
    inner: Step
    problem: WithStartStep

    def after(self, drive: Tensor) -> Tensor:
        return self._or_start(self.inner.after, drive)

    def skeleton(self, drive: Tensor) -> Tensor:
        return self._or_start(self.inner.skeleton, drive)

    def ito_shift(self, drive: Tensor) -> Tensor:
        shift = self.inner.ito_shift(drive[..., : self.problem.inner.drives])
        return (self.k > 0).unsqueeze(-1) * shift

    def _or_start(self, move: Callable[[Tensor], Tensor], drive: Tensor) -> Tensor:
        problem, first = self.problem, (self.k == 0).unsqueeze(-1)
        moved = move(drive[..., : problem.inner.drives])
        if not first.any():
            return moved
        return torch.where(first, problem.sde.start_from(first * problem.normals(drive)), moved)


def with_start_step(problem: Problem) -> Problem:
    """The problem itself if it starts at a point."""
    return problem if problem.sde.law is None else WithStartStep(problem)


def drives_of(searched: Problem, paths: list[Instanton], drives: Tensor) -> Tensor:
    """Guesses (steps, copies × paths, m) for the inner problem, with these paths' starts."""
    if not isinstance(searched, WithStartStep):
        return drives
    starts = torch.stack([path.departure.normals for path in paths if path.departure])
    return searched.joined(starts.repeat(drives.shape[1] // len(paths), 1), drives)


def without_start_step(searched: Problem, paths: list[Instanton]) -> list[Instanton]:
    return (
        [searched.without_start_step(path) for path in paths]
        if isinstance(searched, WithStartStep)
        else paths
    )
