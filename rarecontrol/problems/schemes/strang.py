"""Strang splitting: half a step of the drift's flow, the noise's kick, half a step of the flow."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from rarecontrol.problems.schemes.base import Scheme, Step
from rarecontrol.problems.sde import SDE
from rarecontrol.support.linear import dot
from rarecontrol.support.maps import LinearMap

# The relative change of σ that a control's forcing may bring about in one step.
_MOST_CHANGE = 0.5
# In standard deviations.
_FAR_KICK = 2.5
# Where the tangent of σ² reaches 0, a square root has kept less than this share of σ². A σ that is
# linear keeps a quarter.
_ROOT = 0.05


class Strang(Scheme):
    """The state is the path just after a kick, half a step before its time.

    Neighbouring half flows merge into one classical Runge–Kutta step, which never amplifies an
    oscillation with ω dt < 2.8. The order is 2 unless the columns of σ(x) fail to commute; the
    term of order 1 that is then left does not grow as ε → 0.
    """

    cost = 3.0

    def __init__(self, sde: SDE, dt: float) -> None:
        super().__init__(sde, dt)
        self.gaussian = not sde.noise_reads_state

    def step(self, sde: SDE, k: Tensor, x: Tensor) -> Step:
        t, lag = self.time(k, x), self._lag(k, x)
        kick_time = t + 0.5 * self.dt
        span = lag + 0.5 * self.dt
        y, slopes = runge_kutta(sde, t - lag, kick_time, span, x)
        position = x + 0.5 * lag.unsqueeze(-1) * slopes
        parts = k, t, x, position, y, sde.sigma(kick_time, y), sde.eps_tensor, self.dt
        return Step(*parts) if self.gaussian else CurvedStep(*parts, sde)

    def position(self, sde: SDE, k: Tensor, x: Tensor) -> Tensor:
        lag = self._lag(k, x)
        return _heun(sde, self.time(k, x) - lag, x, lag)

    def state(self, sde: SDE, k: Tensor, position: Tensor) -> Tensor:
        return _heun(sde, self.time(k, position), position, -self._lag(k, position))

    def drift(self, sde: SDE, t: Tensor, x: Tensor) -> Tensor:
        drift: Tensor = sde.drift(t, x)
        return drift

    def _lag(self, k: Tensor, x: Tensor) -> Tensor:
        return 0.5 * self.dt * (k > 0).to(x.dtype)


def runge_kutta(
    sde: SDE, begin: Tensor, end: Tensor, length: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """One classical step of the drift's flow, and the sum of its first two slopes."""
    middle, half = 0.5 * (begin + end), 0.5 * length.unsqueeze(-1)
    first = sde.drift(begin, x)
    second = sde.drift(middle, x + half * first)
    third = sde.drift(middle, x + half * second)
    fourth = sde.drift(end, x + 2 * half * third)
    return x + half / 3 * (first + 2 * (second + third) + fourth), first + second


def _heun(sde: SDE, t: Tensor, x: Tensor, span: Tensor) -> Tensor:
    """Second order is enough for a position, whose error no later step inherits."""
    first = sde.drift(t, x)
    second = sde.drift(t + span, x + span.unsqueeze(-1) * first)
    return x + 0.5 * span.unsqueeze(-1) * (first + second)


class HasNoise(Protocol):
    @property
    def is_stratonovich(self) -> bool: ...

    def sigma(self, t: Tensor, x: Tensor) -> LinearMap: ...

    def noise_drift(self, t: Tensor, x: Tensor, dt: float) -> Tensor: ...


@dataclass(frozen=True)
class CurvedStep(Step):
    """The kick follows the flow of σ(x)v, which is Stratonovich's noise. Itô's has half of its
    correction to the drift on each side."""

    sde: HasNoise

    def after(self, drive: Tensor) -> Tensor:
        if self.sde.is_stratonovich:
            return self.skeleton(drive)
        correction = self._half_correction(self.y)
        kicked = self._corrected_kick(correction, drive)
        return torch.where(self._beside_a_root(correction), Step.skeleton(self, drive), kicked)

    def ito_shift(self, drive: Tensor) -> Tensor:
        if self.sde.is_stratonovich:
            return torch.zeros_like(self.y)
        return self._corrected_kick(self._half_correction(self.y), drive) - self.skeleton(drive)

    def skeleton(self, drive: Tensor) -> Tensor:
        return self._kick(self.y, drive)

    def steer(self, momentum: Tensor) -> Tensor:
        # The kick's derivative in the drive is σ at the kick's end.
        early = self.sigma.transposed(momentum)
        end = self.y + self.dt * self.sigma.apply(early)
        late = self.sde.sigma(self.t + 0.5 * self.dt, end).transposed(momentum)
        change = torch.where(late.isnan(), 0.0, late - early)
        # A forcing that grows with σ feeds on itself, so it is cut where it would change σ much.
        excess = dot(change, change) / (_MOST_CHANGE**2 * dot(early, early) + 1e-300)
        damping = (1 + excess.clamp(max=1e150).square()).pow(-0.25).unsqueeze(-1)
        return damping * (early + damping * change)

    def _corrected_kick(self, correction: Tensor, drive: Tensor) -> Tensor:
        kicked = self._kick(self.y + correction, drive)
        return kicked + self._half_correction(kicked + correction)

    @torch.no_grad()
    def _beside_a_root(self, correction: Tensor) -> Tensor:
        """Whether a kick can reach a point where σ vanishes as a square root does.

        The flow would stop there, and the correction, which takes off what the flow adds to the
        mean, would drain the state. Euler's kick keeps the mean.
        """
        variance = self.eps * self.dt * self.sigma.strengths().square()
        near = variance < (4 * _FAR_KICK * correction).square()
        root = self.y + torch.where(near, variance / (8 * correction), 0.0)
        there = self.sde.sigma(self.t + 0.5 * self.dt, root).strengths().square()
        return (near & ~(self.eps * self.dt * there > _ROOT * variance)).any(-1, keepdim=True)

    def _kick(self, x: Tensor, drive: Tensor) -> Tensor:
        first = self.sigma.apply(drive)

        def slope(point: Tensor) -> Tensor:
            # A stage can leave σ's domain. A state that does so still spoils the next step.
            value = self.sde.sigma(self.t + 0.5 * self.dt, point).apply(drive)
            return torch.where(value.isnan(), first, value)

        total = stage = slope(x)
        for share, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
            stage = slope(x + share * self.dt * stage)
            total = total + weight * stage
        return x + self.dt / 6 * total

    def _half_correction(self, x: Tensor) -> Tensor:
        return -0.5 * self.dt * self.sde.noise_drift(self.t + 0.5 * self.dt, x, self.dt)
