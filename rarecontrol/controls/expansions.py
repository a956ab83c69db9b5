"""Builds the second-order control that suits an instanton."""

from rarecontrol.controls.exits import exit_sum
from rarecontrol.controls.low_rank import low_rank_g2
from rarecontrol.controls.quadratic import Quadratic, quadratic_tables
from rarecontrol.controls.stationary import stationary_g2
from rarecontrol.controls.tabulated import Tabulated
from rarecontrol.controls.threshold import Threshold, threshold_tables
from rarecontrol.instanton.exits.exit_times import as_exit
from rarecontrol.instanton.grid import with_horizon_grid
from rarecontrol.instanton.matrix_free.laplace import needs_no_matrix
from rarecontrol.instanton.path import Instanton
from rarecontrol.instanton.search import instantons
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import is_linear_quadratic
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.support.entry import entry_point


def second_order(problem: Problem, path: Instanton, twisted: bool, tamed: bool) -> Quadratic:
    if path.multiplier is not None:
        # Its quadratic terms cancel inside the event; taming one alone would undo that.
        options = {"twisted": twisted, "tame": None, "multiplier": path.multiplier}
        return Threshold(problem, threshold_tables(path), **options)
    tame = None
    if tamed and not is_linear_quadratic(problem):
        tame = 0.5 * path.action
    return Quadratic(problem, quadratic_tables(path), twisted=twisted, tame=tame)


def around_the_best(problem: Problem, twisted: bool, tamed: bool) -> Quadratic:
    if needs_no_matrix(problem):
        return low_rank_g2(problem, twisted, tamed)
    return second_order(problem, instantons(problem)[0], twisted, tamed)


@entry_point
def g2(problem: Problem, twisted: bool = False) -> Tabulated:
    """The instanton's forcing with linear feedback from the Riccati equation.

    `twisted` also gives each step its best covariance, which removes a variance of order dt.
    For paths that stop, it follows the best route to every exit time. In many dimensions its
    matrix has low rank.
    """
    if isinstance(problem, GrowthRate):
        return stationary_g2(problem, bool(twisted), tamed=False)
    if (stopped := as_exit(problem)) is not None:
        return exit_sum(stopped, bool(twisted), every_route=False)
    return around_the_best(with_horizon_grid(problem), bool(twisted), tamed=False)
