"""A potential given by a network, alone or as a correction to another potential."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from rarecontrol.controls.base import Jet, Potential, pack, unpack
from rarecontrol.controls.field import Field
from rarecontrol.errors import InputError
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import clock_span
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.linear import Scale, compose, diagonal_axes, stretch_and_shear
from rarecontrol.support.modules import shallow_copy

CLOCK_FEATURES = 7
# Bounds on the logs of a twist. Under half the noise's variance, the weights' can be infinite.
_WIDEST, _NARROWEST, _LARGEST_SHEAR = 0.8, 0.3, 0.1


def twist_count(noise_dimension: int) -> int:
    """One stretch for each axis and, up to three dimensions, one shear for each pair."""
    return noise_dimension + len(diagonal_axes(noise_dimension))


class Neural(Potential):
    """g(t, x) = base(t, x) + W(t, y) + c(t).

    W is read at y, after the drift has acted, where the best shift is exactly σᵀ∇W at any
    dt. The time-only part c is fitted to sampled weights. Trained for several noise strengths
    `eps`, the network reads ε too, and c is interpolated. `dt` is the step that it learned on.
    """

    kind = "neural"
    defensive = True
    offsets: Tensor
    clock: Tensor
    diagonals: Tensor
    eps_nodes: Tensor

    def __init__(
        self,
        problem: Problem,
        base: Potential | None,
        field: Field,
        twisted: bool,
        eps: Sequence[float],
        dt: float,
    ) -> None:
        super().__init__(problem)
        x0, m = problem.sde.x0, problem.drives
        self.base, self.field, self.twisted = base, field, twisted
        self.eps, self.dt, self.on_grid = sorted(eps), dt, self.ties_to_grid(problem)
        self.design = field.design
        self.calibrated, self.span = not self.on_grid, clock_span(problem)
        self.register_buffer("diagonals", diagonal_axes(m).to(x0))
        self.register_buffer("eps_nodes", x0.new_tensor(self.eps))
        self.register_buffer(
            "offsets", x0.new_zeros(problem.steps if self.on_grid else 1, len(eps))
        )
        times = problem.times(problem.indices(len(self.offsets))[:, 0])
        self.register_buffer("clock", self._clock(times).float())
        self.cost = 15 + 20 * field.design.local * len(x0) ** 0.25 + (base.cost if base else 0)

    @classmethod
    def ties_to_grid(cls, problem: Problem) -> bool:
        """Stopped paths are learned on a coarser grid than they are sampled on, and a growth
        rate's potential does not read the time."""
        return not (problem.stops_early or problem.is_rate)

    def on(self, problem: Problem) -> Self:
        twin = super().on(problem)
        if twin.problem.drives != self.problem.drives:
            raise InputError(
                f"The control does not fit this problem: it was trained for the "
                f"{self.problem.scheme} scheme, whose steps have other drives. Train it again."
            )
        return twin

    @property
    def trained(self) -> bool:
        """False if training kept its start, so that the base acts alone."""
        return bool(self.field.strength)

    def with_twist(self) -> Self:
        """With the network's twist switched on. It shares all parameters."""
        if self.twisted:
            return self
        twin = shallow_copy(self)
        twin.twisted = True
        return twin

    def jet(self, step: Step) -> Jet:
        own = self._learned(step)
        value = own.value + self._offset(step)
        if self.base is None:
            reward = self.problem.reward(step)
            return own._replace(value=value if reward is None else value + reward)
        if self.design.directions and (moved := self.base.with_edge_moved(step, own)) is not None:
            return moved._replace(value=moved.value + self._offset(step))
        base = self.base.jet(step)
        scale = compose(base.scale, own.scale)
        return Jet(base.value + value, base.momentum + own.momentum, scale, base.skew)

    def _learned(self, step: Step) -> Jet:
        """The sum of the field's parts."""
        parts = []
        if self.design.ridges is not None:
            assert self.field.ridges is not None
            parts.append(Jet(*self.field.ridges(step, self.field.strength)))
        if self.design.share:
            value, momentum, twists = self.field(self.features(step), step.t, step.y, step.k)
            scale = self._twist(twists, step.dt) if self.twisted and self.design.twists else None
            if self.twisted and self.design.curved:
                scale = compose(self.field.shared_twist(step.k), scale)
            parts.append(Jet(value, momentum, scale))
        first, last = parts[0], parts[-1]
        if last is not first:
            scale = compose(last.scale, first.scale)
            first = Jet(first.value + last.value, first.momentum + last.momentum, scale, first.skew)
        return first if self.twisted else first._replace(scale=None, skew=None)

    def features(self, step: Step) -> Tensor:
        clock = self.clock[step.k] if self.on_grid else self._clock(step.t)
        low, high = self.eps[0], self.eps[-1]
        if high == low:
            return clock
        eps = step.eps.clamp(low, high)
        noise = torch.stack([2 * (eps / low).log() / math.log(high / low) - 1, eps / high])
        return clock + nn.functional.pad(noise, (CLOCK_FEATURES - 2, 0))

    def _clock(self, t: Tensor) -> Tensor:
        """Time, on scales that resolve the end of the horizon. Two slots are left for ε."""
        horizon = self.problem.horizon
        if horizon is None:
            if self.span is None:
                return t.new_zeros(1, CLOCK_FEATURES)
            since = (t - self.problem.sde.burn_in) / self.span
            features = torch.stack([since.asinh(), (8 * since).tanh(), (since >= 0).to(t)], -1)
            return nn.functional.pad(features, (0, CLOCK_FEATURES - 3))
        left, last = 1 - t / horizon, self.dt / horizon
        closeness = (left.clamp(min=0) + last).log() / math.log(last / 2)
        angle = 2 * math.pi * left
        ends = [3 * left - 1.5, 3 * closeness - 0.5, (-8 * left).exp()]
        features = torch.stack([*ends, 0.5 * angle.sin(), 0.5 * angle.cos()], -1)
        return nn.functional.pad(features, (0, 2))

    def _twist(self, outputs: Tensor, dt: float) -> Scale | None:
        # The best twist is of order dt, whatever the grid that the control is used on.
        logs, m = 0.08 * dt / self.dt * outputs, self.problem.drives
        limit = torch.where(logs > 0, _WIDEST, _NARROWEST)
        if logs.shape[-1] > m:
            limit = torch.cat([limit[..., :m], torch.full_like(limit[..., m:], _LARGEST_SHEAR)], -1)
        logs = (limit * (logs / limit).tanh()).double()
        return stretch_and_shear(logs, self.diagonals)

    def _offset(self, step: Step) -> Tensor:
        rows, nodes = self.offsets[step.k] if self.on_grid else self.offsets, self.eps_nodes
        if len(nodes) == 1:
            return rows[..., 0]
        progress = ((step.eps - nodes[:-1]) / nodes.diff()).clamp(0, 1)
        return rows[..., 0] + (rows.diff(dim=-1) * progress).sum(-1)

    def describe(self) -> dict[str, Any]:
        return {
            "base": None if self.base is None else pack(self.base),
            "field": self.field.describe(),
            "offsets": self.offsets,
            "options": {"twisted": self.twisted, "eps": self.eps, "dt": self.dt},
        }

    @classmethod
    def restore(cls, problem: Problem, saved: dict[str, Any], network: nn.Module | None) -> Self:
        base = None if saved["base"] is None else unpack(problem, saved["base"])
        control = cls(
            problem, base, Field.restore(problem, saved["field"], network), **saved["options"]
        )
        control.offsets.copy_(saved["offsets"])
        return control
