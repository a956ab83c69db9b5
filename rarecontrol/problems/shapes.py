"""Levels of simple sets."""

from collections.abc import Callable, Sequence

from torch import Tensor


def ellipse(centre: Sequence[float], half_axes: Sequence[float]) -> Callable[[Tensor], Tensor]:
    """Linear in the radius, so that Euler's chain reads a disc's distance exactly."""
    return lambda x: 1 - ((x - x.new_tensor(centre)) / x.new_tensor(half_axes)).norm(dim=-1)
