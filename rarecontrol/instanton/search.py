"""The global search for instantons."""

import math
import warnings
from dataclasses import replace

from rarecontrol.errors import InputError, InstantonError, RareControlWarning
from rarecontrol.instanton.constrained import constrained_optima
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.path import Instanton, expand
from rarecontrol.instanton.rounds import Findings, explore
from rarecontrol.instanton.starts import action_unit, start_count
from rarecontrol.problems.base import Problem, check_problem
from rarecontrol.support import checks
from rarecontrol.support.calculus import entry_point
from rarecontrol.support.threads import one_thread_an_operation

# Steps × (d + m)² at which a search takes about half a minute.
AFFORDABLE = 1e7


class UnboundedError(InstantonError):
    """The reward outgrows the cost of the noise, so the expectation is infinite."""


def instantons(problem: Problem) -> list[Instanton]:
    """The distinct local optima that the search finds, best first."""
    found = findings(problem)
    best = found.instantons[0].value if found.instantons else -math.inf
    if found.leads and found.leads[0].value > best + 1e-6 * action_unit(problem):
        lead = found.leads[0]
        raise InstantonError(
            f"The instanton search did not converge: its best path, of value {lead.value:.6g}, has "
            f"a gradient of {lead.residual:.1e}. The problem's functions must be twice "
            "differentiable there; smooth them, or use rc.train."
        )
    if not found.instantons:
        raise InstantonError(
            "The instanton search did not converge from any start. If paths blow up, use a "
            "smaller dt; if the functions are not smooth, use rc.train with base='none'."
        )
    return found.instantons


def require_horizon(problem: Problem) -> None:
    check_problem(problem)
    if not has_instantons(problem):
        raise InputError(
            f"Instanton controls need a fixed horizon, and {type(problem).__name__} stops its "
            "paths early. Use rc.train or rc.subsolution."
        )


def has_instantons(problem: Problem) -> bool:
    return not problem.stops_early


def findings(problem: Problem) -> Findings:
    """Everything that the search found. It runs once for a grid, whatever its ε."""
    require_horizon(problem)

    def attempt() -> Findings | InstantonError:
        try:
            return _search(problem)
        except InstantonError as error:
            return error

    found = problem.remember("instantons", attempt)
    if isinstance(found, InstantonError):
        raise found
    return found


def searched(problem: Problem) -> bool:
    return problem.remembers("instantons")


def search_is_cheap(problem: Problem) -> bool:
    """Whether the search applies, and is worth running unasked."""
    width = problem.sde.dimension + problem.drives
    return has_instantons(problem) and problem.steps <= min(20_000, AFFORDABLE / width**2)


@entry_point
@one_thread_an_operation()
def _search(problem: Problem) -> Findings:
    width = problem.sde.dimension + problem.drives
    size = 8 * problem.steps * (12 * start_count(problem) * width**2 + 2000 * width)
    checks.fits_in_memory(
        "The instanton search", size, "Use a larger dt, or train with base='none'."
    )
    found = _optima(problem) if problem.constraint is None else constrained_optima(problem)
    best, others = found.instantons[:1], found.instantons[1:]
    return found._replace(instantons=best + [p for p in others if p.regular or p.in_family])


def _optima(problem: Problem) -> Findings:
    objective = Objective(problem, problem.final_value)
    ascents, complete = explore(objective, tolerance=1e-10)
    if ascents and ascents[0].unbounded:
        raise UnboundedError(
            "The action has no maximum: the reward outgrows the cost of the noise, so the Riccati "
            "matrix passes a conjugate point and the expectation is infinite. Shorten T, or use "
            "a terminal and running reward that grow more slowly."
        )
    if ascents and not ascents[0].converged and ascents[0].residual < 1e-3:
        warnings.warn(
            f"The instanton search stopped in a nearly flat valley, with a gradient of "
            f"{ascents[0].residual:.1e}. Sampling stays unbiased, but Z0 and its slope are "
            "approximate.",
            RareControlWarning,
            stacklevel=2,
        )
        ascents[0] = replace(ascents[0], converged=True)
    paths = [expand(objective, ascent) for ascent in ascents if ascent.converged]
    return Findings(paths, [ascent for ascent in ascents if not ascent.converged], complete)
