"""The global search for instantons, and the estimate that needs no sampling."""

import warnings
from dataclasses import dataclass

import torch

from rarecontrol.errors import InputError, InstantonError, RareControlWarning
from rarecontrol.instanton.constrained import constrained_optima
from rarecontrol.instanton.newton import ascend
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.path import Instanton, expand
from rarecontrol.instanton.starts import start_count, trial_drives, varied_starts
from rarecontrol.problems.base import Problem, check_problem
from rarecontrol.problems.tail import TailProbability
from rarecontrol.support import checks
from rarecontrol.support.calculus import entry_point
from rarecontrol.support.threads import one_thread_an_operation


class UnboundedError(InstantonError):
    """The reward outgrows the cost of the noise, so the expectation is infinite."""


def instantons(problem: Problem) -> list[Instanton]:
    """The distinct local optima that the search finds, best first. Searched once a problem."""
    check_problem(problem)
    if problem.stops_early:
        raise InputError(
            f"Instanton controls need a fixed horizon, and {type(problem).__name__} stops its "
            "paths early. Use rc.train or rc.subsolution."
        )

    def attempt() -> list[Instanton] | InstantonError:
        try:
            return _search(problem)
        except InstantonError as error:
            return error

    found = problem.remember("instantons", attempt)
    if isinstance(found, InstantonError):
        raise found
    return found


def search_is_cheap(problem: Problem) -> bool:
    """Whether the search is worth running unasked."""
    width = problem.sde.dimension + problem.sde.noise_dimension
    steps = 200 if problem.stops_early else problem.steps
    return steps <= 20_000 and steps * width**2 <= 1e7


def global_optima(objective: Objective, tolerance: float = 1e-10) -> list[Instanton]:
    starts = varied_starts(objective, trial_drives(objective), start_count(objective.problem))
    ascents = ascend(objective, starts, tolerance)
    if ascents and ascents[0].unbounded:
        raise UnboundedError(
            "The action has no maximum: the reward outgrows the cost of the noise, so the Riccati "
            "matrix passes a conjugate point and the expectation is infinite. Shorten T, or use "
            "a terminal and running reward that grow more slowly."
        )
    settled = [ascent for ascent in ascents if ascent.converged]
    if ascents and (not settled or ascents[0].value > settled[0].value + 1e-6):
        best = ascents[0]
        state = f"its best path, of value {best.value:.6g}, has a gradient of {best.residual:.1e}"
        if not best.residual < 1e-3:
            raise InstantonError(
                f"The instanton search did not converge: {state}. The drift and rewards must be "
                "twice differentiable there; smooth them, or use rc.train."
            )
        warnings.warn(
            f"The instanton search stopped in a nearly flat valley: {state}. Sampling stays "
            "unbiased, but Z0 and its slope are approximate.",
            RareControlWarning,
            stacklevel=2,
        )
        settled.insert(0, best)
    return [expand(objective, ascent) for ascent in settled]


@entry_point
@one_thread_an_operation()
def _search(problem: Problem) -> list[Instanton]:
    width = problem.sde.dimension + problem.sde.noise_dimension
    size = 8 * problem.steps * (12 * start_count(problem) * width**2 + 2000 * width)
    checks.fits_in_memory(
        "The instanton search", size, "Use a larger dt, or train with base='none'."
    )
    if isinstance(problem, TailProbability):
        found = constrained_optima(problem, start_count(problem))
    else:
        found = global_optima(Objective(problem, problem.final_value))
    if not found:
        raise InstantonError(
            "The instanton search did not converge from any start. If paths blow up, use a "
            "smaller dt; if the functions are not smooth, use rc.train with base='none'."
        )
    return found[:1] + [path for path in found[1:] if path.regular or path.in_family]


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
