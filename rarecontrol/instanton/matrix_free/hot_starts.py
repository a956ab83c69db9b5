"""Starts for the search for instantons, from paths under strong noise, which take every route."""

import torch
from torch import Tensor

from rarecontrol.instanton.matrix_free.descent import Optima
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.support.linear import dot

# The noise is strengthened by this factor at a time, up to the second, until this share hits.
_WARMER, _HOTTEST, _COMMON = 1.5, 200.0, 0.15
_TRIALS_A_START, _FEWEST_TRIALS = 4, 32
# In standard deviations, the farthest half-space that a path hits by chance.
_BY_CHANCE = 6.0


class HotStarts:
    """
    Attributes:
        strength: the factor on the noise. For an event it is found on the first call.
        drawn, flat: the count of all starts, and of those at which F had no slope.
        is_lifted: whether a path has hit by the noise in many directions together.
    """

    def __init__(self, function: PathFunction, random: torch.Generator) -> None:
        self.function, self.random = function, random
        self.strength, self.drawn, self.flat, self.is_lifted = 0.0, 0, 0, False

    def __call__(self, count: int, known: Optima) -> tuple[Tensor, Tensor]:
        """Where the tangent at each hot path is nearest, for paths that hit if there are any."""
        function = self.function
        if function.has_edge and not self.strength:
            self.strength = self._common_strength(max(count, _FEWEST_TRIALS))
        # Half of the trials are as hot as need be, and the others cooler.
        trials = count * _TRIALS_A_START if function.has_edge else count
        cooling = (2 * torch.rand(trials, 1, generator=self.random)).clamp(max=1)
        normals = function.draw(trials, self.random)
        normals *= max(self.strength, 2.0) ** cooling.to(normals)
        if function.has_edge:
            hits = (function(normals).value >= 0).nonzero()[: count - count // 4, 0]
            normals = torch.cat([normals[hits], normals[len(hits) - count :]])
        value, when, slope = function.with_slope(normals)
        assert slope is not None
        size = slope.norm(dim=-1)
        reach = (dot(normals, slope) - value) / size if function.has_edge else size
        usual = known.normals[:1].norm() if len(known) else 2 * self.strength
        # A half-space so far out would not have been hit, so the path owes that to many directions.
        is_hit, strength = (
            (value >= 0) & function.has_edge,
            normals.norm(dim=-1) / function.size**0.5,
        )
        self.is_lifted |= bool((is_hit & (reach > _BY_CHANCE * strength)).any())
        reach = reach.where(is_hit, reach.clamp(max=max(1.5 * float(usual), 6.0))).clamp(min=1)
        sound = reach.isfinite() & (size > 0)
        self.drawn, self.flat = self.drawn + count, self.flat + int((size == 0).sum())
        return ((reach / size)[:, None] * slope)[sound], when[sound]

    def _common_strength(self, trials: int) -> float:
        normals, strength = self.function.draw(trials, self.random), _WARMER
        while strength < _HOTTEST:
            value = self.function(strength * normals).value
            if ((value >= 0) | value.isnan()).double().mean() >= _COMMON:
                break
            strength *= _WARMER
        return strength
