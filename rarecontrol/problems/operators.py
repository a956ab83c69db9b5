"""The forms in which a user gives σ and the drift's linear part."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rarecontrol.errors import InputError
from rarecontrol.support import checks
from rarecontrol.support.bases import Waves
from rarecontrol.support.maps import Dense, Diagonal, LinearMap, Multipliers, Sparse

# Up to so many coordinates a matrix is the quickest form of any map.
FEW_COORDINATES = 32
# A sparse matrix that is fuller than this is quicker as a dense one.
_FULLEST = 1 / 32


class Fourier:
    """x -> irfftn(multipliers · rfftn(x)), on a periodic grid.

    Args:
        multipliers: real or complex, laid out as `torch.fft.rfftn` lays out its result.
        shape: the grid's, such as (64, 64) for a sheet. By default the whole state is one line. A
            state of several fields holds one after another, and a first axis of `multipliers`
            may then give each its own.

    >>> k = torch.fft.rfftfreq(8, 1 / 8, dtype=torch.float64)
    >>> wave = torch.sin(torch.arange(8, dtype=torch.float64) * torch.pi / 2)
    >>> torch.allclose(Fourier(-(k**2))(wave), -4 * wave)
    True
    """

    def __init__(self, multipliers: Any, shape: int | Sequence[int] | None = None) -> None:
        self.multipliers = multipliers
        sides = [shape] if np.ndim(shape) == 0 else shape  # type: ignore[arg-type]
        self.shape = None if shape is None else tuple(checks.count("shape", n) for n in sides)  # type: ignore[union-attr]

    def __call__(self, x: Tensor) -> Tensor:
        """Its product with states (..., d)."""
        return self.map_for(x.detach().reshape(-1, x.shape[-1])[0]).apply(x)

    def map_for(self, x0: Tensor) -> Multipliers:
        shape = self.shape or (len(x0),)
        fields, rest = divmod(len(x0), math.prod(shape))
        if rest:
            raise InputError(
                f"A Fourier grid of shape {shape} has {math.prod(shape)} points, and the state has "
                f"{len(x0)} coordinates. The state must hold one or more whole fields."
            )
        values = _complex_tensor(self.multipliers).to(x0.device)
        layout = (fields, *shape[:-1], shape[-1] // 2 + 1)
        try:
            values = values.expand(layout)
        except RuntimeError:
            raise InputError(
                f"multipliers must have shape {layout[fields == 1 :]}, as rfftn gives for a grid "
                f"of shape {shape}; received shape {tuple(values.shape)}. Take the last axis's "
                "wave numbers from torch.fft.rfftfreq, and give `shape` for a sheet."
            ) from None
        waves = Waves(shape, ("periodic",) * len(shape), fields)
        values = waves.effective(values)
        return Multipliers(values if values.imag.any() else values.real.clone(), waves, len(x0))


class Operator:
    """A σ that is known by its products.

    Args:
        apply: the function (t, x, v) -> σ(t, x) v, for states (..., d) and v of shape (..., m).
        noises: the number m of Brownian motions.
    """

    def __init__(self, apply: Callable[[Tensor, Tensor, Tensor], Any], noises: int) -> None:
        if not callable(apply):
            raise InputError(f"apply must be a function (t, x, v); received {apply!r}.")
        self.apply, self.noises = apply, checks.count("noises", noises)


class ConstantMap(nn.Module):
    """A number, a diagonal, a dense or sparse matrix or a `Fourier`, for states like x0."""

    values: Tensor
    places: Tensor | None

    def __init__(self, name: str, given: Any, x0: Tensor, square: bool = False) -> None:
        super().__init__()
        d = len(x0)
        found = given.map_for(x0) if isinstance(given, Fourier) else _array_map(name, given, x0)
        self.shape = found.shape if isinstance(found, Sparse) else (d, len(found.zero()))
        if self.shape[0] != d or (square and self.shape[1] != d):
            raise _misfit(name, d, self.shape)
        if not isinstance(found, Diagonal | Dense) and max(self.shape) <= FEW_COORDINATES:
            found = Dense(found.matrix().contiguous())
        self.register_buffer("values", found.values)
        self.register_buffer("places", found.places if isinstance(found, Sparse) else None)
        self.basis = found.basis if isinstance(found, Multipliers) else None

    @property
    def map(self) -> LinearMap:
        if self.basis is not None:
            return Multipliers(self.values, self.basis, self.shape[0])
        if self.places is not None:
            return Sparse(self.values, self.places, self.shape)
        return Diagonal(self.values) if self.values.dim() == 1 else Dense(self.values)


def numbers_of(given: Any) -> Any:
    """The user's own arrays in it, which they might later change."""
    if isinstance(given, Fourier):
        return given.multipliers
    return None if callable(given) or isinstance(given, Operator) else given


def _array_map(name: str, given: Any, x0: Tensor) -> Diagonal | Dense | Sparse:
    if (sparse := _sparse_map(name, given, x0.device)) is not None:
        return sparse
    values = checks.finite_tensor(name, given).to(x0.device)
    values = values.repeat(len(x0)) if values.dim() == 0 else values
    if values.dim() > 2 or len(values) != len(x0):
        raise _misfit(name, len(x0), tuple(values.shape))
    return Diagonal(values) if values.dim() == 1 else Dense(values)


def _sparse_map(name: str, given: Any, device: torch.device) -> Sparse | None:
    if hasattr(given, "tocoo") and given.ndim == 2:  # SciPy's
        entries = given.tocoo(copy=True)
        entries.sum_duplicates()
        places, values = torch.as_tensor(np.stack([entries.row, entries.col])), entries.data
    elif isinstance(given, Tensor) and given.layout != torch.strided and given.dim() == 2:
        entries = given.detach().to_sparse_coo().coalesce()
        places, values = entries.indices(), entries.values()
    else:
        return None
    rows, columns = given.shape
    if not 0 < len(values) <= _FULLEST * rows * columns:
        return None
    values = checks.finite_tensor(name, values).to(device)
    return Sparse(values, places.to(device, torch.long, copy=True), (rows, columns))


def _misfit(name: str, d: int, shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"{name} must be a number, a diagonal of shape ({d},) or a matrix of shape "
        f"({d}, {'m' if name == 'sigma' else d}), to match x0; received shape {shape}."
    )


def _complex_tensor(given: Any) -> Tensor:
    try:
        values = torch.as_tensor(given, dtype=torch.complex128).detach().clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"multipliers must be an array of numbers; received {given!r}.") from error
    if not values.isfinite().all():
        raise InputError(
            "multipliers must be finite. Where they divide by the wave number, set the first apart."
        )
    return values
