"""Linear maps that are known by their products with a vector, such as σ."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.support.bases import Basis
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.capacity import fits_as_matrices
from rarecontrol.support.linear import matvec

# With more columns than this, the sizes of the rows come from so many random products.
_PROBES = 32


class LinearMap(ABC):
    """From (..., m) to (..., d). It may differ from one point of a batch to the next."""

    @abstractmethod
    def apply(self, v: Tensor) -> Tensor: ...

    @abstractmethod
    def transposed(self, p: Tensor) -> Tensor: ...

    @abstractmethod
    def zero(self) -> Tensor:
        """An argument (1, ..., 1, m), with an axis for each of its batch."""

    @property
    def is_shared(self) -> bool:
        """Whether one map serves all points."""
        return self.zero().dim() == 1

    def gram(self, p: Tensor) -> Tensor:
        """The product with σσᵀ."""
        return self.apply(self.transposed(p))

    def strengths(self) -> Tensor:
        """The length of each row, (..., d). Roughly, where that would take many products."""
        zero = self.zero()
        if zero.shape[-1] <= _PROBES:
            return self.matrix().norm(dim=-1)
        index = torch.arange(1, _PROBES * zero.shape[-1] + 1).to(zero)
        signs = torch.sin(1.7 * index**2).sign().view(_PROBES, *zero.shape)
        return self.apply(signs).square().mean(0).sqrt()

    def matrix(self) -> Tensor:
        """(..., d, m), for small problems."""
        zero = self.zero()
        fits_as_matrices("sigma", self.apply(zero))
        m = zero.shape[-1]
        return self.apply(torch.eye(m).to(zero).view(m, *zero.shape)).movedim(0, -1)

    def times(self, factor: Tensor) -> "LinearMap":
        """With each row multiplied by its entry of `factor`, (..., d) or (..., 1)."""
        return Product(Diagonal(factor), self)


@dataclass(frozen=True)
class Diagonal(LinearMap):
    values: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return self.values * v

    def transposed(self, p: Tensor) -> Tensor:
        return self.values * p

    def zero(self) -> Tensor:
        return self.values.new_zeros(*[1] * (self.values.dim() - 1), self.values.shape[-1])

    def strengths(self) -> Tensor:
        return self.values.abs()

    def matrix(self) -> Tensor:
        fits_as_matrices("sigma", self.values)
        return torch.diag_embed(self.values)

    def times(self, factor: Tensor) -> LinearMap:
        return Diagonal(self.values * factor)


@dataclass(frozen=True)
class Dense(LinearMap):
    values: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return matvec(self.values, v)

    def transposed(self, p: Tensor) -> Tensor:
        return matvec(self.values.mT, p)

    def zero(self) -> Tensor:
        return self.values.new_zeros(*[1] * (self.values.dim() - 2), self.values.shape[-1])

    def strengths(self) -> Tensor:
        return self.values.norm(dim=-1)

    def matrix(self) -> Tensor:
        return self.values

    def times(self, factor: Tensor) -> LinearMap:
        return Dense(self.values * factor.unsqueeze(-1))


@dataclass(frozen=True)
class Sparse(LinearMap):
    values: Tensor
    places: Tensor  # the row and the column of each value, (2, entries)
    shape: tuple[int, int]

    def apply(self, v: Tensor) -> Tensor:
        return self._summed(self.values * v.index_select(-1, self.places[1]), 0)

    def transposed(self, p: Tensor) -> Tensor:
        return self._summed(self.values * p.index_select(-1, self.places[0]), 1)

    def zero(self) -> Tensor:
        return self.values.new_zeros(self.shape[1])

    def strengths(self) -> Tensor:
        return self._summed(self.values.square(), 0).sqrt()

    def _summed(self, terms: Tensor, axis: int) -> Tensor:
        sums = terms.new_zeros(*terms.shape[:-1], self.shape[axis])
        return sums.index_add(-1, self.places[axis], terms)


@dataclass(frozen=True)
class Multipliers(LinearMap):
    """A square map of so many coordinates that is diagonal in a basis."""

    values: Tensor
    basis: Basis
    size: int

    def apply(self, v: Tensor) -> Tensor:
        return self.basis.state(self.values * self.basis.coefficients(v))

    def transposed(self, p: Tensor) -> Tensor:
        return self.basis.state(self.values.conj() * self.basis.coefficients(p))

    def zero(self) -> Tensor:
        return self.values.real.new_zeros(self.size)


@dataclass(frozen=True)
class Product(LinearMap):
    outer: LinearMap
    inner: LinearMap

    def apply(self, v: Tensor) -> Tensor:
        return self.outer.apply(self.inner.apply(v))

    def transposed(self, p: Tensor) -> Tensor:
        return self.inner.transposed(self.outer.transposed(p))

    def zero(self) -> Tensor:
        return self.inner.zero() + self.outer.zero()[..., :1]


@dataclass(frozen=True)
class Applied(LinearMap):
    """A linear function of arguments like `origin`. Autograd transposes it."""

    function: Callable[[Tensor], Tensor]
    origin: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return self.function(v)

    def transposed(self, p: Tensor) -> Tensor:
        graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Each point of the batch needs an argument of its own.
            v = tracked(self.origin + torch.zeros_like((self.function(self.origin) + p)[..., :1]))
            return gradient(self.function(v) * p, v, graph)

    def zero(self) -> Tensor:
        return self.origin
