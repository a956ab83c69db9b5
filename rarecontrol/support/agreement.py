"""Whether two computations of the same thing agree, up to what rounding can explain."""

from collections.abc import Sequence

import torch
from torch import Tensor

from rarecontrol.support import seeds

GOLDEN = 0.6180339887498949
NUDGES = 8
# A gap is rounding's doing if nudging the inputs moves the result by this share of it.
_EXPLAINED = 1 / 8


def telling_rows(x: Tensor, turn: int) -> Tensor:
    """The numbers of three rows of x: both extremes of one coordinate, and any other.

    Each `turn` takes another coordinate and another third row.
    """
    column = x if x.dim() == 1 else x.flatten(1).select(1, turn % x.shape[1:].numel())
    highest = column.nan_to_num(-torch.inf).argmax()
    other = torch.full_like(highest, int(x.shape[0] * (turn * GOLDEN % 1)))
    return torch.stack([column.nan_to_num(torch.inf).argmin(), highest, other])


def gaps(found: Tensor, expected: Tensor) -> Tensor:
    """|found − expected|. Once a value has overflowed, the order of operations decides between
    ∞ and NaN, so those count as equal."""
    found, expected = found.double(), expected.double()
    gap = (found - expected).abs().nan_to_num(torch.inf, torch.inf)
    return gap.where(found.isfinite() | expected.isfinite(), 0.0)


def sizes(values: Tensor) -> Tensor:
    """Each entry's own size plus the usual one in its column, so that no unit is assumed."""
    size = values.double().abs().nan_to_num(0, 0, 0)
    return size + size.median(0).values


def nudged(x: Tensor, share: float, counts: bool = True) -> Tensor:
    """Copies (NUDGES, ...) of x, each entry off by about this share.

    If it may hold `counts`, whole numbers stay.
    """
    copies = x.expand(NUDGES, *x.shape)
    if not x.is_floating_point():
        return copies
    random = seeds.generator(0, torch.device("cpu"))
    noise = torch.randn(NUDGES // 2, *x.shape, generator=random, dtype=torch.float64).to(x)
    return copies.where((x == x.round()) & counts, x * (1 + share * torch.cat([noise, -noise])))


def is_rounding(gap: Tensor, expected: Tensor, at_nudged: Sequence[Tensor] | Tensor) -> Tensor:
    """Where the result is so sensitive, by cancellation or at a jump, that the gap says nothing."""
    spread = torch.stack([gaps(other, expected) for other in at_nudged]).amax(0)
    return spread >= _EXPLAINED * gap
