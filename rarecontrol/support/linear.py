"""Linear maps on batches of vectors, each stored in the structure that it has."""

import functools
import itertools
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


def dot(a: Tensor, b: Tensor) -> Tensor:
    product = a * b
    if not 0 < product.shape[-1] <= 3:
        return product.sum(-1)
    # Torch sums along so short an axis up to twenty times as slowly as it adds.
    return functools.reduce(torch.add, product.unbind(-1))


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., p, q) times (..., q), broadcasting without copies of a shared matrix."""
    if matrix.shape[-1] <= 3:
        # Plain arithmetic beats BLAS at this size, and the compiler can fuse it.
        result = matrix[..., 0] * vector[..., :1]
        for j in range(1, matrix.shape[-1]):
            result = result + matrix[..., j] * vector[..., j : j + 1]
        return result
    if matrix.dim() == 2:
        return vector @ matrix.mT
    if matrix.shape[-3] == 1 and vector.dim() >= 2:
        return vector @ matrix.squeeze(-3).mT
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


class Scale(Protocol):
    """An invertible square map with a known determinant."""

    def apply(self, v: Tensor) -> Tensor: ...

    def solve(self, v: Tensor) -> Tensor: ...

    def log_det(self) -> Tensor: ...


@dataclass(frozen=True)
class DiagonalScale:
    log_factors: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return v * self.log_factors.exp()

    def solve(self, v: Tensor) -> Tensor:
        return v * (-self.log_factors).exp()

    def log_det(self) -> Tensor:
        return self.log_factors.sum(-1)


@dataclass(frozen=True)
class MatrixScale:
    matrix: Tensor
    inverse: Tensor
    log_determinant: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return matvec(self.matrix, v)

    def solve(self, v: Tensor) -> Tensor:
        return matvec(self.inverse, v)

    def log_det(self) -> Tensor:
        return self.log_determinant


@dataclass(frozen=True)
class AxisScale:
    """Stretches along one unit vector. A zero vector needs a zero `log_factor`."""

    axis: Tensor
    log_factor: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return v + (self.log_factor.expm1() * dot(self.axis, v)).unsqueeze(-1) * self.axis

    def solve(self, v: Tensor) -> Tensor:
        return AxisScale(self.axis, -self.log_factor).apply(v)

    def log_det(self) -> Tensor:
        return self.log_factor


@dataclass(frozen=True)
class AxesScale:
    """Stretches along some orthonormal rows."""

    axes: Tensor
    log_factors: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return v + matvec(self.axes.mT, self.log_factors.expm1() * matvec(self.axes, v))

    def solve(self, v: Tensor) -> Tensor:
        return AxesScale(self.axes, -self.log_factors).apply(v)

    def log_det(self) -> Tensor:
        return self.log_factors.sum(-1)


@dataclass(frozen=True)
class RotatedScale:
    """A scale that acts along the columns of an orthogonal matrix."""

    axes: Tensor
    inner: Scale

    def apply(self, v: Tensor) -> Tensor:
        return matvec(self.axes, self.inner.apply(matvec(self.axes.mT, v)))

    def solve(self, v: Tensor) -> Tensor:
        return matvec(self.axes, self.inner.solve(matvec(self.axes.mT, v)))

    def log_det(self) -> Tensor:
        return self.inner.log_det()


@dataclass(frozen=True)
class ProductScale:
    """The product of its factors, the last of which acts first."""

    factors: tuple[Scale, ...]

    def apply(self, v: Tensor) -> Tensor:
        for factor in reversed(self.factors):
            v = factor.apply(v)
        return v

    def solve(self, v: Tensor) -> Tensor:
        for factor in self.factors:
            v = factor.solve(v)
        return v

    def log_det(self) -> Tensor:
        first, *rest = (factor.log_det() for factor in self.factors)
        return sum(rest, first)


@dataclass(frozen=True)
class ChosenScale:
    """Row by row, the option that `index` names."""

    index: Tensor
    options: tuple[Scale, ...]

    def apply(self, v: Tensor) -> Tensor:
        return _choose(self.index.unsqueeze(-1), [option.apply(v) for option in self.options])

    def solve(self, v: Tensor) -> Tensor:
        return _choose(self.index.unsqueeze(-1), [option.solve(v) for option in self.options])

    def log_det(self) -> Tensor:
        return _choose(self.index, [option.log_det() for option in self.options])


def _choose(index: Tensor, values: list[Tensor]) -> Tensor:
    result = values[0]
    for position, value in enumerate(values[1:], start=1):
        result = torch.where(index == position, value, result)
    return result


def compose(*scales: Scale | None) -> Scale | None:
    """The product of some scales, where None is the identity."""
    factors = tuple(scale for scale in scales if scale is not None)
    return ProductScale(factors) if factors else None


def diagonal_axes(size: int) -> Tensor:
    """(e_i ± e_j)/√2 for each pair i < j, as (pairs, 2, size). None beyond three dimensions."""
    pairs = list(itertools.combinations(range(size), 2)) if size <= 3 else []
    axes = torch.zeros(len(pairs), 2, size, dtype=torch.float64)
    for row, (i, j) in zip(axes, pairs, strict=True):
        row[:, i], row[0, j], row[1, j] = 0.5**0.5, 0.5**0.5, -(0.5**0.5)
    return axes


def stretch_and_shear(logs: Tensor, diagonals: Tensor) -> Scale | None:
    """A map near the identity, from one log-stretch an axis and one shear a pair of `diagonals`."""
    size = diagonals.shape[-1]
    shears = [
        AxisScale(diagonals[pair, side], (-1) ** side * logs[..., size + pair])
        for pair in range(len(diagonals))
        for side in (0, 1)
    ]
    return compose(DiagonalScale(logs[..., :size]), *shears)
