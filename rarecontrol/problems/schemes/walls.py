"""The user's map after a step: a reflecting wall, a floor, a wrapped angle."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.problems.schemes.base import Scheme, Step, WrappedStep
from rarecontrol.problems.sde import SDE

# In standard deviations of one step's noise.
_FAR_KICK = 3.0
# The noise vanishes at a wall if it is below this share of that at the mirrored state.
_VANISHED = 0.5


@dataclass(frozen=True)
class MappedStep(WrappedStep):
    """Euler's chain applies the map as it is written, and the others aim at its limit."""

    sde: SDE
    literal: bool

    def after(self, drive: Tensor) -> Tensor:
        return self.mapped(self.free.after(drive))

    def skeleton(self, drive: Tensor) -> Tensor:
        return self.mapped(self.free.skeleton(drive))

    def ito_shift(self, drive: Tensor) -> Tensor:
        end = self.free.skeleton(drive)
        return self.mapped(end + self.free.ito_shift(drive)) - self.mapped(end)

    def mapped(self, x: Tensor) -> Tensor:
        t, sde = self.end, self.sde
        assert sde.after_step is not None
        image: Tensor = sde.after_step(t, x)
        if self.literal:
            return image
        foot, at_wall = sde.after_step.contact(t, x)
        back = at_wall * (foot - x)
        # Stopping a state at a wall errs by √dt. Mirroring it has the same limit, and errs by dt.
        # What one step's noise cannot explain, such as a velocity that is taken away, is no wall.
        noise = (self.eps * self.dt).sqrt() * self.sigma.strengths()
        overshot = (back.abs() <= (x - self.x).abs() + _FAR_KICK * noise).all(-1, keepdim=True)
        image = torch.where(overshot, sde.after_step(t, foot + back), image)
        if not sde.noise_reads_state or not sde.after_step.autonomous:
            return image
        # Where the noise vanishes at the wall, as under a variance, any lift would feed on itself.
        # The state stays beyond, where the SDE is read at the wall, until the drift has paid up.
        with torch.no_grad():
            at, before = (sde.sigma(t, y).strengths() for y in (foot, foot + back))
            waits = at_wall & (at < _VANISHED * before) & (sde.drift(t, foot) * back > 0)
        return torch.where(waits, x, image)


def mapped_step(scheme: Scheme, sde: SDE, k: Tensor, x: Tensor) -> Step:
    free = scheme.step(sde, k, x)
    if sde.after_step is None:
        return free
    literal = _is_literal(scheme, free.position is x)
    position = x if literal else sde.after_step.inside(free.t, free.position)
    parts = k, free.t, x, position, free.y, free.sigma, free.eps, free.dt
    return MappedStep(*parts, free, sde, literal)


def _is_literal(scheme: Scheme, state_is_position: bool) -> bool:
    return state_is_position if scheme.literal is None else scheme.literal


def mapped_position(scheme: Scheme, sde: SDE, k: Tensor, x: Tensor) -> Tensor:
    position = scheme.position(sde, k, x)
    if sde.after_step is None or _is_literal(scheme, position is x):
        return position
    return sde.after_step.inside(scheme.time(k, x), position)
