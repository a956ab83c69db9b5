"""How far a change of the ridges' parameters moves the log-weights of paths.

The metric is the Gauss–Newton matrix of a loss that compares log-weights over windows. Each axis
has a noise of its own, so the blocks between two axes nearly vanish, and are left out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rarecontrol.controls.neural import Neural
from rarecontrol.controls.ridges import Ridges
from rarecontrol.sampling.batch import Batch

# Steps of paths that it is measured on, and the fewest paths.
_POINTS, _FEWEST_PATHS = 8000, 32
_NODES_A_CELL = 16
# This weight is spread evenly along each axis, so that no place is free to change.
_EVERYWHERE = 0.01
# Rough changes are held back by this times the squared distance, which beyond the second figure
# counts only once. Long early steps would else leave ripples where later paths seldom go.
_SMOOTHING, _FAR = 0.01, 2.0
_DAMPING = 1e-5
_NORMAL_MAD = 0.6745


class Metric(NamedTuple):
    inverses: list[Tensor]  # for each of the ridges' `parts`: (axes, parameters, parameters)
    distance: float  # the spread of the own paths' log-weights, which is 0 at the optimum

    def to(self, device: torch.device) -> "Metric":
        return self._replace(inverses=[inverse.to(device) for inverse in self.inverses])


@torch.no_grad()
def measure(control: Neural, batch: Batch, windows: list[int]) -> Metric:
    """For a loss that compares whole paths, and their stretches of these lengths."""
    ridges = control.field.ridges
    assert ridges is not None
    eps = batch.problem.eps / float(ridges.size)  # in the ridges' own unit
    count = min(batch.paths, max(_FEWEST_PATHS, _POINTS // len(batch.drive)))
    batch = batch.select(torch.linspace(0, batch.paths - 1, count).long().to(batch.length))
    own = batch.log_weights(control)[batch.detour == batch.detour.min()]
    distance = float((own - own.median()).abs().median()) / _NORMAL_MAD

    z, scores = ridges.coordinates(batch.step().y), _scores(control, ridges, batch, eps)
    weights = (count * (1 + batch.detour)).rsqrt().float()[:, None]
    basis, table = ridges.basis, ridges.sampled_shapes(_NODES_A_CELL)
    nodes = ((z + 1) * (len(table) / 2)).long().clamp(0, len(table) - 1)
    inverses = []
    for parameter, axes in ridges.parts():
        shapes, blocks = table[..., : parameter.shape[-1]].contiguous(), []
        for some in axes.split(table.shape[-1] // shapes.shape[-1]):
            # All are laid out (axes, steps, paths, ...).
            read = nn.functional.embedding(nodes[..., some].permute(2, 0, 1), shapes.flatten(1))
            value, *slopes = read.unflatten(-1, (4, -1)).unbind(-2)
            of_each = scores[:, :, some].permute(3, 2, 0, 1)[..., None] * weights
            moves = sum((a * b for a, b in zip(of_each, slopes, strict=True)), value.new_zeros(()))
            values = (value - value.mean(2, keepdim=True)) * (weights / eps)
            even = _even_gram(ridges.reach[some], eps, shapes)
            metric = _over_steps(basis[:, None], moves.mT @ moves + _EVERYWHERE * even[:, None])
            for length in windows:
                metric += _over_windows(basis, values, moves, length)
            metric.diagonal(0, -2, -1).mul_(1 + _DAMPING).add_(
                _SMOOTHING * distance * min(distance, _FAR) * _roughness(basis, even)
            )
            blocks.append(torch.cholesky_inverse(torch.linalg.cholesky_ex(metric)[0]))
        inverses.append(torch.cat(blocks))
    return Metric(inverses, distance if math.isfinite(distance) else 1.0)


def _scores(control: Neural, ridges: Ridges, batch: Batch, eps: float) -> Tensor:
    """(steps, paths, d, 3): the slopes of each step's log-density in W′, W″ and W‴ of each axis.

    To first order they are the Hermite polynomials of the step's normal.
    """
    step = batch.step()
    normal = control.with_twist().proposal(step).normal_of(step, batch.drive)
    normal = (normal if ridges.rotation is None else normal @ ridges.rotation).float()
    width = (eps * ridges.reach / ridges.cumulants(step, control.field.strength).variance).sqrt()
    terms = normal, (normal**2 - 1) / 2, (normal**3 - 3 * normal) / 6
    return torch.stack([width**order * term for order, term in enumerate(terms, 1)], -1) / eps


def _even_gram(reach: Tensor, eps: float, shapes: Tensor) -> Tensor:
    """(axes, shapes, shapes): Fisher's information of one step, for states spread evenly."""
    gains = torch.stack([reach / eps, reach**2 / 2, eps * reach**3 / 6], 1)
    slopes = shapes[:, 1:].transpose(0, 1)
    return torch.tensordot(gains, slopes.mT @ slopes, 1) / len(shapes)


def _roughness(basis: Tensor, even: Tensor) -> Tensor:
    """(axes, parameters): the diagonal of the even metric, raised with the order of each mode."""
    modes, waves = (torch.arange(size).to(even) for size in (basis.shape[1], even.shape[1]))
    in_time, in_space = basis.square().sum(0) * (1 + modes), waves.clamp(min=1) ** 2
    return (in_time[:, None] * (even.diagonal(0, -2, -1) * in_space)[:, None]).flatten(1)


def _over_steps(modes: Tensor, grams: Tensor) -> Tensor:
    """The Gram matrix of rows Σ_j modes[k, j] ⊗ f_j, from each step's Gram matrix of the f_j."""
    terms = modes.shape[1]
    grams = grams.double().unflatten(3, (terms, -1)).unflatten(2, (terms, -1))
    pairs = torch.einsum("kip,kjq->kijpq", modes.double(), modes.double())
    return torch.einsum("kijpq,akiujv->apuqv", pairs, grams).flatten(3).flatten(1, 2)


def _over_windows(basis: Tensor, values: Tensor, moves: Tensor, length: int) -> Tensor:
    """The Gram matrix of the residuals' slopes: the change of the value, less the log-density's."""
    pad = nn.functional.pad
    if length == 1:
        # The rows are as many as the points, but each is a sum of only two products.
        after = pad(values[:, 1:], (0, 0, 0, 0, 0, 1))
        both = torch.cat([after - values - moves, after], -1)
        modes = torch.stack([basis, basis.diff(dim=0, append=basis[-1:])], 1)
        return _over_steps(modes, both.mT @ both)
    spare = -len(basis) % length
    starts = basis[::length, None, :, None] * values[:, ::length, :, None]
    changes = pad(starts, (0, 0, 0, 0, 0, 0, 0, 1)).diff(dim=1)
    basis = pad(basis, (0, 0, 0, spare)).unflatten(0, (-1, length))
    moves = pad(moves, (0, 0, 0, 0, 0, spare)).unflatten(1, (-1, length))
    rows = (changes - torch.einsum("wkp,awknu->awnpu", basis, moves)).flatten(3).flatten(1, 2)
    return (rows.mT @ rows).double()
