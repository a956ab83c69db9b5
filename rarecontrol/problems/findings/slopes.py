"""What products with the drift's Jacobian J tell of it, where J is too large to hold."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.support.calculus import gradient, tracked

# Up to so many coordinates J is formed.
MOST_FORMED = 256
# Coordinates that lie so many apart share a probe. It is prime, for the sake of sheets.
_COLOURS = 61
_POWER_STEPS = 24

Products = Callable[[Tensor], Tensor]


def transposed_products(function: Callable[[Tensor], Tensor], x: Tensor) -> Products:
    """Rows p -> rows Jᵀp, with 0 where the slope does not exist."""

    def products(p: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            copies = tracked(x.repeat(len(p), 1))
            return gradient(function(copies) * p, copies).nan_to_num(0, 0, 0)

    return products


def own_rates(products: Products, x: Tensor) -> Tensor:
    """√|(J²)_ii|, the rate at which each coordinate answers to itself. Exact for a banded J."""
    colour = torch.arange(len(x), device=x.device) % _COLOURS
    signs = probe_points(0 * x, 1, 1.0)[0].sign()
    probes = signs * (colour == torch.arange(_COLOURS, device=x.device)[:, None])
    return (products(products(probes)) * probes).sum(0).abs().sqrt()


def fastest_rate(products: Products, x: Tensor) -> float:
    """About the largest |eigenvalue|, by power iteration. Its first half forgets the start."""
    direction, logs = probe_points(0 * x, 1, 1.0), []
    for _ in range(_POWER_STEPS):
        direction = products(direction)
        if not (size := float(direction.abs().max())):
            return 0.0
        direction = direction / size
        logs.append(math.log(size))
    return math.exp(sum(logs[_POWER_STEPS // 2 :]) / (_POWER_STEPS // 2))
