"""Laplace's estimate in many dimensions (Schorlepp, Tong, Grafke and Stadler).

An event has P ≈ (2π)^(−1/2) |η|⁻¹ Π(1 − μ)^(−1/2) exp(−½|η|²), and a reward A ≈ Π(1 − μ)^(−1/2)
exp(F − ½|η|²). The leading μ enter one by one, and the rest by their trace.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.matrix_free.crowd import can_be_searched, crowd, thinned
from rarecontrol.instanton.matrix_free.descent import Optima, carried, descend
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.instanton.matrix_free.spectrum import FINE, Spectrum, around
from rarecontrol.instanton.path import FAMILY
from rarecontrol.instanton.search import matrices_serve
from rarecontrol.problems.base import Problem
from rarecontrol.support.memory import memo

_TOLERANCE, _ITERATIONS = 3e-3, 60
# Instantons count within this log of the best. So many are polished to the second distance, in
# standard deviations, and are then one within the third.
_MINOR, _MOST_POLISHED, _SETTLED, _SAME = 7.0, 64, 3e-3, 0.3
# The squares of the μ that are left sum to less than this, so that their trace is good to 0.5%.
_LEFT_OUT = 2e-4
# A μ within this of 1 is a symmetry's.
_FLAT = 0.01


def needs_no_matrix(problem: Problem) -> bool:
    """Whether a problem on a grid has its instantons found by products."""
    return problem.sde.is_large and not problem.stops_early and not matrices_serve(problem)


@dataclass(frozen=True)
class Laplace:
    """One instanton of the chain's limit as ε → 0."""

    function: PathFunction
    optimum: Optima
    spectrum: Spectrum
    ito_gain: float  # what the scheme's Itô correction adds to the log of its mass

    @property
    def states(self) -> Tensor:
        return self.function.states(self.optimum.normals)[:, 0]

    @property
    def log_factor(self) -> float:
        """Of its mass, beside the exponent."""
        if (self.spectrum.values > 1 - _FLAT).any():
            raise InstantonError(f"No second-order expansion exists: {FAMILY}. Use rc.solve.")
        width = math.sqrt(math.tau) * float(self.optimum.normals.norm())
        edge = math.log(width) if self.function.has_edge else 0.0
        return self.ito_gain - 0.5 * self.spectrum.log_determinant - edge


@memo
def distinct_optima(problem: Problem) -> Optima:
    """The best of the problem's `crowd`, without those that had only not yet reached another."""
    if not can_be_searched(problem):
        raise InstantonError(
            "Instantons need derivatives, and differences of a function that autograd cannot "
            "follow cost too much here. Write it in torch, or use rc.solve."
        )
    found = crowd(problem).optima
    found = found.rows(found.exponent > found.exponent[0] - _MINOR)
    if len(found) == 1 or not (rough := found.residual > _SETTLED).any():
        return found
    starts, function = found.rows(rough).rows(slice(_MOST_POLISHED)), PathFunction(problem)
    polished = descend(function, starts.normals, starts.when, _SETTLED, _ITERATIONS)
    return thinned(Optima.joined([found.rows(~rough), polished]).best_first(), _SAME)


@memo
def laplace(problem: Problem, number: int, halvings: int) -> Laplace:
    """For one of the `distinct_optima`, on a grid whose step is halved so often."""
    start = distinct_optima(problem).rows(slice(number, number + 1))
    fine = problem.on_grid(problem.dt / 2**halvings, problem.scheme) if halvings else problem
    function = PathFunction(fine, noisy=False)
    start = (carried(PathFunction(problem), function, start) if halvings else start) or start
    found = descend(function, start.normals.double(), start.when, _TOLERANCE, _ITERATIONS)
    if not len(found) or found.residual > 0.1:
        raise InstantonError(
            "The instanton search did not converge. The problem's functions must be twice "
            "differentiable there; smooth them, or use rc.solve."
        )
    spectrum = around(function, found, FINE, lambda left: left.rest_square < _LEFT_OUT)
    noisy, calm = (each(found.normals).value for each in (PathFunction(fine), function))
    return Laplace(function, found, spectrum, float(found.multiplier * (noisy - calm)))
