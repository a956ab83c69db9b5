"""The global search for instantons."""

import math
from dataclasses import replace

import torch

from rarecontrol.errors import InputError, InstantonError, warn
from rarecontrol.instanton.constrained import constrained_optima, optima_near
from rarecontrol.instanton.newton import ascend
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.path import Instanton, expand
from rarecontrol.instanton.payoffs import with_gain, with_payoff
from rarecontrol.instanton.rounds import Findings, explore
from rarecontrol.instanton.start_step import drives_of, with_start_step, without_start_step
from rarecontrol.instanton.starts import action_unit, start_count
from rarecontrol.problems.arguments import check_ending
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import opaque_functions, searches_see_all
from rarecontrol.problems.schemes import EXPONENTIAL
from rarecontrol.support.capacity import fits_in_memory
from rarecontrol.support.entry import entry_point
from rarecontrol.support.memory import memo_for_every_eps

# Steps × (d + m)² at which a search takes about half a minute.
_AFFORDABLE, _AFFORDABLE_WORK, _LONGEST_WORK = 1e7, 30.0, 200.0
# Second differences take 4d² calls of a function that autograd cannot follow. They serve up
# to these dimensions, by whether it takes a batch.
_MOST_DIFFERENCED = {True: 6, False: 3}
_MOST_DIMENSIONS, _REFINING_ITERATIONS = 256, 20
# A search that nobody asked for has at most this many steps.
_MOST_CHEAP_STEPS = 20_000
# Values within this share of the action's unit are a tie.
_TIE = 1e-6
# An ascent that ends unconverged with a smaller gradient lies in a flat valley.
_FLAT = 1e-3


class UnboundedError(InstantonError):
    """The reward outgrows the cost of the noise, so the expectation is infinite."""


def instantons(problem: Problem) -> list[Instanton]:
    """The distinct local optima that the search finds, best first."""
    found = findings(problem)
    best = found.instantons[0].value if found.instantons else -math.inf
    if found.leads and found.leads[0].value > best + _TIE * action_unit(with_start_step(problem)):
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
    check_ending(problem, "This expansion")
    if not has_instantons(problem):
        raise InputError(
            f"Instanton controls need a fixed horizon, and {type(problem).__name__} stops its "
            "paths early. Use rc.train or rc.subsolution."
        )


def has_instantons(problem: Problem) -> bool:
    return problem.horizon is not None and not problem.stops_early


def findings(problem: Problem, coarser: Problem | None = None) -> Findings:
    """Everything that the search found. It runs once for a grid, and for each ε only where
    the best path depends on it.

    Its leads have a random start as their first step. If a `coarser` grid left no doubt, its
    instantons are only moved to this one.
    """
    require_horizon(problem)
    found = _findings(problem, coarser=coarser)
    if isinstance(found, InstantonError):
        raise found
    return found


@memo_for_every_eps
def _findings(problem: Problem, *, coarser: Problem | None) -> Findings | InstantonError:
    try:
        return (coarser and _refined(problem, findings(coarser))) or _search(problem)
    except InstantonError as error:
        return error


def most_cheap_steps(problem: Problem) -> int:
    return int(min(_MOST_CHEAP_STEPS, _AFFORDABLE / _width(problem) ** 2))


def search_is_cheap(problem: Problem) -> bool:
    """Whether the search applies, and is worth running unasked."""
    if not has_instantons(problem) or not _has_cheap_slopes(problem):
        return False
    return matrices_serve(problem) and problem.steps <= most_cheap_steps(problem)


def matrices_serve(problem: Problem) -> bool:
    """For one who asks. With transforms, each of their columns would cost one."""
    small = problem.sde.dimension <= _MOST_DIMENSIONS and not problem.stepper.has_transforms
    return small and search_work(problem) <= _LONGEST_WORK


def search_work(problem: Problem) -> float:
    """That of its matrices."""
    return _AFFORDABLE_WORK * problem.steps * _width(problem) ** 2 / _AFFORDABLE


