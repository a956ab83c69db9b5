"""How a control draws a random start: a mixture of Gaussians for the start's normals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.instanton.matrix_free.expansion import Expansion
from rarecontrol.instanton.path import Instanton
from rarecontrol.problems.findings.structure import is_linear_quadratic

# A Gaussian that is narrower than the law has unbounded weights, so this share keeps the law's
# own width.
_WIDE_SHARE = 0.2


class InitialProposal(NamedTuple):
    """Part j has the share exp(log_shares[j]) and draws means[j] + roots[j] ξ."""

    log_shares: Tensor  # (parts,)
    means: Tensor  # (parts, r)
    roots: Tensor  # (parts, r, r), lower triangular

    @classmethod
    def around(cls, mean: Tensor, covariance: Tensor | None = None) -> "InitialProposal":
        root = torch.eye(len(mean)).to(mean) if covariance is None else covariance
        return cls(mean.new_zeros(1), mean[None], torch.linalg.cholesky(root)[None])

    @classmethod
    def mixed(
        cls, initial_proposals: Sequence["InitialProposal"], log_shares: Tensor
    ) -> "InitialProposal":
        pairs = zip(initial_proposals, log_shares.log_softmax(0), strict=True)
        parts = [each._replace(log_shares=each.log_shares + share) for each, share in pairs]
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def defended(self, other: "InitialProposal", share: float) -> "InitialProposal":
        return self.mixed([self, other], self.means.new_tensor([1 - share, share]).log())

    def widened(self) -> "InitialProposal":
        eye = torch.eye(self.means.shape[1]).to(self.roots)
        return self.defended(self._replace(roots=eye.expand_as(self.roots)), _WIDE_SHARE)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        part = torch.multinomial(self.log_shares.exp(), count, True, generator=generator)
        normals = self.means.new_empty(count, self.means.shape[1]).normal_(generator=generator)
        for j, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            normals[part == j] = mean + normals[part == j] @ root.T
        return normals

    def log_ratio(self, normals: Tensor) -> Tensor:
        """Of the start's own density over this one, for rows (count, r)."""
        logs = []
        for share, mean, root in zip(*self, strict=True):
            white = torch.linalg.solve_triangular(root, (normals - mean).T, upper=False)
            logs.append(share - root.diagonal().log().sum() - 0.5 * white.square().sum(0))
        return -0.5 * normals.square().sum(-1) - torch.stack(logs).logsumexp(0)


def initial_tables(path: Instanton, curved: bool) -> dict[str, Tensor]:
    """Laplace's initial proposal around an instanton's start, or its shift alone."""
    start, problem = path.departure, path.objective.problem
    if start is None:
        return {}
    initial_proposal = InitialProposal.around(start.normals, start.covariance if curved else None)
    law = problem.sde.law
    if curved and not (law is not None and law.is_affine and is_linear_quadratic(problem)):
        initial_proposal = initial_proposal.widened()
    mass = start.normals.new_tensor(start.eps * path.rough_log_mass(start.eps))
    tables = {f"start_{name}": table for name, table in initial_proposal._asdict().items()}
    return tables | {"start_value": mass.nan_to_num(path.value, math.inf)}


def start_tables(expansion: Expansion) -> dict[str, Tensor]:
    """A random start is shifted to the instanton's."""
    if expansion.start is None:
        return {}
    proposal = InitialProposal.around(expansion.start)
    value = expansion.problem.eps * expansion.found.optimum.exponent[0]
    return {f"start_{name}": part for name, part in proposal._asdict().items()} | {
        "start_value": value
    }
