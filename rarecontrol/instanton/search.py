"""The global search for instantons, and the estimate that needs no sampling."""

import math
import warnings
from dataclasses import dataclass, replace

import torch

from rarecontrol.errors import InputError, InstantonError, RareControlWarning
from rarecontrol.instanton.constrained import constrained_optima
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.path import Instanton, expand
from rarecontrol.instanton.rounds import Findings, explore
from rarecontrol.instanton.starts import start_count
from rarecontrol.problems.base import Problem, check_problem
from rarecontrol.problems.tail import TailProbability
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
    if found.leads and found.leads[0].value > best + 1e-6:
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


def findings(problem: Problem) -> Findings:
    """Everything that the search found. It runs once for a problem, whatever its ε."""
    check_problem(problem)
    if problem.stops_early:
        raise InputError(
            f"Instanton controls need a fixed horizon, and {type(problem).__name__} stops its "
            "paths early. Use rc.train or rc.subsolution."
        )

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
    """Whether the search is worth running unasked."""
    width = problem.sde.dimension + problem.sde.noise_dimension
    return problem.steps <= 20_000 and problem.steps * width**2 <= AFFORDABLE


@entry_point
@one_thread_an_operation()
def _search(problem: Problem) -> Findings:
    width = problem.sde.dimension + problem.sde.noise_dimension
    size = 8 * problem.steps * (12 * start_count(problem) * width**2 + 2000 * width)
    checks.fits_in_memory(
        "The instanton search", size, "Use a larger dt, or train with base='none'."
    )
    found = (
        constrained_optima(problem) if isinstance(problem, TailProbability) else _optima(problem)
    )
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


@dataclass(frozen=True)
class Asymptotics:
    """The small-noise estimate of a problem.

    Attributes:
        log_value: Laplace's estimate of log A at the problem's ε, summed over the instantons.
        Z0: the limit of ε log A. For a probability it is minus the action.
        slope: Z ≈ Z0 + ε·slope, from the best instanton alone.
        prefactor: C in A ≈ C exp(Z0/ε), or in P ≈ √(ε/2π) C exp(Z0/ε), for the best instanton.
        paths: the instantons, best first, (count, steps + 1, d).
        shares: each instanton's part of the estimate.
    """

    log_value: float
    Z0: float
    slope: float
    prefactor: float
    paths: torch.Tensor
    shares: tuple[float, ...]

    @property
    def action(self) -> float:
        return -self.Z0


@entry_point
def asymptotics(problem: Problem) -> Asymptotics:
    """Estimate a fixed-horizon quantity from its instantons, without sampling."""
    best, *others = instantons(problem)
    paths = [best, *(path for path in others if path.regular)]
    masses = torch.tensor([path.log_mass(problem.eps) for path in paths], dtype=torch.float64)
    return Asymptotics(
        log_value=float(masses.logsumexp(0)),
        Z0=best.value,
        slope=best.slope,
        prefactor=best.prefactor,
        paths=torch.stack([path.states for path in paths]),
        shares=tuple(masses.softmax(0).tolist()),
    )
