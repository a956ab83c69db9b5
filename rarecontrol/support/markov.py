"""Mean times of a jump process whose rates span any number of decades."""

import torch
from torch import Tensor

# The log of a rate of zero. Unlike −∞, it has a gradient.
NEVER = -1e9


def log_mean_times(log_rates: Tensor) -> Tensor:
    """From each of n states to absorption, for rates (n, n + 1) whose last column absorbs.

    States are eliminated in turn, as by Grassmann, Taksar and Heyman. Nothing is ever subtracted.
    """
    n = len(log_rates)
    loops = torch.eye(n, n + 1, dtype=torch.bool, device=log_rates.device)
    rates, costs = log_rates.masked_fill(loops, NEVER), log_rates.new_zeros(n)
    rows = []
    for state in range(n):
        total = rates[state, state + 1 :].logsumexp(0)
        chances, cost = rates[state] - total, costs[state] - total
        rows.append((cost, chances))
        costs = costs.logaddexp(rates[:, state] + cost)
        rates = rates.logaddexp(rates[:, state, None] + chances)
    times = costs[:0]
    for state, (cost, chances) in reversed(list(enumerate(rows))):
        time = torch.cat([cost[None], chances[state + 1 : n] + times]).logsumexp(0)
        times = torch.cat([time[None], times])
    return times
