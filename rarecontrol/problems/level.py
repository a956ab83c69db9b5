"""A set {h ≥ 0}, measured in units of the noise that drives paths into it."""

from collections.abc import Callable

import torch
from torch import Tensor

from rarecontrol.problems.functions import UserFunction
from rarecontrol.problems.sde import SDE, Sigma
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.linear import dot, matvec


class Level(UserFunction):
    """The function h of a set {h ≥ 0}."""

    def __init__(self, name: str, function: Callable[[Tensor], Tensor], sde: SDE) -> None:
        super().__init__(name, function, sde.x0, (), timed=False)

    def height(self, x: Tensor) -> Tensor:
        return self(None, x)

    def distance(self, sigma: Sigma, x: Tensor) -> Tensor:
        """−h/|σᵀ∇h|: to first order, how far the noise must carry x. Negative inside the set.

        Where h is flat or has a kink, no crossing is near and the distance is huge.
        """
        height, slope = value_and_gradient(self.height, x)
        normal = sigma.transposed(slope.nan_to_num(0.0, 0.0, 0.0))
        distance = -height * (dot(normal, normal) + 1e-60).rsqrt()
        # σ need not be defined inside the set, where paths stop.
        return torch.where(distance.isnan() & (height >= 0), -height, distance)

    def project(self, x: Tensor, metric: Tensor | None = None) -> Tensor:
        """A near point of {h = 0}, by Newton steps along metric · ∇h; x where h is flat."""
        for _ in range(4):
            height, slope = value_and_gradient(self.height, x)
            direction = slope if metric is None else matvec(metric, slope)
            x = x - ((height / dot(slope, direction)).unsqueeze(-1) * direction).nan_to_num(0, 0, 0)
        return x
