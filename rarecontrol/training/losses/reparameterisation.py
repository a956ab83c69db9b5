"""The matrices that SOCM learns beside the control."""

import torch
from torch import Tensor, nn

from rarecontrol.problems.base import Problem
from rarecontrol.support.capacity import fits_in_memory

# The rates are linear in time between this many knots. Any M is valid, so a coarse one costs
# variance and no bias.
_KNOTS = 9
# With it, a few hundred updates at the default learning rate reach a rate of 100/T.
_GAIN = 3.0


class Reparameterisation(nn.Module):
    """M_k(s) = G_{s−1} ⋯ G_k, with G_s = I + dt R(t_s) and a learned d × d rate R.

    So M_k(k) = I, and no table over pairs of times is needed. On a linear-quadratic problem the
    best M has this form: it is the optimally controlled chain's response to a displacement.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        d, steps = problem.sde.dimension, problem.steps or _KNOTS
        # `carry` keeps a float64 matrix for each step and doubling, and as many gradients.
        size = 16 * d * d * steps * steps.bit_length()
        fits_in_memory(f"The socm loss in {d} dimensions", size, "Use loss='hjb'.", problem.device)
        self.knots = nn.Parameter(problem.sde.x0.new_zeros(_KNOTS, d, d))

    def factors(self, steps: int) -> Tensor:
        """G_1 to G_{steps − 1}, as (steps − 1, d, d)."""
        knots = self.knots
        places = torch.arange(1, steps).to(knots) * ((_KNOTS - 1) / steps)
        shares = (1 - (places[:, None] - torch.arange(_KNOTS).to(knots)).abs()).clamp(min=0)
        # In units of 1/T. Steps of one size then tune slow rates finely, and reach stiff ones.
        rates = torch.tensordot(shares, (_GAIN * knots).sinh(), 1)
        return torch.eye(knots.shape[-1]).to(knots) + rates / steps

    def carry(self, terms: Tensor) -> Tensor:
        """Σ_{s ≥ k} M_k(s)ᵀ terms_s, for k and s from 1 to steps. Both are (steps, paths, d).

        Each round doubles the span that is summed, which spares a Python loop over the steps.
        """
        products, span = self.factors(len(terms)), 1
        while span < len(terms):
            ahead = torch.baddbmm(terms[:-span], terms[span:], products)
            terms = torch.cat([ahead, terms[-span:]])
            products, span = products[span:] @ products[:-span], 2 * span
        return terms
