"""Orthogonal bases in which a linear map is a list of multipliers, each with a fast transform."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

# What lies beyond an end of the grid: the other end, a mirror image (no flux), a point that is held
# at zero, or a mirror image of the other sign (zero half a cell out).
ENDS = ("periodic", "mirror", "zero", "antimirror")


class Basis(Protocol):
    def coefficients(self, x: Tensor) -> Tensor:
        """Of states (..., d). They have `rank` axes of their own."""

    def state(self, coefficients: Tensor) -> Tensor: ...

    @property
    def rank(self) -> int: ...


@dataclass(frozen=True)
class Coordinates:
    rank = 1

    def coefficients(self, x: Tensor) -> Tensor:
        return x

    def state(self, coefficients: Tensor) -> Tensor:
        return coefficients


@dataclass(frozen=True, eq=False)
class Eigenvectors:
    columns: Tensor
    rank = 1

    def coefficients(self, x: Tensor) -> Tensor:
        return x @ self.columns.to(x)

    def state(self, coefficients: Tensor) -> Tensor:
        return coefficients @ self.columns.to(coefficients).T


@dataclass(frozen=True)
class Waves:
    """The Fourier modes of so many `fields`, which lie one after another in the state.

    An axis that is not periodic is continued beyond its ends until it is. Its multipliers are real.
    """

    shape: tuple[int, ...]
    ends: tuple[str, ...]
    fields: int = 1

    @property
    def rank(self) -> int:
        return 1 + len(self.shape)

    @property
    def periods(self) -> tuple[int, ...]:
        return tuple(
            n if end == "periodic" else 2 * (n + (end == "zero"))
            for n, end in zip(self.shape, self.ends, strict=True)
        )

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def coefficients(self, x: Tensor) -> Tensor:
        grid = x.unflatten(-1, (self.fields, *self.shape))
        for axis, end in zip(self.axes, self.ends, strict=True):
            if end == "zero":
                gap = torch.zeros_like(grid.narrow(axis, 0, 1))
                grid = torch.cat([grid, gap, -grid.flip(axis), gap], axis)
            elif end != "periodic":
                grid = torch.cat([grid, (grid if end == "mirror" else -grid).flip(axis)], axis)
        if not grid.numel():  # which torch's transforms refuse
            return grid[..., : grid.shape[-1] // 2 + 1] + 0j
        transformed: Tensor = torch.fft.rfftn(grid, dim=self.axes)
        return transformed

    def state(self, coefficients: Tensor) -> Tensor:
        if not coefficients.numel():
            size = self.fields * math.prod(self.shape)
            return coefficients.real.new_zeros(*coefficients.shape[: -self.rank], size)
        grid: Tensor = torch.fft.irfftn(coefficients, s=self.periods, dim=self.axes)
        if self.periods != self.shape:
            for axis, length in zip(self.axes, self.shape, strict=True):
                grid = grid.narrow(axis, 0, length)
        return grid.flatten(-self.rank)

    def effective(self, multipliers: Tensor) -> Tensor:
        """Without the part that a real transform ignores, such as an odd derivative's last mode."""
        mirrored = multipliers.conj()
        for axis in self.axes[:-1]:
            mirrored = mirrored.flip(axis).roll(1, axis)
        last = torch.arange(multipliers.shape[-1], device=multipliers.device)
        own_partner = (2 * last) % self.periods[-1] == 0
        return torch.where(own_partner, (multipliers + mirrored) / 2, multipliers)
