"""The backward recursion that the pathwise losses share."""

import torch
from torch import Tensor

from rarecontrol.support.calculus import jacobian


def carry_back(final: Tensor, source: Tensor, moved: Tensor, x: Tensor) -> Tensor:
    """a_{k+1} for each step k, where a_n = final and a_k = source_k + (∂moved_k/∂x_k)ᵀ a_{k+1}."""
    transposed = jacobian(moved, x).mT
    column, backwards = final.unsqueeze(-1), []
    for offset, matrix in zip(source.flip(0).unsqueeze(-1), transposed.flip(0), strict=True):
        backwards.append(column)
        column = torch.baddbmm(offset, matrix, column)
    return torch.stack(backwards[::-1]).squeeze(-1)
