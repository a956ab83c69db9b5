"""The adjoint-matching loss."""

import torch
from torch import Tensor

from rarecontrol.controls.neural import Neural
from rarecontrol.sampling.batch import Batch
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot
from rarecontrol.training.losses.base import Loss
from rarecontrol.training.losses.costate import carry_back
from rarecontrol.training.losses.terms import implied_slope


class AdjointMatching(Loss):
    """Regress the shift on σᵀa, for the lean adjoint a: the payoff's gradient at a fixed drive.

    On the optimal law E[a | x] = ∇g. With a twist, the match is between σᵀa and the whole
    slope of the log-ratio in the drive, which fits the covariance too.
    """

    pathwise = True
    reuse = 4

    def __call__(self, control: Neural, batch: Batch) -> Tensor:
        problem, step = batch.problem, batch.step()
        x, end = tracked(batch.states[:-1]), tracked(batch.states[-1])
        here = problem.step(step.k, x)
        reward = problem.reward(here)
        source = torch.zeros_like(x) if reward is None else gradient(reward, x)
        kick = tracked(batch.drive)
        moved = here.after(kick)
        adjoint = carry_back(gradient(problem.final_value(end), end), source, moved, x)
        matched = implied_slope(control.proposal(step), step, batch.drive)
        error = matched - gradient(dot(adjoint, moved), kick) / step.dt
        return (step.dt / step.eps * dot(error, error)).sum(0).mean()
