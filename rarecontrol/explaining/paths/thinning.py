"""Resampling that makes no copies."""

import torch
from torch import Tensor


def thinned(log_weight: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """At most `count` rows, and log-weights that leave every row's mean weight as it was.

    By Fearnhead and Clifford's rule, rows above a threshold stay, and the others are drawn
    systematically and given that weight. So a run of neighbours keeps its total to within one row.
    """
    top = log_weight.max()
    weight = (log_weight - top).exp()
    if (weight > 0).sum() <= count:
        rows = (weight > 0).nonzero()[:, 0]
        return rows, log_weight[rows]
    ordered = weight.sort(descending=True).values
    thresholds = ordered.flip(0).cumsum(0).flip(0)[:count] / torch.arange(count, 0, -1).to(weight)
    threshold = thresholds[(ordered[:count] <= thresholds).byte().argmax()]
    edges = (weight / threshold).clamp(max=1).cumsum(0)
    luck = torch.rand((), generator=generator, dtype=weight.dtype, device=weight.device)
    rows = torch.searchsorted(edges, (luck + torch.arange(count).to(weight)) * (edges[-1] / count))
    return rows, weight[rows].maximum(threshold).log() + top