def _width(problem: Problem) -> int:
    """Of the matrices that a search works on."""
    law = problem.sde.law
    return problem.sde.dimension + max(problem.drives, 0 if law is None else law.size)


def _has_cheap_slopes(problem: Problem) -> bool:
    if (wall := problem.sde.after_step) is not None and wall.opaque:
        return False  # it is nested in every stage of a step
    kinds = {part.is_batched for part in opaque_functions(problem)}
    return all(problem.sde.dimension <= _MOST_DIFFERENCED[batched] for batched in kinds)


@entry_point
def _search(problem: Problem) -> Findings:
    if not _has_cheap_slopes(problem):
        raise InstantonError(
            "Instantons need second derivatives, and differences of a function that autograd "
            "cannot follow cost too much here. Write it in "
            "torch, or use rc.split or rc.train."
        )
    wide = _width(problem)
    size = 8 * problem.steps * (12 * start_count(problem) * wide**2 + 2000 * wide)
    fits_in_memory(
        "The instanton search", size, "Use a larger dt, or train with base='none'.", problem.device
    )
    chain = with_start_step(problem)
    found = _optima(chain) if chain.constraint is None else _edge_optima(chain)
    paths = without_start_step(chain, found.instantons)
    paths = paths[:1] + [path for path in paths[1:] if path.regular or path.in_family]
    return Findings(paths, found.leads, found.complete and searches_see_all(problem))


@entry_point
def _refined(problem: Problem, coarse: Findings) -> Findings | None:
    old, chain = coarse.instantons, with_start_step(problem)
    if not coarse.complete or coarse.leads or not old or not all(path.regular for path in old):
        return None
    if old[0].objective.problem.scheme in EXPONENTIAL:
        return None  # its drives mean something else at each step size
    rows = problem.indices()[:, 0] * len(old[0].drive) // problem.steps
    drives = drives_of(chain, old, torch.stack([path.drive[rows] for path in old], 1))
    if all(path.multiplier is None for path in old):
        objective = Objective(chain, chain.final_value)
        ascents = ascend(objective, drives, iterations=_REFINING_ITERATIONS)
        paths = [expand(objective, ascent) for ascent in ascents if ascent.converged]
    else:
        paths = [with_gain(chain, path) for path in optima_near(chain, drives)]
    paths = sorted(without_start_step(chain, paths), key=lambda path: -path.value)
    if len(paths) != len(old) or not all(path.regular for path in paths):
        return None
    same = all(abs(a.value - b.value) < problem.eps for a, b in zip(paths, old, strict=True))
    return Findings(paths, [], complete=True) if same else None


def _edge_optima(problem: Problem) -> Findings:
    plain = problem.unconstrained()
    if plain is None:
        return constrained_optima(problem)
    try:
        return with_payoff(plain, constrained_optima(problem))
    except InstantonError:
        return _optima(plain)


def _optima(problem: Problem) -> Findings:
    objective = Objective(problem, problem.final_value)
    ascents, complete = explore(objective, tolerance=1e-10)
    if ascents and ascents[0].unbounded:
        raise UnboundedError(
            "The action has no maximum: the reward outgrows the cost of the noise, so the Riccati "
            "matrix passes a conjugate point and the expectation is infinite. Shorten T, or use "
            "a terminal and running reward that grow more slowly."
        )
    if ascents and not ascents[0].converged and ascents[0].residual < _FLAT:
        warn(
            f"The instanton search stopped in a nearly flat valley, with a gradient of "
            f"{ascents[0].residual:.1e}. Sampling stays unbiased, but Z0 and its slope are "
            "approximate."
        )
        ascents[0] = replace(ascents[0], converged=True)
    paths = [expand(objective, ascent) for ascent in ascents if ascent.converged]
    return Findings(paths, [ascent for ascent in ascents if not ascent.converged], complete)
