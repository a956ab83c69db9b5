"""g1: the value expanded to first order around the instanton."""

from torch import Tensor

from rarecontrol.controls.base import Jet, Proposal
from rarecontrol.controls.exits import exit_forcing
from rarecontrol.controls.initial_proposal import initial_tables, start_tables
from rarecontrol.controls.stationary import stationary_g1
from rarecontrol.controls.tabulated import Tabulated
from rarecontrol.instanton.exits.exit_times import as_exit
from rarecontrol.instanton.grid import with_horizon_grid
from rarecontrol.instanton.matrix_free.expansion import Expansion
from rarecontrol.instanton.matrix_free.laplace import laplace, needs_no_matrix
from rarecontrol.instanton.path import Instanton
from rarecontrol.instanton.search import instantons
from rarecontrol.problems.base import Problem
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.entry import entry_point
from rarecontrol.support.linear import dot


class Linear(Tabulated):
    """g = V_k + θ_k·(x − φ_k). Step k adds the drift D θ_{k+1}."""

    kind = "g1"
    quadratic = True
    states: Tensor
    momentum: Tensor
    value_to_go: Tensor

    def proposal(self, step: Step) -> Proposal:
        return Proposal(step.steer(self.momentum[1:][step.k]))

    def jet(self, step: Step) -> Jet:
        momentum = self.momentum[1:][step.k].expand_as(step.x)
        return Jet(self.value(step.k, step.x), momentum, None)

    def value(self, k: int | Tensor, x: Tensor) -> Tensor:
        return self.value_to_go[k] + dot(self.momentum[k], x - self.states[k])


def linear_tables(path: Instanton) -> dict[str, Tensor]:
    return {"states": path.states, "momentum": path.momentum, "value_to_go": path.value_to_go}


@entry_point
def g1(problem: Problem) -> Tabulated:
    """The instanton's own forcing, without feedback. For paths that stop, the likeliest exit's."""
    if isinstance(problem, GrowthRate):
        return stationary_g1(problem)
    if (stopped := as_exit(problem)) is not None:
        return exit_forcing(stopped)
    problem = with_horizon_grid(problem)
    if needs_no_matrix(problem):
        expansion = Expansion(laplace(problem, 0, 0))
        return Linear(problem, expansion.first_order() | start_tables(expansion))
    path = instantons(problem)[0]
    return Linear(problem, linear_tables(path) | initial_tables(path, curved=False))
