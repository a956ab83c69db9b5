"""A set {h ≥ 0}, measured in units of the noise that drives paths into it."""

from collections.abc import Callable

import torch
from torch import Tensor

from rarecontrol.problems.functions import UserFunction, probe_points
from rarecontrol.problems.sde import SDE, Sigma
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.linear import dot, matvec

# The distance to a set that the noise does not lead to.
FAR = 1e100


class Level(UserFunction):
    """The function h of a set {h ≥ 0}."""

    def __init__(self, name: str, function: Callable[[Tensor], Tensor], sde: SDE) -> None:
        super().__init__(name, function, sde.x0, (), timed=False)

    def height(self, x: Tensor) -> Tensor:
        return self(None, x)

    def is_curved(self, sde: SDE, scales: Tensor) -> bool:
        """Whether |σᵀ∇h| varies, near or far, in which case h is not itself a distance."""
        t = sde.x0.new_zeros(())
        x = torch.cat([probe_points(sde.x0, 8, spread, scales) for spread in (0.3, 3.0, 30.0)])
        sizes = self._normal(sde.sigma(t, sde.x0), x)[1].norm(dim=-1)
        return not torch.allclose(sizes, sizes[0], rtol=1e-9, atol=0)

    def distance(
        self, sigma: Callable[[Tensor], Sigma], x: Tensor, refined: bool = False
    ) -> Tensor:
        """−h/|σᵀ∇h|: to first order, how far the noise must carry x. Negative inside the set.

        Where h is flat or has a kink, no crossing is near and the distance is huge. `refined`
        reads |σᵀ∇h| half way there, which gains an order where h or σ is curved.
        """
        here = sigma(x)
        height, normal = self._normal(here, x)
        square = dot(normal, normal)
        inverse = torch.where(square == 0, 1.0, square).rsqrt()
        distance = torch.where(square == 0, (-FAR * height).clamp(-FAR, FAR), -height * inverse)
        if refined:
            middle = x - here.apply(normal) * (0.5 * height * inverse**2).unsqueeze(-1)
            there = self._normal(sigma(middle), middle)[1]
            distance = distance * (square / dot(there, there)).nan_to_num(1).clamp(0.25, 4).sqrt()
        # σ need not be defined inside the set, where paths stop.
        return torch.where(distance.isnan() & (height >= 0), -height, distance)

    def _normal(self, sigma: Sigma, x: Tensor) -> tuple[Tensor, Tensor]:
        height, slope = value_and_gradient(self.height, x)
        return height, sigma.transposed(slope.nan_to_num(0.0, 0.0, 0.0))


def project(height: Callable[[Tensor], Tensor], x: Tensor, metric: Tensor) -> Tensor:
    """A near point of {h = 0}, by Newton steps along metric · ∇h; x where h is flat."""
    for _ in range(4):
        value, slope = value_and_gradient(height, x)
        direction = matvec(metric, slope)
        x = x - ((value / dot(slope, direction)).unsqueeze(-1) * direction).nan_to_num(0, 0, 0)
    return x
