"""A smooth map that gives a standard normal a third cumulant, and keeps its first two."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.support.linear import matvec

# For r = √(c² + ξ²) with this c and a standard normal ξ: E r, Var r, and E (ξ² − 1) r.
_KNEE, _MEAN, _VARIANCE, _SLOPE = 2.5, 2.6820137518, 0.0568022353, 0.3360080553
# The thin side of the law then keeps half of the variance, below which weights can have none.
_LARGEST_LEAN = 0.33


@dataclass(frozen=True)
class Skew:
    """ξ -> (√(1 + a²) ξ + a (r − E r))/norm, a hyperbola with the `lean` a, along each axis.

    It is Jones and Pewsey's sinh-arcsinh map. The axes are the columns of `rotation`.
    """

    lean: Tensor
    rotation: Tensor | None = None

    @classmethod
    def with_cumulant(cls, third: Tensor, rotation: Tensor | None = None) -> "Skew":
        """It holds to first order, and levels off near ±0.35."""
        return cls(_LARGEST_LEAN * (third / (3 * _SLOPE * _LARGEST_LEAN)).tanh(), rotation)

    def apply(self, normal: Tensor) -> tuple[Tensor, Tensor]:
        """The image, and the log-determinant there."""
        normal, (along, norm) = self._onto_axes(normal), self._sizes()
        radius = _radius(normal)
        image = (along * normal + self.lean * (radius - _MEAN)) / norm
        slope = (along + self.lean * normal / radius) / norm
        return self._off_axes(image), slope.log().sum(-1)

    def solve(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The normal that has this image, and the log-determinant of `apply` there."""
        along, norm = self._sizes()
        raised = self._onto_axes(image) * norm + _MEAN * self.lean
        radius = _radius(raised)
        slope = (along - self.lean * raised / radius) * norm
        return self._off_axes(along * raised - self.lean * radius), -slope.log().sum(-1)

    def _sizes(self) -> tuple[Tensor, Tensor]:
        square = self.lean.square()
        return (1 + square).sqrt(), (1 + (1 + _VARIANCE) * square).sqrt()

    def _onto_axes(self, v: Tensor) -> Tensor:
        return v if self.rotation is None else matvec(self.rotation.mT, v)

    def _off_axes(self, v: Tensor) -> Tensor:
        return v if self.rotation is None else matvec(self.rotation, v)


def _radius(v: Tensor) -> Tensor:
    return torch.sqrt(_KNEE**2 + v.square())
