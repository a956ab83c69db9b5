"""The interface of a scheme: one step, as a fixed map of the state and one Gaussian drive.

A chain's *state* need not be the SDE's *position*. A scheme of second order ends each step with
a noiseless stretch, and leaves that to the next step, so that the drive acts last.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rarecontrol.problems.sde import SDE
from rarecontrol.support.maps import LinearMap


@dataclass(frozen=True)
class Step:
    """Step k of a chain, X' = y + dt σ v, from the states x.

    y is where the drift alone leads. The drive v has the law N(0, (ε/dt) I) without a control.
    `position` is the SDE's at the time t. k and t broadcast against the batch of x.
    """

    k: Tensor
    t: Tensor
    x: Tensor
    position: Tensor
    y: Tensor
    sigma: LinearMap
    eps: Tensor
    dt: float

    @property
    def length(self) -> Tensor | float:
        """The SDE's time that it covers. Where that is not dt, `sigma` makes up for it."""
        return self.dt

    @property
    def end(self) -> Tensor:
        """The last time at which it reads the SDE."""
        return self.t + self.dt

    def after(self, drive: Tensor) -> Tensor:
        return self.skeleton(drive)

    def skeleton(self, drive: Tensor) -> Tensor:
        """`after` in the limit ε → 0, which is what instantons follow."""
        return torch.add(self.y, self.sigma.apply(drive), alpha=self.dt)

    def ito_shift(self, drive: Tensor) -> Tensor:
        """What `after` adds to the skeleton, to first order in ε."""
        return self.after(drive) - self.skeleton(drive)

    def unmapped(self, drive: Tensor) -> Tensor:
        """`after`, without the user's own map."""
        return self.after(drive)

    def steer(self, momentum: Tensor) -> Tensor:
        """The best drive where the value after the step has this gradient."""
        return self.sigma.transposed(momentum)

    @property
    def parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, LinearMap, Tensor, float]:
        return self.k, self.t, self.x, self.position, self.y, self.sigma, self.eps, self.dt


@dataclass(frozen=True)
class WrappedStep(Step):
    """It is the `free` step, in all that a subclass leaves alone."""

    free: Step

    @property
    def length(self) -> Tensor | float:
        return self.free.length

    @property
    def end(self) -> Tensor:
        return self.free.end

    def after(self, drive: Tensor) -> Tensor:
        return self.free.after(drive)

    def skeleton(self, drive: Tensor) -> Tensor:
        return self.free.skeleton(drive)

    def ito_shift(self, drive: Tensor) -> Tensor:
        return self.free.ito_shift(drive)

    def unmapped(self, drive: Tensor) -> Tensor:
        return self.free.unmapped(drive)

    def steer(self, momentum: Tensor) -> Tensor:
        return self.free.steer(momentum)


class Scheme(nn.Module, ABC):
    """A scheme at one step size. It is handed the SDE, so that it serves every ε."""

    order = 2  # weak, for smooth functions
    cost = 1.0  # of a step, relative to Euler's
    # The share of a step that ∫ℓ dt takes at the step's end: 0 is the left rule, ½ the trapezoid.
    end_share = 0.5
    gaussian = True  # whether a step is affine in its drive
    has_transforms = False  # whether a step changes the basis of a large state
    even = True  # whether all steps are dt long
    # Whether it applies after_step as it is written. By default, if its state is its position.
    literal: bool | None = None

    def __init__(self, sde: SDE, dt: float) -> None:
        super().__init__()
        self.dt, self.drives = dt, sde.noise_dimension

    @abstractmethod
    def step(self, sde: SDE, k: Tensor, x: Tensor) -> Step: ...

    def noiseless(self, sde: SDE, step: Step, x: Tensor) -> Tensor:
        """Where the drift alone leads states x, which lie beside those of the `step`."""
        return self.step(sde, step.k, x).y

    def position(self, sde: SDE, k: Tensor, x: Tensor) -> Tensor:
        """Where the SDE is at the time of step k. At k = 0 that is the state itself."""
        return x

    def state(self, sde: SDE, k: Tensor, position: Tensor) -> Tensor:
        """The inverse of `position`, to the scheme's order."""
        return position

    def sigma(self, sde: SDE, t: Tensor, x: Tensor) -> LinearMap:
        """How a drive moves the state."""
        return sde.sigma(t, x)

    def halve(self, normal: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
        """The normals of two half steps on the Brownian motion that gave a step this `normal`.

        The map is orthogonal, so independent standard normals stay so.
        """
        return math.sqrt(0.5) * (normal + spare), math.sqrt(0.5) * (normal - spare)

    def drift(self, sde: SDE, t: Tensor, x: Tensor) -> Tensor:
        """What the noiseless part of a step follows."""
        return sde.ito_drift(t, x, self.dt)

    def explicit_drift(self, sde: SDE, t: Tensor, x: Tensor) -> Tensor:
        """The part of the drift whose rates the step must resolve."""
        return self.drift(sde, t, x)

    def rival(self, sde: SDE, t: Tensor, position: Tensor) -> "Scheme | None":
        """For a scheme that steps over fast scales, where halving dt need not show its error:
        another that errs differently on paths through these positions."""
        return None

    def time(self, k: Tensor, x: Tensor) -> Tensor:
        """At which step k first reads the SDE."""
        return k.to(x.dtype) * self.dt

    def before(self, k: Tensor, x: Tensor) -> tuple[Tensor, Tensor | float]:
        """The time at which step k − 1 last reads the SDE, and its length."""
        return self.time(k, x), self.dt
