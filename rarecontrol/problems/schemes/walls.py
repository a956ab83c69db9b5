"""The user's map after a step: a reflecting wall, a floor, a wrapped angle."""

from dataclasses import dataclass

from torch import Tensor

from rarecontrol.problems.schemes.base import Scheme, Step
from rarecontrol.problems.sde import SDE
from rarecontrol.support.linear import dot


@dataclass(frozen=True)
class MappedStep(Step):
    """Euler's chain applies the map as it is written. The others may `mirror`."""

    free: Step
    sde: SDE
    mirror: bool

    def after(self, drive: Tensor) -> Tensor:
        return self.mapped(self.free.after(drive))

    def skeleton(self, drive: Tensor) -> Tensor:
        return self.mapped(self.free.skeleton(drive))

    def unmapped(self, drive: Tensor) -> Tensor:
        return self.free.after(drive)

    def steer(self, momentum: Tensor) -> Tensor:
        return self.free.steer(momentum)

    def mapped(self, x: Tensor) -> Tensor:
        t, wall = self.t + self.dt, self.sde.after_step
        assert wall is not None
        image: Tensor = wall(t, x)
        if not self.mirror:
            return image
        # Stopping a state at a wall errs by √dt. Mirroring it has the same limit, and errs by dt.
        back = image - x
        stopped = (wall(t, x + 0.5 * back) == image).all(-1, keepdim=True)
        if self.sde.noise_reads_state:
            # Noise that vanishes at the wall, as under a variance, reflects nothing.
            at, beyond = (self.sde.sigma(t, y).transposed(back) for y in (image, image + back))
            share = (dot(at, at) / dot(beyond, beyond)).detach().nan_to_num(0).clamp(max=1).sqrt()
            back = share.unsqueeze(-1) * back
        mirrored: Tensor = wall(t, image + stopped * back)
        return mirrored


def mapped_step(scheme: Scheme, sde: SDE, k: Tensor, x: Tensor) -> Step:
    free = scheme.step(sde, k, x)
    if sde.after_step is None:
        return free
    position = x if free.position is x else sde.after_step(free.t, free.position)
    parts = k, free.t, x, position, free.y, free.sigma, free.eps, free.dt
    return MappedStep(*parts, free, sde, mirror=free.position is not x)


def mapped_position(scheme: Scheme, sde: SDE, k: Tensor, x: Tensor) -> Tensor:
    position = scheme.position(sde, k, x)
    if sde.after_step is None or position is x:
        return position
    mapped: Tensor = sde.after_step(scheme.time(k, x), position)
    return mapped
