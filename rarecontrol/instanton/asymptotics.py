"""The estimate that needs no sampling."""

import math
from dataclasses import dataclass

import torch

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.exits.exit_times import as_exit
from rarecontrol.instanton.exits.flux import total_flux
from rarecontrol.instanton.grid import with_horizon_grid
from rarecontrol.instanton.matrix_free.descent import carried
from rarecontrol.instanton.matrix_free.laplace import distinct_optima, laplace, needs_no_matrix
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.instanton.orbits.survey import survey
from rarecontrol.instanton.search import instantons
from rarecontrol.problems.base import Problem
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.support.entry import entry_point
from rarecontrol.support.logs import exp_or_inf

# Exponents within the first are one. So many get a determinant.
_SAME, _MOST_EXPANDED = 0.01, 6
_FEWEST_STEPS, _MANY_STEPS, _MOST_SHOWN = 24, 128, 32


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
        dt, scheme: the chain that these belong to.
        spectrum: in many dimensions, the leading eigenvalues μ behind the best one's prefactor.
            `paths` and `shares` then hold the best 32 instantons.
    """

    log_value: float
    Z0: float
    slope: float
    prefactor: float
    paths: torch.Tensor
    shares: tuple[float, ...]
    dt: float
    scheme: str
    spectrum: tuple[float, ...] = ()

    @property
    def action(self) -> float:
        return -self.Z0


@entry_point
def asymptotics(problem: Problem) -> Asymptotics:
    """Estimate a quantity from its instantons, without sampling.

    An exit probability or a committor is summed over exit times too, for the SDE whatever its dt.
    `paths` then end at the likeliest time, and `prefactor` and `slope` hold the whole sum.
    A growth rate's λ ≈ Z0 + ε·slope is the SDE's too, and `paths` holds its best orbit.
    """
    if isinstance(problem, GrowthRate):
        return _of_growth(problem)
    if (stopped := as_exit(problem)) is not None:
        return _of_exits(stopped)
    problem = with_horizon_grid(problem)
    if needs_no_matrix(problem):
        return _without_matrices(problem)
    best, *others = instantons(problem)
    paths = [best, *(path for path in others if path.regular)]
    # A little further along each, since a payoff may vanish where its instanton ends.
    ends = torch.stack([path.states[-1].lerp(path.states[-2], -0.01) for path in paths])
    signs = problem.outcome(problem.start_at(ends)).sign
    if signs is not None and (signs < 0).any():
        raise InstantonError("The payoff is negative near an instanton. Use rc.solve.")
    masses = torch.tensor([path.log_mass(problem.eps) for path in paths], dtype=torch.float64)
    return Asymptotics(
        log_value=float(masses.logsumexp(0)),
        Z0=best.value,
        slope=best.slope,
        prefactor=best.prefactor,
        paths=torch.stack([problem.positions(path.states) for path in paths]),
        shares=tuple(masses.softmax(0).tolist()),
        dt=problem.dt,
        scheme=str(problem.scheme),
    )


def _of_growth(problem: GrowthRate) -> Asymptotics:
    found = survey(problem)
    best, rate = found.best, found.estimate(found.best) / problem.eps
    prefactor, paths = exp_or_inf(best.slope), best.states[None]
    return Asymptotics(rate, best.value, best.slope, prefactor, paths, (1.0,), 0.0, "none")


def _without_matrices(problem: Problem) -> Asymptotics:
    """Instantons with one exponent, as those of a symmetry have, share one determinant. The SDE's
    are expanded on a finer grid than they were found on."""
    halvings, eps = 0, problem.eps
    if problem.continuous and not problem.is_uneven:
        halvings = math.ceil(math.log2(_FEWEST_STEPS / problem.steps))
        halvings = max(halvings, int(problem.steps < _MANY_STEPS))
    exponents, best = distinct_optima(problem).exponent, laplace(problem, 0, halvings)
    masses, expanded = torch.empty_like(exponents), 0
    for number, exponent in enumerate(exponents.tolist()):
        is_new = number == 0 or exponent < exponents[number - 1] - _SAME
        if is_new and expanded < _MOST_EXPANDED:
            found, expanded = laplace(problem, number, halvings), expanded + 1
            gain = float(found.optimum.exponent) + found.log_factor - exponent
        masses[number] = exponent + gain
    grid, function = best.function.problem, PathFunction(problem)
    shown = distinct_optima(problem).rows(slice(_MOST_SHOWN))
    shown = carried(function, best.function, shown) or shown
    paths = [best.states, *best.function.states(shown.normals).unbind(1)[1:]]
    slope = best.ito_gain - 0.5 * best.spectrum.log_determinant
    edge = 0.5 * math.log(eps / math.tau) if function.has_edge else 0.0
    return Asymptotics(
        log_value=float(masses.logsumexp(0)),
        Z0=eps * float(best.optimum.exponent),
        slope=slope,
        prefactor=math.exp(best.log_factor - edge),
        paths=torch.stack(list(map(grid.positions, paths))),
        shares=tuple(masses.softmax(0)[:_MOST_SHOWN].tolist()),
        dt=grid.dt,
        scheme=str(grid.scheme),
        spectrum=tuple(best.spectrum.values.tolist()),
    )


def _of_exits(problem: StoppedProblem) -> Asymptotics:
    if problem.sde.starts_at_random:
        raise InstantonError("The sum over exit times needs a fixed start. Use rc.solve.")
    (log_value, timed), eps = total_flux(problem), problem.eps
    grid, slope = timed.grid, log_value - timed.value / eps
    masses = torch.tensor([path.log_mass(eps) for path in timed.paths], dtype=torch.float64)
    return Asymptotics(
        log_value=log_value,
        Z0=timed.value,
        slope=slope,
        prefactor=math.exp(slope) / math.sqrt(eps / math.tau),
        paths=torch.stack([grid.positions(path.states) for path in timed.paths]),
        shares=tuple(masses.softmax(0).tolist()),
        dt=grid.dt,
        scheme=str(grid.scheme),
    )
