"""g2 for a large problem, whose matrices are kept as a few rows and a small core."""

from torch import Tensor

from rarecontrol.controls.initial_proposal import start_tables
from rarecontrol.controls.quadratic import Quadratic
from rarecontrol.controls.threshold import Threshold
from rarecontrol.instanton.matrix_free.expansion import Expansion
from rarecontrol.instanton.matrix_free.laplace import laplace
from rarecontrol.problems.base import Problem
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.linear import AxesScale, Scale, matvec


class LowRankQuadratic(Quadratic):
    kind = "g2 of low rank"
    rows: Tensor
    core: Tensor
    core_ahead: Tensor
    twist_axes: Tensor
    twist_logs: Tensor

    def curvature(self, k: int | Tensor, z: Tensor) -> Tensor:
        return _times(self.rows[k], self.core[k], z)

    def curvature_ahead(self, k: Tensor, z: Tensor) -> Tensor:
        return _times(self.rows[k + 1], self.core_ahead[k], z)

    def scale(self, step: Step) -> Scale | None:
        return AxesScale(self.twist_axes[step.k], self.twist_logs[step.k]) if self.twisted else None


class LowRankThreshold(LowRankQuadratic, Threshold):
    kind = "g2_threshold of low rank"
    level_rows: Tensor
    level_core: Tensor

    def level_curvature(self, k: int | Tensor, z: Tensor) -> Tensor:
        return _times(self.level_rows[k], self.level_core, z)


def low_rank_g2(problem: Problem, twisted: bool, tamed: bool) -> Quadratic:
    expansion = Expansion(laplace(problem, 0, 0))
    tables = expansion.second_order() | start_tables(expansion)
    if expansion.multiplier is not None:
        options = {"twisted": twisted, "tame": None, "multiplier": expansion.multiplier}
        return LowRankThreshold(problem, tables, **options)
    tame = 0.25 * problem.dt * float(expansion.drive.square().sum()) if tamed else None
    return LowRankQuadratic(problem, tables, twisted=twisted, tame=tame)


def _times(rows: Tensor, core: Tensor, z: Tensor) -> Tensor:
    return matvec(rows.mT, matvec(core, matvec(rows, z)))
