"""A proposal for events that no few instantons explain, such as a sum of thousands of squares.

F is replaced by a quadratic that fits it on typical paths, and the noise's law is tilted by
exp(θF), as in Glasserman, Heidelberger and Shahabuddin's delta-gamma method. For an event, θ puts
the mean of F on the edge. For a reward it is 1.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.controls.instanton_blend import gaussian
from rarecontrol.controls.whole_noise import WholeNoise
from rarecontrol.errors import InstantonError
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.instanton.matrix_free.spectrum import Spectrum, leading, products_at
from rarecontrol.problems.base import Problem
from rarecontrol.support.linear import dot

_PAIRS, _MOST_ROUNDS = 64, 12
# In standard deviations: how far the mean may move in a round, and the move that ends them.
_LONGEST_MOVE, _SETTLED = 6.0, 0.3
# Axes are added until those left out add about this to log ρ.
_LEFT_OUT = 0.15
_WIDEST, _NUDGE = 400.0, 0.3


@dataclass
class _Model:
    """F ≈ constant + slope·η + ½ Σ values (axes·η)²."""

    constant: float
    slope: Tensor
    values: Tensor
    axes: Tensor

    def bend(self, normals: Tensor) -> Tensor:
        return (normals @ self.axes.T * self.values) @ self.axes

    def tilted(self, rate: float) -> tuple[Tensor, Tensor]:
        """The mean of η, and its variances along the axes."""
        variances = 1 / (1 - rate * self.values).clamp(min=1 / _WIDEST)
        return rate * (
            self.slope + (self.axes @ self.slope * (variances - 1)) @ self.axes
        ), variances

    def rate_to_the_edge(self) -> float:
        along = self.axes @ self.slope
        across = float(dot(self.slope, self.slope) - dot(along, along))

        def mean(rate: float) -> float:
            variances = 1 / (1 - rate * self.values).clamp(min=1 / _WIDEST)
            z = rate * along * variances
            inside = along * z + 0.5 * self.values * (z**2 + variances)
            return self.constant + rate * across + float(inside.sum())

        spread = math.sqrt(float(dot(self.slope, self.slope) + dot(self.values, self.values) / 2))
        low, high = 1e-3 / max(spread, 1e-300), 1e3 / max(spread, 1e-300)
        for _ in range(50):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if mean(middle) < 0 else (low, middle)
        return low


def tilted_noise(problem: Problem) -> WholeNoise:
    function, random = PathFunction(problem), torch.Generator().manual_seed(0)
    mean = problem.sde.x0.new_zeros(function.size)
    model, variances = _Model(0.0, mean, mean[:0], mean[None][:0]), mean[:0]
    for number in range(_MOST_ROUNDS):
        noise = function.draw(_PAIRS, random)
        noise += (noise @ model.axes.T * (variances.sqrt() - 1)) @ model.axes
        normals = mean + torch.cat([noise, -noise])
        value, when, slope = function.with_slope(normals)
        assert slope is not None
        if not (sound := (value + slope.sum(-1)).isfinite()).double().mean() > 0.9:
            raise InstantonError("Paths blow up under the tilt. Use a smaller dt.")
        normals, value, when, slope = (part[sound] for part in (normals, value, when, slope))
        if number == 0:
            rate = -float(value.mean() / value.var()) if function.has_edge else 1.0
            model.values, model.axes = _mean_hessian(function, normals, when, rate)
        bend = model.bend(normals)
        model.slope = (slope - bend).mean(0)
        model.constant = float((value - dot(model.slope + bend / 2, normals)).mean())
        aim, wanted = model.tilted(model.rate_to_the_edge() if function.has_edge else 1.0)
        move, share = float((aim - mean).norm()), 1.0 if number < _MOST_ROUNDS // 2 else 0.4
        reach = max(_LONGEST_MOVE, float(mean.norm()))
        mean, variances = mean.lerp(aim, share * min(1, reach / max(move, 1e-9))), wanted
        if number > 1 and move < _SETTLED:
            break
    if not mean.isfinite().all():
        raise InstantonError("The level has no slope on typical paths.")
    family = gaussian(mean, model.axes, variances)
    return WholeNoise(problem, [family], torch.ones_like(family.blurs))


def _mean_hessian(
    function: PathFunction, normals: Tensor, when: Tensor, rate: float
) -> tuple[Tensor, Tensor]:
    """Each product is taken on a path of its own, and so is noisy unless F is quadratic. Only what
    two sets of paths agree on counts."""
    first, second = (
        products_at(function, rows, k, _NUDGE)
        for rows, k in zip(normals.chunk(2), when.chunk(2), strict=True)
    )
    probes = function.draw(8, torch.Generator().manual_seed(1))
    one, other = first(probes), second(probes)
    noise = max(float(dot(one, one - other).mean()), 0.0)

    def is_enough(found: Spectrum) -> bool:
        largest = float(found.values.max()) if len(found.values) else 0.0
        theta = min(rate, 1 / max(largest, 1e-300)) if function.has_edge else rate
        return theta**2 * (found.rest_square - 2 * noise) < 2 * _LEFT_OUT

    axes = leading(first, normals[0], is_enough).vectors
    values = dot(axes, second(axes)) if len(axes) else axes[:, 0]
    kept = (rate * values).abs() > 1e-3
    return values[kept], axes[kept]
