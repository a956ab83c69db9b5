"""Fits a proposal for the whole noise to its own paths.

Weights grow heavy where the event's edge bends towards the origin, away from every instanton's
tangent. The tangent at a heavy path covers that part of the edge, and so joins the blend.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from rarecontrol.controls.instanton_blend import BLURS
from rarecontrol.controls.whole_noise import Family, WholeNoise
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.problems.base import Outcome
from rarecontrol.sampling.weights import Weights
from rarecontrol.sampling.whole_paths import WholePaths
from rarecontrol.support import seeds
from rarecontrol.support.linear import dot

# Of the old shares, which keep paths where a short run saw no need for them.
_KEPT, _SHARE_STEPS = 0.4, 30
# One path in so many lends its tangent, as far as these counts of tangents and numbers allow.
_PATHS_A_TANGENT, _MOST_TANGENTS, _NUMBERS = 32, 768, 2**24
_TANGENTS_SHARE = 0.4


class _Drawn(NamedTuple):
    """Of the paths that hit."""

    log_weights: Tensor
    log_densities: Tensor
    heavy: Tensor  # the normals of some, chosen by their squared weights
    heavy_log_weights: Tensor


def with_best_shares(control: WholeNoise, paths: int, seed: int) -> WholeNoise:
    """Those that give so many of its paths the least variance."""
    shares = _best_shares(control.shares, _draw(control, paths, seed, 0))
    return WholeNoise(control.problem, control.each_family, shares)


def with_tangents(control: WholeNoise, paths: int, seed: int) -> tuple[WholeNoise | None, Weights]:
    """None if no path has one. Also the weights of those of the old control's paths that hit."""
    most = min(paths // _PATHS_A_TANGENT, _MOST_TANGENTS, max(_NUMBERS // control.size, 1))
    drawn, function = _draw(control, paths, seed, most), PathFunction(control.problem)
    if not len(drawn.heavy):
        return None, Weights()
    weights = Weights.of(Outcome(drawn.log_weights))
    value, _, slope = function.with_slope(drawn.heavy)
    assert slope is not None
    size = slope.norm(dim=-1)
    edges = (dot(drawn.heavy, slope) - value) / size if function.has_edge else size
    if not (sound := edges.isfinite() & (edges > 0)).any():
        return None, weights
    heavy, across, edges = drawn.heavy[sound].double(), (slope / size[:, None])[sound], edges[sound]
    log_shares = drawn.heavy_log_weights[sound] / 2
    # A tangent's foot falls short of its path. Their plane with the nearest instanton holds more.
    known = control.each_family[0]
    near = known.directions[(heavy.float() @ known.directions.T - known.edges).argmax(1)].double()
    aside = normalize(near - dot(near, across)[:, None] * across, dim=-1)
    centres = edges[:, None] * across + dot(heavy, aside)[:, None] * aside
    added = [(normalize(centres, dim=-1), centres.norm(dim=-1), BLURS[-1])]
    added += [(across, edges, BLURS[2])] * function.has_edge
    families = [
        Family(directions=rows, edges=sizes, log_shares=log_shares, blurs=edges.new_tensor([blur]))
        for rows, sizes, blur in added
    ]
    old = (1 - _TANGENTS_SHARE) * _best_shares(control.shares, drawn)
    shares = torch.cat([old, old.new_full((len(added),), _TANGENTS_SHARE / len(added))])
    return WholeNoise(control.problem, [*control.each_family, *families], shares), weights


def _draw(control: WholeNoise, paths: int, seed: int, heavy: int) -> _Drawn:
    chain, generator = WholePaths(control.problem), seeds.generator(seed, control.problem.device)
    found, kept = [], [control.normals(1, generator)[:0], control.shares[:0], control.shares[:0]]
    for first in range(0, paths, chain.rows):
        normals = control.normals(min(chain.rows, paths - first), generator)
        log_sizes = chain.outcomes(chain.completed(normals, generator))[0]
        normals, log_sizes = normals[log_sizes.isfinite()], log_sizes[log_sizes.isfinite()]
        densities = control.log_densities(normals)
        logs = log_sizes - (densities + control.shares.log()).logsumexp(-1)
        found.append((logs, densities))
        # The largest of these keys are a sample without replacement.
        keys = 2 * logs - torch.empty_like(logs).exponential_(generator=generator).log()
        best = torch.cat([kept[2], keys]).topk(min(heavy, len(kept[2]) + len(keys))).indices
        old, new = best[best < len(kept[2])], best[best >= len(kept[2])] - len(kept[2])
        pairs = zip(kept, (normals, logs, keys), strict=True)
        kept = [torch.cat([a[old], b[new]]) for a, b in pairs] if len(new) else kept
    log_weights, densities = map(torch.cat, zip(*found, strict=True))
    return _Drawn(log_weights, densities, *kept[:2])


def _best_shares(old: Tensor, drawn: _Drawn) -> Tensor:
    """The second moment is convex in the shares, and these steps descend on it."""
    if not len(drawn.log_weights):
        return old
    shares, squares = old, (2 * drawn.log_weights).softmax(0)
    ratios = (drawn.log_densities + old.log()).softmax(-1) / old
    for _ in range(_SHARE_STEPS):
        blended = ratios @ shares.lerp(old, _KEPT)
        shares = shares * ((squares / blended**2) @ ratios).sqrt()
        shares = shares / shares.sum()
    return shares.lerp(old, _KEPT)
