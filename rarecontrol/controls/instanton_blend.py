"""A proposal for the whole noise from every instanton, with the curvature of the weightiest."""

import math

import torch
from torch import Tensor

from rarecontrol.controls.whole_noise import Family, WholeNoise
from rarecontrol.instanton.matrix_free.crowd import crowd
from rarecontrol.instanton.matrix_free.descent import Optima
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.instanton.matrix_free.spectrum import COARSE, around
from rarecontrol.problems.base import Problem

# In standard deviations, how unsure an edge's place may be. The last is a plain shift.
BLURS = (0.05, 0.15, 0.27, 0.42, math.inf)
# An instanton's mass is known only by its exponent, so shares follow this power of it.
_FLATTENING = 0.85
# So many instantons get their curvature, if each holds this share.
_MOST_CURVED, _LEAST_CURVED = 8, 0.04
# Axes are added until those left out add about this to log ρ. A smaller μ than the second is flat.
_LEFT_OUT, _LEAST_BEND, _MOST_AXES = 0.05, 0.02, 512
# A reward's variances are at most this, and the instantons without curvature have this weight.
_WIDEST, _FLAT_WEIGHT = 20.0, 0.5
# From this μ on, an ellipsoid and its paraboloid part, and a family of this weight follows.
_ROUND, _FURTHER_WEIGHT = 0.25, 0.4


def instanton_blend(problem: Problem) -> WholeNoise:
    function, found = PathFunction(problem), crowd(problem).optima
    masses = found.exponent.softmax(0)
    weighed = [(shifts(found, function.has_edge), _FLAT_WEIGHT)]
    for j in range(int((masses[:_MOST_CURVED] >= _LEAST_CURVED).sum())):
        if (family := _curved(function, found.rows(slice(j, j + 1)))) is not None:
            weighed.append((family, float(masses[j])))
            if (inward := _bent_further(family)) is not None:
                weighed.append((inward, _FURTHER_WEIGHT * float(masses[j])))
    shares = [torch.full_like(family.blurs, size / len(family.blurs)) for family, size in weighed]
    return WholeNoise(problem, [family for family, _ in weighed], torch.cat(shares))


def shifts(found: Optima, has_edge: bool) -> Family:
    """Towards each instanton, or beyond its tangent."""
    sizes = found.normals.norm(dim=-1)
    return Family(
        directions=found.normals / sizes.clamp(min=1e-20)[:, None],
        edges=(-2 * found.exponent).clamp(min=0).sqrt() if has_edge else sizes,
        log_shares=_FLATTENING * found.exponent,
        blurs=found.exponent.new_tensor(BLURS if has_edge else BLURS[-1:]),
    )


def gaussian(centre: Tensor, axes: Tensor, variances: Tensor) -> Family:
    """N(centre, I), but for these variances along the axes. A second law has wider tails."""
    means = axes @ centre
    across = centre - means @ axes
    size = across.norm()
    # Rounding must not leave a direction that is not across the axes.
    size = size if size > 1e-4 * (1 + means.norm()) else 0 * size
    return Family(
        directions=(across / size).nan_to_num(0, 0, 0)[None] * (size > 0),
        edges=size[None],
        log_shares=size.new_zeros(1),
        blurs=size.new_full((2,), math.inf),
        axes=axes,
        means=means,
        bends=0 * means,
        log_variances=_with_wider(variances),
    )


def _with_wider(variances: Tensor) -> Tensor:
    """Their logs, and the same with the most changed ones up to e times as large."""
    logs = variances.log()
    weights = logs.square().clamp(max=1)
    return torch.stack([logs, logs + weights / weights.norm().clamp(min=1)])


def _curved(function: PathFunction, one: Optima) -> Family | None:
    """None where it is flat."""
    spectrum = around(function, one, COARSE, lambda s: s.rest_square < 2 * _LEFT_OUT, _MOST_AXES)
    kept = spectrum.values.abs() > _LEAST_BEND
    values, axes = spectrum.values[kept], spectrum.vectors[kept]
    rest = spectrum.rest + float(spectrum.values[~kept].sum())
    if not function.has_edge:
        variances = 1 / (1 - values).clamp(min=1 / _WIDEST)
        return gaussian(one.normals[0].double(), axes, variances) if len(values) else None
    if not len(values) and abs(rest) < _LEAST_CURVED:
        return None
    flat = shifts(one, True)
    edges, bends, along = flat.edges - 0.5 * rest / flat.edges, values / flat.edges, flat.directions
    # The weights are exact only if the direction is across the axes.
    along = torch.nn.functional.normalize(along - (along.double() @ axes.T) @ axes, dim=-1)
    logs = _with_wider(_variances(float(edges), bends))
    return Family(
        directions=along,
        edges=edges,
        log_shares=flat.log_shares,
        blurs=flat.blurs.repeat(2),
        axes=axes,
        means=0 * values,
        bends=bends,
        log_variances=logs.repeat_interleave(len(BLURS), 0),
    )


def _bent_further(family: Family) -> Family | None:
    """With twice each inward bend. None where there is hardly one.

    The edge of a sum of squares is an ellipsoid. It falls away inside the paraboloid that touches
    it, and holds mass that is then almost never drawn. Twice the bend meets it at its equator.
    """
    edge, inward = float(family.edges), family.bends.clamp(min=0)
    if not (edge * inward > _ROUND).any():
        return None
    bends = family.bends + inward
    laws = {"blurs": family.blurs[-2:], "log_variances": _variances(edge, bends).log().repeat(2, 1)}
    return Family(**dict(family.state_dict()) | laws | {"bends": bends})


def _variances(edge: float, bends: Tensor) -> Tensor:
    """1/(1 − θ κ), where θ is the normal law's hazard at the mean edge that these variances give.

    As ε → 0 that is 1/(1 − μ), but it stays finite where μ reaches 1.
    """
    low, high = 0.0, min(abs(edge) + 1, 1 / max([*bends.tolist(), 1e-9]))
    for _ in range(40):
        rate = (low + high) / 2
        mean_edge = edge - 0.5 * float((bends / (1 - rate * bends)).sum())
        hazard = (mean_edge + math.sqrt(mean_edge**2 + 8 / math.pi)) / 2
        low, high = (rate, high) if hazard > rate else (low, rate)
    return 1 / (1 - low * bends)
