"""Where a path must end: at a point, or on the edge of a set."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rarecontrol.errors import InputError, InstantonError
from rarecontrol.problems.level import Level, project
from rarecontrol.problems.sde import SDE
from rarecontrol.support import checks
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.maps import Diagonal

_RAYS, _POINTS_A_DECADE, _DECADES, _PROJECTIONS = 64, 20, 8, 16
# Ends count as being on the edge within this share of the start's level.
_ON_EDGE = 1e-6
# Ends up to this many times as far as the nearest are worth a try.
_FARTHEST = 4.0


class Target(ABC):
    @abstractmethod
    def ends(self, scales: Tensor) -> Tensor:
        """Points to aim at, the nearest first. Shape (count, d)."""

    @abstractmethod
    def gap(self, near: Tensor, unit: Tensor) -> Callable[[Tensor], Tensor]:
        """The way to the target in `unit`s, (..., any), from points (..., d) close to `near`."""

    def entry(self, x: Tensor) -> int | None:
        """The first of a path's points that lies in the target, if one before its last does."""
        return None


class Point(Target):
    def __init__(self, sde: SDE, point: Any) -> None:
        self.point = torch.atleast_1d(checks.finite_tensor("target", point)).to(sde.x0)
        if self.point.shape != sde.x0.shape:
            raise InputError(
                f"target must be a level function, or a point of shape ({sde.dimension},) like x0; "
                f"received shape {tuple(self.point.shape)}."
            )
        if torch.equal(self.point, sde.x0):
            raise InputError("target is x0 itself, so there is no path to find. Move one of them.")

    def ends(self, scales: Tensor) -> Tensor:
        return self.point[None]

    def gap(self, near: Tensor, unit: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda x: (x - self.point) / unit


class Edge(Target):
    def __init__(self, sde: SDE, function: Callable[[Tensor], Tensor]) -> None:
        self.x0, self.level = sde.x0, Level("target", function, sde)
        self.depth = -float(self.level.height(sde.x0))
        if not self.depth > 0:
            raise InputError(
                f"x0 already lies in the target: target(x0) = {-self.depth:g}, and the set is "
                "where it is ≥ 0. Move x0, or flip the function's sign."
            )
        self.level.require_slope(sde)

    def ends(self, scales: Tensor) -> Tensor:
        """Rays find a set whose level is flat far away, and Newton's steps find a small one."""
        random, d = torch.Generator().manual_seed(0), len(scales)
        rays = torch.randn(_RAYS, d, generator=random, dtype=torch.float64).to(scales) / d**0.5
        rays = scales * torch.cat([rays, -rays])
        lengths = 2 * _DECADES * _POINTS_A_DECADE
        points = (
            self.x0 + torch.logspace(-_DECADES, _DECADES, lengths).to(rays)[:, None, None] * rays
        )
        inside = (self.level.readings(points.flatten(0, 1)) >= 0).view(lengths, -1)
        met = points[inside.byte().argmax(0), torch.arange(len(rays))][inside.any(0)]
        ends = self._projected(torch.cat([met, self.x0 + rays]), scales)
        if not len(ends):
            raise InstantonError(
                "No point was found where target(x) = 0. Check its sign and that it passes "
                "through 0, or give a point as the target."
            )
        reach = ((ends - self.x0) / scales).norm(dim=-1).min()
        ends = torch.cat([ends, self._projected(self.x0 + reach * rays, scales)])
        distances, order = ((ends - self.x0) / scales).norm(dim=-1).sort(stable=True)
        return ends[order[distances <= _FARTHEST * distances[0]]]

    def _projected(self, x: Tensor, scales: Tensor) -> Tensor:
        for _ in range(_PROJECTIONS):
            x = project(self.level.height, x, Diagonal(scales).gram)
        return x[self.level.height(x).abs() < _ON_EDGE * self.depth]

    def gap(self, near: Tensor, unit: Tensor) -> Callable[[Tensor], Tensor]:
        slope = (unit * value_and_gradient(self.level.height, near[None])[1]).norm()
        return lambda x: self.level.height(x)[..., None] / slope

    def entry(self, x: Tensor) -> int | None:
        inside = (self.level.height(x[:-1]) > 0).nonzero()
        return int(inside[0]) if len(inside) else None
