"""Euler's and Strang's schemes on steps of unequal length."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.problems.schemes.base import Scheme, Step
from rarecontrol.problems.schemes.spacing import Spacing, Span
from rarecontrol.problems.schemes.strang import CurvedStep, runge_kutta
from rarecontrol.problems.sde import SDE
from rarecontrol.support.maps import LinearMap


class UnevenEuler(Scheme):
    order, end_share, literal, even = 1, 0.0, True, False

    def __init__(self, sde: SDE, dt: float, spacing: Spacing) -> None:
        super().__init__(sde, dt)
        self.spacing = spacing

    def step(self, sde: SDE, k: Tensor, x: Tensor) -> Step:
        span = self.spacing.span(k, x)
        y, sigma = self._drifted(sde, span, x), _Noise(sde, span.begin, span.pace).sigma(k, x)
        return UnevenStep(k, span.begin, x, x, y, sigma, sde.eps_tensor, self.dt, span)

    def noiseless(self, sde: SDE, step: Step, x: Tensor) -> Tensor:
        return self._drifted(sde, self.spacing.span(step.k, step.x), x)

    def time(self, k: Tensor, x: Tensor) -> Tensor:
        return self.spacing.span(k, x).begin

    def before(self, k: Tensor, x: Tensor) -> tuple[Tensor, Tensor | float]:
        span = self.spacing.span((k - 1).clamp(min=0), x)
        return span.end, self.dt * span.pace

    def _drifted(self, sde: SDE, span: Span, x: Tensor) -> Tensor:
        return x + (self.dt * span.pace).unsqueeze(-1) * self.drift(sde, span.begin, x)


class UnevenStrang(UnevenEuler):
    """Half flows do not merge, since each stays within its own step. So the state is the position,
    and the drive does not act last."""

    order, end_share, literal = 2, 0.5, False
    cost, gaussian = 5.0, False

    def step(self, sde: SDE, k: Tensor, x: Tensor) -> Step:
        span = self.spacing.span(k, x)
        middle, noise = self.half_flow(sde, span, 0, x), _Noise(sde, _middle(span), span.pace)
        sigma, y = noise.sigma(k, middle), self.half_flow(sde, span, 1, middle)
        parts = k, span.begin, x, x, middle, sigma, sde.eps_tensor, self.dt
        kick = CurvedStep(*parts, noise) if sde.noise_reads_state else Step(*parts)
        return _KickInside(*parts[:4], y, *parts[5:], span, kick, self, sde)

    def drift(self, sde: SDE, t: Tensor, x: Tensor) -> Tensor:
        drift: Tensor = sde.drift(t, x)
        return drift

    def half_flow(self, sde: SDE, span: Span, half: int, x: Tensor) -> Tensor:
        first, last = (span.begin, _middle(span), span.end)[half : half + 2]
        return runge_kutta(sde, first, last, 0.5 * self.dt * span.pace, x)[0]

    def _drifted(self, sde: SDE, span: Span, x: Tensor) -> Tensor:
        return self.half_flow(sde, span, 1, self.half_flow(sde, span, 0, x))


UNEVEN = {"euler": UnevenEuler, "strang": UnevenStrang}


@dataclass(frozen=True)
class UnevenStep(Step):
    span: Span

    @property
    def length(self) -> Tensor:
        return self.dt * self.span.pace

    @property
    def end(self) -> Tensor:
        return self.span.end


@dataclass(frozen=True)
class _KickInside(UnevenStep):
    kick: Step
    scheme: UnevenStrang
    sde: SDE

    def after(self, drive: Tensor) -> Tensor:
        return self.scheme.half_flow(self.sde, self.span, 1, self.kick.after(drive))

    def skeleton(self, drive: Tensor) -> Tensor:
        return self.scheme.half_flow(self.sde, self.span, 1, self.kick.skeleton(drive))

    def ito_shift(self, drive: Tensor) -> Tensor:
        return self.kick.ito_shift(drive)

    def steer(self, momentum: Tensor) -> Tensor:
        return self.kick.steer(momentum)


class _Noise(NamedTuple):
    """An SDE's at one time, on the chain's clock."""

    sde: SDE
    t: Tensor
    pace: Tensor

    @property
    def is_stratonovich(self) -> bool:
        return self.sde.is_stratonovich

    def sigma(self, t: Tensor, x: Tensor) -> LinearMap:
        return self.sde.sigma(self.t, x).times(torch.sqrt(self.pace).unsqueeze(-1))

    def noise_drift(self, t: Tensor, x: Tensor, dt: float) -> Tensor:
        return self.pace.unsqueeze(-1) * self.sde.noise_drift(self.t, x, dt)


def _middle(span: Span) -> Tensor:
    return 0.5 * (span.begin + span.end)
