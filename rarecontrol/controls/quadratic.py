"""g2: the value expanded to second order around the instanton."""

from typing import Any

import torch
from torch import Tensor

from rarecontrol.controls.base import Jet, Proposal
from rarecontrol.controls.initial_proposal import initial_tables
from rarecontrol.controls.linear import linear_tables
from rarecontrol.controls.tabulated import Tabulated
from rarecontrol.instanton.path import Instanton
from rarecontrol.problems.base import Problem
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.linear import MatrixScale, Scale, dot, matvec


class Quadratic(Tabulated):
    """g = V_k + ε·slope_k + θ_k·z + ½ z·K_k z, with z = x − φ_k.

    Plain, step k adds the drift D(θ' + K' z). `twisted`, it draws from the best Gaussian for
    this g: with y where the drift leads, the shift is σᵀ(θ' + M (y − y_k)) for
    M = K'(I − dt D K')⁻¹, and the covariance is (I − dt σᵀK'σ)⁻¹.

    With `tame` set, the quadratic term grows only linearly once it exceeds about that size,
    so its force stays bounded. Near the instanton that changes g at sixth order.
    """

    kind = "g2"
    twisted: bool
    tame: float | None
    states: Tensor
    momentum: Tensor
    value_to_go: Tensor
    slope_to_go: Tensor
    hessian: Tensor
    drifted: Tensor
    hessian_ahead: Tensor
    factor: Tensor
    inverse_factor: Tensor
    log_det: Tensor

    def __init__(self, problem: Problem, tables: dict[str, Tensor], **options: Any) -> None:
        super().__init__(problem, tables, **options)
        if "inverse_factor" in tables:
            log_det = -self.inverse_factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            self.register_buffer("log_det", log_det, persistent=False)

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.tame is None

    def whole_value(self) -> Tensor:
        """ε log of the mass that it serves."""
        if self.problem.sde.law is None:
            return self.value(0, self.problem.sde.x0)
        return self.get_buffer("start_value")

    def proposal(self, step: Step) -> Proposal:
        return Proposal(step.steer(self.forcing(step)), self.scale(step))

    def jet(self, step: Step) -> Jet:
        return Jet(self.value(step.k, step.x), self.forcing(step), self.scale(step))

    def value(self, k: int | Tensor, x: Tensor) -> Tensor:
        z = x - self.states[k]
        bend = dot(z, self.curvature(k, z))
        if self.tame is not None:
            bend = bend * (1 + self._excess(bend)) ** -0.25
        level = self.value_to_go[k] + self.problem.sde.eps_tensor * self.slope_to_go[k]
        return level + dot(self.momentum[k], z) + 0.5 * bend

    def forcing(self, step: Step) -> Tensor:
        k = step.k
        if self.twisted:
            feedback = self.curvature_ahead(k, z := step.y - self.drifted[k])
        else:
            feedback = self.curvature(k + 1, z := step.x - self.states[k])
        if self.tame is not None:
            excess = self._excess(dot(z, feedback)).unsqueeze(-1)
            feedback = feedback * (1 + 0.5 * excess) * (1 + excess) ** -1.25
        return self.momentum[1:][k] + feedback

    def curvature(self, k: int | Tensor, z: Tensor) -> Tensor:
        """K_k z."""
        return matvec(self.hessian[k], z)

    def curvature_ahead(self, k: Tensor, z: Tensor) -> Tensor:
        """M z."""
        return matvec(self.hessian_ahead[k], z)

    def scale(self, step: Step) -> Scale | None:
        if not self.twisted:
            return None
        k = step.k
        return MatrixScale(self.factor[k], self.inverse_factor[k], self.log_det[k])

    def _excess(self, bend: Tensor) -> Tensor:
        return (bend / (10 * self.problem.sde.eps_tensor + (self.tame or 0.0))).square()


def quadratic_tables(path: Instanton) -> dict[str, Tensor]:
    path.require_regular()
    problem = path.objective.problem
    step = problem.step(problem.indices()[:, 0], path.states[:-1])
    inverse = torch.linalg.cholesky(path.stiffness).mT
    factor = torch.linalg.inv(inverse)
    reach = path.hessian[1:] @ step.sigma.matrix() @ factor
    return {
        **linear_tables(path),
        **initial_tables(path, curved=True),
        "slope_to_go": path.slope_to_go,
        "hessian": path.hessian,
        "drifted": step.y,
        "hessian_ahead": path.hessian[1:] + problem.dt * reach @ reach.mT,
        "factor": factor,
        "inverse_factor": inverse,
    }
