"""The field's measure of a control: its L² distance from the optimal one, where that is known."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.analysis.exact.exact import exact, optimal
from rarecontrol.analysis.exact.kernel import TooHardError
from rarecontrol.controls.base import Control
from rarecontrol.controls.product import Product
from rarecontrol.errors import RareControlError
from rarecontrol.problems.base import Problem
from rarecontrol.problems.derived.factors import factors
from rarecontrol.sampling.batch import Batch, record
from rarecontrol.sampling.noise import Noise
from rarecontrol.support.linear import dot

# Optimal paths: at most so many, with so many numbers in all, of at most so many steps.
_PATHS, _FEWEST_PATHS, _NUMBERS, _STEPS = 1024, 32, 2**19, 20_000


@dataclass(frozen=True)
class Optimum:
    """log A, and paths of the optimal law with their probabilities and the optimal shifts u*."""

    log_value: float
    paths: Batch
    shares: Tensor
    shifts: Tensor

    @torch.no_grad()
    def control_error(self, control: Control) -> float:
        """E ∫|u − u*|² dt / T along optimal paths. If they stop, T is their mean duration."""
        gap = self.paths.shifts(control.on(self.paths.problem)) - self.shifts
        lengths = self.paths.running * self.paths.step().length
        return float(
            (dot(gap, gap) * lengths).sum(0) @ self.shares / (lengths.to(gap).sum(0) @ self.shares)
        )


@torch.no_grad()
def find_optimum(problem: Problem, seconds: float) -> Optimum | None:
    """It is known for linear-quadratic problems, on a grid, and for products of such.

    None for any other, or if a grid would cost more than these `seconds` of counted work.
    """
    if problem.time_rate or problem.signed:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            control, log_value = _optimal(problem, seconds)
            limited = problem.with_step_limit(_STEPS)
            count = _NUMBERS // (limited.steps * problem.sde.dimension)
            count = min(max(count, _FEWEST_PATHS * (1 + 3 * problem.stops_early)), _PATHS)
            paths = record(control.on(limited), count, Noise(limited, seed=0))
    except RareControlError:
        return None
    # Gaussian steps only come close to the optimal law. Their weights make up the rest.
    paid = limited.final_value(paths.states[-1]) / problem.eps
    log_weights = paths.log_ratio.sum(0) + torch.where(paths.ending == 2, -torch.inf, paid)
    shares = log_weights.softmax(0) if problem.sde.law is None else paid * 0 + 1 / count
    return Optimum(log_value, paths, shares, paths.shifts(control.on(limited)))


def _optimal(problem: Problem, seconds: float) -> tuple[Control, float]:
    try:
        return optimal(problem, seconds=seconds), exact(problem, seconds=seconds).log_value
    except TooHardError:
        found = factors(problem)
        if found is None:
            raise
    kinds, each = found.problems, seconds / max(1, len(found.problems))
    parts = [optimal(own, seconds=each) for own in kinds]
    values = [exact(own, seconds=each).log_value for own in kinds]
    return Product(found, parts), found.log_value(values)
