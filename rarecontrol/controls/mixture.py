"""Several instantons' expansions, joined into one control."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from rarecontrol.controls.base import Jet, Potential, pack, unpack
from rarecontrol.controls.exits import exit_sum
from rarecontrol.controls.expansions import around_the_best, second_order
from rarecontrol.controls.initial_proposal import InitialProposal
from rarecontrol.controls.quadratic import Quadratic
from rarecontrol.controls.stationary import stationary_mixture
from rarecontrol.instanton.exits.exit_times import as_exit
from rarecontrol.instanton.grid import with_horizon_grid
from rarecontrol.instanton.matrix_free.laplace import needs_no_matrix
from rarecontrol.instanton.search import instantons
from rarecontrol.problems.base import Problem
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.entry import entry_point
from rarecontrol.support.linear import AxisScale, ChosenScale, compose, dot, matvec

LEAST_SHARE = 1e-6
MOST_BRANCHES = 32


class Mixture(Potential):
    """The Markov form of a mixture of proposals.

    Branch i holds the mass A_i and spreads its paths as N(φ_i, ε Σ_i). Its share of a state is
    π_i ∝ A_i N(x; φ_i, ε Σ_i). A step has the shares' mean of the branches' steps, widened along
    the direction in which they disagree, and g = Σ π_i (g_i − ε log π_i).

    For exact g_i this is Dupuis and Wang's ε log Σ exp(g_i/ε). Shares from the densities never
    ask a Taylor expansion for its value far from its own instanton.
    """

    kind = "mixture"
    defensive = True
    whitening: Tensor

    def __init__(self, problem: Problem, branches: list[Quadratic], whitening: Tensor) -> None:
        """`whitening` is the inverse Cholesky factor of each Σ_i, (branches, n + 1, d, d)."""
        super().__init__(problem)
        for number, branch in enumerate(branches):
            self.add_module(f"branch{number}", branch)
        self.register_buffer("whitening", whitening.to(problem.device).contiguous())
        self.cost = sum(2 * branch.cost for branch in branches)

    @property
    def branches(self) -> list[Quadratic]:
        return [child for child in self.children() if isinstance(child, Quadratic)]

    def initial_proposal(self) -> InitialProposal:
        masses = torch.stack([branch.whole_value() for branch in self.branches]) / self.problem.eps
        return InitialProposal.mixed(
            [branch.initial_proposal() for branch in self.branches], masses
        )

    def value(self, k: int | Tensor, x: Tensor) -> Tensor:
        values = torch.stack([branch.value(k, x) for branch in self.branches])
        return self._join(values, self._log_shares(k, x))

    def jet(self, step: Step) -> Jet:
        jets = [branch.jet(step) for branch in self.branches]
        if len(jets) == 1:
            return jets[0]
        log_shares = self._log_shares(step.k, step.x)
        shares, leader = log_shares.exp(), log_shares.argmax(0)
        momenta = torch.stack([jet.momentum for jet in jets])
        mean = (shares.unsqueeze(-1) * momenta).sum(0)
        value = self._join(torch.stack([jet.value for jet in jets]), log_shares)
        scales = tuple(jet.scale for jet in jets if jet.scale is not None)
        if not scales:
            return Jet(value, mean, None)

        gaps = torch.stack([step.sigma.transposed(momentum - mean) for momentum in momenta])
        axis = (shares.square().unsqueeze(-1) * gaps).sum(0) + 1e-9 * gaps[0]
        length = dot(axis, axis).clamp(min=1e-200).sqrt().unsqueeze(-1)
        axis = torch.where(length > 1e-99, axis / length, 0.0)
        spread = (shares * dot(gaps, axis).square()).sum(0) * step.dt / step.eps
        scale = compose(AxisScale(axis, 0.5 * spread.log1p()), ChosenScale(leader, scales))
        return Jet(value, mean, scale)

    def _log_shares(self, k: int | Tensor, x: Tensor) -> Tensor:
        sde, logits = self.problem.sde, []
        for branch, table in zip(self.branches, self.whitening, strict=True):
            whitening = table[k]
            z = matvec(whitening, x - branch.states[k])
            mass = branch.whole_value()
            volume = whitening.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            logits.append((mass - 0.5 * dot(z, z)) / sde.eps_tensor + volume)
        return torch.stack(logits).log_softmax(0)

    def _join(self, values: Tensor, log_shares: Tensor) -> Tensor:
        return (log_shares.exp() * (values - self.problem.sde.eps_tensor * log_shares)).sum(0)

    def describe(self) -> dict[str, Any]:
        return {"branches": [pack(b) for b in self.branches], "whitening": self.whitening}

    @classmethod
    def restore(cls, problem: Problem, saved: dict[str, Any], network: nn.Module | None) -> Self:
        return cls(problem, [unpack(problem, b) for b in saved["branches"]], saved["whitening"])


@entry_point
def mixture(problem: Problem, twisted: bool = True) -> Potential:
    """g2 around each instanton that matters at this ε, tamed and joined.

    A continuous family of instantons is refused by name: no finite mixture covers it. For paths
    that stop, it joins every route and every exit time. Where matrices would cost too much, it is
    the tamed g2 of the best instanton alone.
    """
    if isinstance(problem, GrowthRate):
        return stationary_mixture(problem, bool(twisted))
    if (stopped := as_exit(problem)) is not None:
        return exit_sum(stopped, bool(twisted), every_route=True)
    problem = with_horizon_grid(problem)
    if needs_no_matrix(problem):
        return around_the_best(problem, twisted, tamed=True)
    best, *others = instantons(problem)
    floor = best.log_mass(problem.eps) + math.log(LEAST_SHARE)
    paths = [best, *(p for p in others if p.regular and p.log_mass(problem.eps) > floor)]
    paths = paths[:MOST_BRANCHES]
    branches = [second_order(problem, path, bool(twisted), tamed=True) for path in paths]
    covariances = torch.stack([path.covariance() for path in paths])
    # Σ is singular at the start, and wherever the noise has not reached yet.
    sizes = covariances.diagonal(dim1=-2, dim2=-1).mean(0)
    widest = sizes.amax(0)
    ridge = 1e-3 * sizes + 1e-9 * widest.where(widest > 0, problem.scales**2 / problem.eps)
    factors = torch.linalg.cholesky(covariances + torch.diag_embed(ridge))
    identity = torch.eye(len(widest)).to(factors)
    return Mixture(problem, branches, torch.linalg.solve_triangular(factors, identity, upper=False))
