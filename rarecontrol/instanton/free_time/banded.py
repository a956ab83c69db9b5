"""Least squares along a chain, where each residual reads one window of the unknowns."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy
import torch
from torch import Tensor

from rarecontrol.support.calculus import gradient, tracked

# Residuals (..., count) from windows (..., width).
OfRows = Callable[[Tensor], Tensor]

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-6, 1e10
_MOST_ITERATIONS = 12


def least_squares(
    of_each: OfRows, of_last: OfRows, start: Tensor, overlap: int, holding: Tensor, tolerance: float
) -> Tensor:
    """Lower Σ of_each² + of_last² + holding · (unknowns − start)², for a sum of about 1.

    Windows share `overlap` unknowns with each neighbour and have one of their own. The first
    `overlap` stay fixed. Each step is the better of Newton's, which converges fast, and Gauss's,
    which is not held back by a kink or by negative curvature.
    """

    def windows(unknowns: Tensor) -> Tensor:
        return unknowns.unfold(0, 2 * overlap + 1, overlap + 1)

    def cost(unknowns: Tensor) -> float:
        rows = windows(unknowns)
        total = of_each(rows).square().sum() + of_last(rows[-1:]).square().sum()
        return float((total + holding @ (unknowns - start) ** 2).nan_to_num(math.inf, math.inf))

    unknowns, value, damping = start, cost(start), _FIRST_DAMPING
    for _ in range(_MOST_ITERATIONS):
        rows = windows(unknowns)
        models = _models(of_each, rows)
        for total, last in zip(models, _models(of_last, rows[-1:]), strict=True):
            total[-1:] += last
        slope, *bands = (_assembled(model, overlap) for model in models)
        slope = slope[0] + (holding * (unknowns - start)).cpu().numpy()
        best, lowest = unknowns, value
        while lowest == value and damping < _MOST_DAMPING:
            for curvature in bands:
                damped = curvature[:, overlap:].copy()
                damped[0] += holding[overlap:].cpu().numpy() + damping / len(rows)
                with suppress(scipy.linalg.LinAlgError):
                    step = scipy.linalg.solveh_banded(damped, slope[overlap:], lower=True)
                    trial = unknowns - start.new_tensor(np.pad(step, (overlap, 0)))
                    if (trial_value := cost(trial)) < lowest:
                        best, lowest = trial, trial_value
            damping = damping * 4 if lowest == value else max(damping / 8, _LEAST_DAMPING)
        unknowns, value, gain = best, lowest, value - lowest
        if not gain * max(damping / _FIRST_DAMPING, 1.0) > tolerance:
            break
    return unknowns


@torch.enable_grad()
def _models(residuals: OfRows, rows: Tensor) -> list[np.ndarray]:
    """Half of each window's gradient, Hessian and Gauss matrix, with 0 where none exists."""
    copies = tracked(rows[:, None].repeat(1, rows.shape[-1], 1))
    values = residuals(copies)
    slope = gradient(0.5 * values.square().sum(-1), copies, graph=True).diagonal(dim1=1, dim2=2)
    jacobian = gradient(values.diagonal(dim1=1, dim2=2), copies).nan_to_num(0, 0, 0)
    parts = slope[..., None], gradient(slope, copies), jacobian.mT @ jacobian
    return [part.detach().nan_to_num(0, 0, 0).cpu().numpy().copy() for part in parts]


def _assembled(blocks: np.ndarray, overlap: int) -> np.ndarray:
    """The windows' matrices summed into lower bands, or their columns into one row."""
    count, width, columns = blocks.shape
    bands = np.zeros((columns, count * (overlap + 1) + overlap))
    for j in range(width):
        entries = blocks[:, j] if columns == 1 else blocks[:, j:, j]
        bands[: entries.shape[1], j :: overlap + 1][:, :count] += entries.T
    return bands
