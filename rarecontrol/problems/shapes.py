"""Levels of simple sets."""

from collections.abc import Callable, Sequence

from torch import Tensor


def ellipse(centre: Sequence[float], half_axes: Sequence[float]) -> Callable[[Tensor], Tensor]:
    return lambda x: 1 - ((x - x.new_tensor(centre)) / x.new_tensor(half_axes)).square().sum(-1)
