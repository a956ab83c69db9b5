"""Stochastic optimal control matching (Domingo-Enrich, Han, Amos, Bruna and Chen)."""

from typing import Self

import torch
from torch import Tensor

from rarecontrol.controls.base import Potential
from rarecontrol.errors import InputError
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import stepped_rewards
from rarecontrol.problems.schemes import SCHEMES
from rarecontrol.sampling.batch import Batch
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot
from rarecontrol.training.losses.base import Loss
from rarecontrol.training.losses.matching import implied_slope, tempered_law
from rarecontrol.training.losses.reparameterisation import Reparameterisation


class SOCM(Loss):
    """A least-squares fit of the shift to a pathwise target, weighted to the optimal law.

    On the chain x_{k+1} = y(x_k) + dt σ v_k, the states decide the drives, and the optimal law
    has the density exp(S/ε) with S = Σ r_k + f(x_n) − Σ dt |v_k|²/2. With p_k = σ⁻ᵀ v_k,

        e_s = ∂S/∂x_s = ∇r_s + (∂y/∂x_s)ᵀ p_s − p_{s−1},        e_n = ∇f − p_{n−1}.

    Each e_s has mean zero given the earlier states. So the target of step k,

        v_k + Σ_{s > k} M_{k+1}(s)ᵀ σᵀ e_s,

    has the optimal shift as its mean for every M and every dt. The same loss trains M, which can
    only lower the target's variance. M acts on drives, so that it has no units. As M_k(k) = I
    cancels v_k, the target's mean given x_{k+1} is σᵀ∇g there, which fits the twist too.
    """

    pathwise = True
    reuse = 8
    auxiliary: Reparameterisation

    def __init__(self, problem: Problem) -> None:
        if (obstacle := _obstacle(problem)) is not None:
            raise InputError(
                "The socm loss undoes a displacement of the path through the noise, which needs "
                f"a constant, invertible sigma and steps that are affine in it. Here {obstacle}. "
                "Use loss='cross_entropy', which has the same minimiser, or loss='hjb'."
            )
        if stepped := stepped_rewards(problem):
            raise InputError(
                f"The socm loss learns from the slope of {stepped[0].name}, which only jumps. "
                "Smooth it, give an event to rc.TailProbability, or use loss='cross_entropy'."
            )
        self.auxiliary = Reparameterisation(problem)

    @classmethod
    def for_problem(cls, problem: Problem) -> Self:
        return cls(problem)

    def __call__(self, control: Potential, batch: Batch) -> Tensor:
        problem, step = batch.problem, batch.step()
        jet = control.jet(step)
        proposal = jet.proposal(step)
        with torch.no_grad():
            level = 0.0 if problem.sde.law is None else jet.value[0]
            paid = (problem.final_value(batch.states[-1]) - level) / step.eps
            weights = tempered_law(batch.log_ratio.sum(0) + paid).exp()
        error = implied_slope(proposal, step, batch.drive) - self.target(batch)
        return step.dt / step.eps * dot(weights, dot(error, error).sum(0))

    def target(self, batch: Batch) -> Tensor:
        """For each step and path, shaped like the drives, and differentiable in M."""
        problem, x0 = batch.problem, batch.problem.sde.x0
        sigma = problem.stepper.sigma(problem.sde, x0.new_zeros(()), x0).matrix().detach()
        x, end = tracked(batch.states[:-1]), tracked(batch.states[-1])
        here = problem.step(problem.indices(), x)
        reward = problem.reward(here)
        # One backward pass applies every step's transposed Jacobian, and forms none.
        gain = dot(batch.drive @ sigma.inverse(), here.y) + (0 if reward is None else reward)
        slopes = torch.cat([gradient(gain, x)[1:], gradient(problem.final_value(end), end)[None]])
        return batch.drive + self.auxiliary.carry(slopes @ sigma - batch.drive)


def _obstacle(problem: Problem) -> str | None:
    """Why a path's states do not decide its drives through one fixed matrix, if they do not."""
    sde = problem.sde
    if sde.noise_reads_state:
        return "sigma depends on the state"
    if sde.sigma_function is not None and not sde.sigma_function.autonomous:
        return "sigma depends on time"
    if sde.after_step is not None:
        return "after_step moves the states"
    if sde.noise_dimension != sde.dimension:
        return f"sigma has the shape ({sde.dimension}, {sde.noise_dimension})"
    sigma = sde.sigma(sde.x0.new_zeros(()), sde.x0).matrix()
    # Rows of length 1, so that the coordinates' units do not decide the rank.
    rows = (sigma / sigma.norm(dim=-1, keepdim=True)).nan_to_num(0.0)
    if torch.linalg.matrix_rank(rows) < sde.dimension:
        return "sigma is singular"
    if not (problem.stepper or SCHEMES[problem.scheme or "euler"]).gaussian:
        return f"the {problem.scheme} scheme's steps are not"
    return None
