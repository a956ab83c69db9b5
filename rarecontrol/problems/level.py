"""A set {h ≥ 0}, measured in units of the noise that drives paths into it."""

import re
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from rarecontrol.errors import InputError
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.functions import OfState, UserFunction, takes_time
from rarecontrol.problems.model.recording import record
from rarecontrol.problems.sde import SDE
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.linear import dot
from rarecontrol.support.maps import Diagonal, LinearMap
from rarecontrol.support.modules import shallow_copy

# The distance to a set that the noise does not lead to.
FAR = 1e100

# In standard deviations, a step that is too rare to matter.
_CROSSING_STEP = 4.0
_RAYS, _BISECTIONS, _TIMES, _NEWTON_STEPS = 16, 50, 65, 6
# Only these operations can make a function jump.
_DISCONTINUOUS = re.compile(r"_*([gl][et]_*$|greater|less|si?gn|heaviside|floor|ceil|round|trunc)")
_REMEDY = "Write a function that passes through 0 at the edge: x[..., 0] - 2.5 for x ≥ 2.5."


class Level(UserFunction):
    """The function h(x) of a set {h ≥ 0}, or h(t, x) of one that moves."""

    offset = 0.0

    def __init__(self, name: str, function: Callable[..., Tensor], sde: SDE) -> None:
        super().__init__(name, function, sde.x0, (), takes_time(function), sde.unit)
        with torch.no_grad():
            if self._is_a_flag(sde.x0):
                raise InputError(
                    f"{name} is zero on a whole region and negative nowhere, as a comparison or a "
                    f"relu is. The set is where it is ≥ 0, so that would be everywhere. {_REMEDY} "
                    "For the quantile of a loss or a count, subtract any positive number."
                )

    def forward(self, t: Tensor | None, x: Tensor) -> Tensor:
        height = super().forward(t, x)
        return height - self.offset if self.offset else height

    def raised(self, height: float) -> Self:
        """That of the set {h ≥ height}."""
        twin = shallow_copy(self)
        twin.offset += height
        return twin

    def _is_a_flag(self, x0: Tensor) -> bool:
        if not self.height(x0) >= 0:
            return False
        heights = self.readings(x0 + _offsets(x0, _everywhere(x0)).flatten(0, 1))
        return bool((heights == 0).sum() > 1 and not (heights < 0).any())

    def require_slope(self, sde: SDE, duration: float = 0.0) -> None:
        """Crossings between steps are inferred from h and its gradient, which a jump hides."""
        x0, names = sde.x0, record(self.model.call, sde.x0).names
        if not self.opaque and not any(map(_DISCONTINUOUS.match, names)):
            return
        jumps = self._jumps(x0, sde.sigma(x0.new_zeros(()), x0))
        if not len(jumps) and not len(self._jumps(x0, _everywhere(x0))):
            # No ray met the set, so judge by the slope around x0.
            # One that moves may not be there yet.
            t = torch.linspace(0, duration, 1 if self.autonomous else _TIMES).to(x0)[:, None]
            x = probe_points(x0, 8, 0.01).repeat(len(t), 1, 1)
            jumps = (value_and_gradient(lambda x: self.height(x, t), x)[1] == 0).all(-1).all(0)
        if 2 * jumps.sum() > len(jumps):
            raise InputError(
                f"{self.name} jumps at the edge of its set, so it cannot tell how near a path came "
                f"between two steps, and those crossings would be lost. {_REMEDY}"
            )

    def _jumps(self, x0: Tensor, directions: LinearMap) -> Tensor:
        """For each ray from x0 that meets the set, whether h stays away from 0 up to the edge."""
        offsets = _offsets(x0, directions)
        inside = self.readings(x0 + offsets.flatten(0, 1)).view(offsets.shape[:2]) >= 0
        rays = inside.any(0).nonzero()[:, 0]
        if not len(rays):
            return rays.bool()
        high = offsets[inside.byte().argmax(0)[rays], rays]
        low = torch.zeros_like(high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            met = (self.readings(x0 + middle) >= 0)[:, None]
            low, high = low.where(met, middle), middle.where(met, high)
        return self.readings(x0 + low) < 0.5 * self.readings(x0 + 0.999 * low)

    def readings(self, x: Tensor) -> Tensor:
        """h need not be defined so far out."""
        try:
            return self.height(x).detach()
        except Exception:
            return x.new_full((len(x),), torch.nan)

    def height(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """By default at t = 0."""
        return self(t, x)

    def is_curved(self, sde: SDE, scales: Tensor) -> bool:
        """Whether |σᵀ∇h| varies, near or far, in which case h is not itself a distance."""
        t = sde.x0.new_zeros(())
        x = torch.cat([probe_points(sde.x0, 8, spread, scales) for spread in (0.3, 3.0, 30.0)])
        sizes = self._normal(sde.sigma(t, sde.x0), t, x)[1].norm(dim=-1)
        rounding = 1e-6 if self.opaque else 1e-9
        return not (self.autonomous and torch.allclose(sizes, sizes[0], rtol=rounding, atol=0))

    def is_thin(self, sde: SDE, dt: float) -> bool:
        """Whether a step's noise can carry a path right through the set."""
        t, reach = sde.x0.new_zeros(()), _CROSSING_STEP * (sde.eps * dt) ** 0.5
        sigma, origin = sde.sigma(t, sde.x0), sde.x0.new_zeros(sde.noise_dimension)
        x = sde.x0 + sigma.apply(torch.cat([probe_points(origin, 8, reach * n) for n in (1, 8)]))
        try:
            for _ in range(_NEWTON_STEPS):
                height, normal = self._normal(sigma, t, x)
                edge, size = x, normal.norm(dim=-1, keepdim=True)
                inward = sigma.apply(normal / size).nan_to_num(0, 0, 0)
                x = x - (height[:, None] / size).nan_to_num(0, 0, 0) * inward
        except Exception:
            return False  # h need not be defined so far out
        on_edge = height.abs() < 0.01 * reach * size[:, 0]
        return bool((on_edge & (self.readings(edge + reach * inward) < 0)).any())

    def distance(
        self, sigma: Callable[[Tensor], LinearMap], t: Tensor, x: Tensor, refined: bool = False
    ) -> Tensor:
        """−h/|σᵀ∇h|: to first order, how far the noise must carry x. Negative inside the set.

        Where h is flat or has a kink, no crossing is near and the distance is huge. `refined`
        reads |σᵀ∇h| half way there, which gains an order where h or σ is curved.
        """
        here = sigma(x)
        height, normal = self._normal(here, t, x)
        square = dot(normal, normal)
        inverse = torch.where(square == 0, 1.0, square).rsqrt()
        distance = torch.where(square == 0, (-FAR * height).clamp(-FAR, FAR), -height * inverse)
        if refined:
            middle = x - here.apply(normal) * (0.5 * height * inverse**2).unsqueeze(-1)
            there = self._normal(sigma(middle), t, middle)[1]
            distance = distance * (square / dot(there, there)).nan_to_num(1).clamp(0.25, 4).sqrt()
        # σ need not be defined inside the set, where paths stop.
        return torch.where(distance.isnan() & (height >= 0), -height, distance)

    def _normal(self, sigma: LinearMap, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        height, slope = value_and_gradient(lambda x: self.height(x, t), x)
        return height, sigma.transposed(slope.nan_to_num(0.0, 0.0, 0.0))


def _everywhere(x0: Tensor) -> LinearMap:
    return Diagonal(torch.ones_like(x0))


def _offsets(x0: Tensor, directions: LinearMap) -> Tensor:
    """Along rays in the range of `directions`, at any scale. Shape (lengths, rays, d)."""
    rays = directions.apply(probe_points(directions.zero(), _RAYS // 2, 1.0))
    rays = torch.nn.functional.normalize(torch.cat([rays, -rays]), dim=-1, eps=1e-300)
    return torch.logspace(-15, 15, 91).to(x0)[:, None, None] * rays


def project(height: OfState, x: Tensor, metric: OfState) -> Tensor:
    """A near point of {h = 0}, by Newton steps along metric(∇h); x where h is flat."""
    for _ in range(4):
        value, slope = value_and_gradient(height, x)
        direction = metric(slope)
        x = x - ((value / dot(slope, direction)).unsqueeze(-1) * direction).nan_to_num(0, 0, 0)
    return x
