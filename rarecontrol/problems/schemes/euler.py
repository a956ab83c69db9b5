"""The Euler–Maruyama scheme."""

import torch
from torch import Tensor

from rarecontrol.problems.schemes.base import Scheme, Step
from rarecontrol.problems.sde import SDE


class Euler(Scheme):
    """X' = X + dt b + dt σ v. At small ε its error in log A is of order dt/ε."""

    order = 1
    end_share = 0.0

    def step(self, sde: SDE, k: Tensor, x: Tensor) -> Step:
        t = self.time(k, x)
        y = torch.add(x, self.drift(sde, t, x), alpha=self.dt)
        return Step(k, t, x, x, y, sde.sigma(t, x), sde.eps_tensor, self.dt)
