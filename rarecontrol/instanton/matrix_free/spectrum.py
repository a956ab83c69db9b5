"""The leading eigenpairs of a Hessian that is known by its products, and the size of the rest."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.instanton.matrix_free.descent import Optima
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.support.linear import dot

Products = Callable[[Tensor], Tensor]

# The first block. Each later one adds half of the space so far.
_BLOCK = 12
# Eigenvectors may hold so many numbers in all.
MOST_NUMBERS = 2**25
# In standard deviations, steps over which gradients are differenced: for the Hessian itself, and
# for a proposal, which should not feel each kink of a drift.
FINE, COARSE = 1e-3, 0.3
_INDEPENDENT = 1e-6


class Spectrum(NamedTuple):
    """
    Attributes:
        values: largest in size first.
        vectors: one in each row.
        rest, rest_square: the sum of the other eigenvalues, and of their squares.
    """

    values: Tensor
    vectors: Tensor
    rest: float
    rest_square: float

    @property
    def log_determinant(self) -> float:
        """Of the identity less the Hessian."""
        return float((-self.values).log1p().sum()) - self.rest - self.rest_square / 2


def leading(
    products: Products, like: Tensor, is_enough: Callable[[Spectrum], bool], most: int = 2**16
) -> Spectrum:
    """By block Lanczos, for vectors `like` this. Each round starts a block from fresh random
    vectors, which finds the copies of a repeated eigenvalue, and measures what is still left."""
    size, random = len(like), torch.Generator().manual_seed(0)
    most = min(most, size, max(MOST_NUMBERS // size, 2 * _BLOCK))
    basis, reduced = like.new_zeros(0, size), like.new_zeros(0, 0)
    while True:
        block = max(_BLOCK, len(basis) // 4)
        probes = _across(basis, torch.randn(block, size, generator=random).sign().to(like))
        images = products(probes) if len(basis) < size else 0 * probes
        left, rest = _across(basis, images), float(dot(probes, images).mean())
        # What couples the rest to the basis counts twice, once on each side of the diagonal.
        rest_square = float((2 * dot(images, images) - dot(left, left)).mean())
        values, turn = torch.linalg.eigh(reduced)
        order = values.abs().argsort(descending=True)
        found = Spectrum(values[order], basis, rest, rest_square)
        if len(basis) >= most or is_enough(found):
            return found._replace(vectors=turn[:, order].T @ basis)
        before, scale = len(basis), float(images.norm(dim=-1).max())
        for _ in range(2):
            fresh = _orthonormal(basis, left, _INDEPENDENT * scale)[: most - len(basis)]
            if not len(fresh):
                break
            images, basis = products(fresh), torch.cat([basis, fresh])
            rows = images @ basis.T
            reduced = torch.cat([torch.cat([reduced, rows[:, : len(reduced)].T], 1), rows])
            reduced, left = (reduced + reduced.T) / 2, _across(basis, images)
        most = most if len(basis) > before else len(basis)


def products_at(function: PathFunction, normals: Tensor, when: Tensor, nudge: float) -> Products:
    """With ∇²F at one point or, row by row in turn, at several."""
    slope = function.with_slope(normals, when).slope

    def products(vectors: Tensor) -> Tensor:
        sizes = vectors.norm(dim=-1, keepdim=True).clamp(min=1e-150) / nudge
        at = torch.arange(len(vectors), device=vectors.device) % len(normals)
        moved = function.with_slope(normals[at] + vectors / sizes, when[at]).slope
        assert moved is not None and slope is not None
        return ((moved - slope[at]) * sizes).nan_to_num(0, 0, 0)

    return products


def around(
    function: PathFunction,
    optimum: Optima,
    nudge: float,
    is_enough: Callable[[Spectrum], bool],
    most: int = 2**16,
) -> Spectrum:
    """The μ of one instanton: of λ∇²F across η for an event, and of ∇²F for a reward."""
    eta, multiplier = optimum.normals.double(), float(optimum.multiplier)
    plain = products_at(function, eta, optimum.when, nudge)
    along = torch.nn.functional.normalize(eta, dim=-1)[: int(function.has_edge)]

    def products(vectors: Tensor) -> Tensor:
        return multiplier * _across(along, plain(_across(along, vectors)))

    return leading(products, eta[0], is_enough, most)


def _across(basis: Tensor, vectors: Tensor) -> Tensor:
    return vectors - (vectors @ basis.mT) @ basis


def _orthonormal(basis: Tensor, vectors: Tensor, least: float) -> Tensor:
    """New directions, the largest first, without those that rounding alone has made."""
    squares, turn = torch.linalg.eigh(vectors @ vectors.T)
    kept = squares > max(least, _INDEPENDENT * math.sqrt(max(float(squares[-1]), 0.0))) ** 2
    fresh = _across(basis, ((turn[:, kept] / squares[kept].sqrt()).T @ vectors).flip(0))
    orthonormal: Tensor = torch.linalg.qr(fresh.T)[0].T
    return orthonormal
