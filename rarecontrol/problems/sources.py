"""The user's own arrays and laws, of which a problem holds copies."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from rarecontrol.errors import InputError

_copied: ContextVar[bool] = ContextVar("whether problems stand alone", default=False)


class Sources:
    """Arguments by name, with digests of the numbers that they held when the problem was built."""

    def __init__(self, **arguments: Any) -> None:
        kept = {} if are_copied() else arguments
        self.arguments = [(name, value, _digests(value)) for name, value in kept.items()]

    def refuse_changes(self) -> None:
        for name, value, then in self.arguments:
            # A law gains attributes as it is used.
            if not then.items() <= _digests(value).items():
                raise InputError(
                    f"{name} was changed in place after the SDE was built from it. Build the SDE "
                    f"and its problem again for the new {name}, or build them from a copy of it."
                )

    def __reduce__(self) -> tuple[type["Sources"], tuple[()]]:
        """A pickle or a deep copy has no tie to them."""
        return Sources, ()


@contextmanager
def copying() -> Iterator[None]:
    """For problems that must differ, though their builder may reuse one array or module."""
    token = _copied.set(True)
    try:
        yield
    finally:
        _copied.reset(token)


def are_copied() -> bool:
    return _copied.get()


def tensors_in(item: Any) -> Iterator[Tensor]:
    return (leaf for _, leaf in _leaves(item) if isinstance(leaf, Tensor))


def _leaves(item: Any, key: tuple[object, ...] = ()) -> Iterator[tuple[object, Any]]:
    """Its tensors, arrays and lists of numbers, each with the way to it."""
    if isinstance(item, list | tuple) and not all(
        isinstance(p, int | float | complex) for p in item
    ):
        for number, part in enumerate(item):
            yield from _leaves(part, (*key, len(item), number))
    elif isinstance(item, Distribution | Transform):
        for name, part in vars(item).items():
            # A transform and its inverse hold each other.
            if name != "_cached_x_y" and (*key[-1:], name) != ("_inv", "_inv"):
                yield from _leaves(part, (*key, name))
    elif isinstance(item, Tensor | np.ndarray | list | float) or hasattr(item, "toarray"):
        yield key, item


def _digests(item: Any) -> dict[object, int]:
    def checksum(leaf: Any) -> int:
        if hasattr(leaf, "tocoo"):
            leaf = leaf.tocoo(copy=True)
            leaf.sum_duplicates()
            return hash((*map(checksum, leaf.coords), checksum(leaf.data)))
        if isinstance(leaf, Tensor) and leaf.layout != torch.strided:
            leaf = leaf.detach().to_sparse_coo().coalesce()
            return hash((checksum(leaf.indices()), checksum(leaf.values())))
        if isinstance(leaf, Tensor):
            leaf = (
                leaf.to(torch.promote_types(leaf.dtype, torch.float32))
                .detach()
                .cpu()
                .resolve_conj()
                .numpy()
            )
        array = np.asarray(leaf, dtype=complex if np.iscomplexobj(leaf) else float)
        return hash((array.shape, array.tobytes()))

    return {key: checksum(leaf) for key, leaf in _leaves(item)}
