"""Fitted orders in ε, of a control's residual and of its variance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from rarecontrol.analysis.sva import sva
from rarecontrol.controls.base import Control
from rarecontrol.errors import InputError
from rarecontrol.problems.arguments import check_problem
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.grid import bind
from rarecontrol.solving.estimate import estimate
from rarecontrol.support import checks


@dataclass(frozen=True)
class Orders:
    """Over the noise strengths `eps`: the root mean square `residual` ∝ ε^residual_order of the
    unscaled Q, and the sampled `R` = ε log ρ ∝ ε^R_order. `R_order` is NaN unless at least two
    estimates were reliable; only those are fitted."""

    eps: tuple[float, ...]
    residual: tuple[float, ...]
    R: tuple[float, ...]
    residual_order: float
    R_order: float


def fitted_order(eps: Sequence[float], values: Sequence[float | None]) -> float:
    """The slope on log–log axes, over the values that are positive and finite."""
    points = [
        (e, v) for e, v in zip(eps, values, strict=True) if v is not None and 0 < v < math.inf
    ]
    if len({e for e, _ in points}) < 2:
        return math.nan
    return float(np.polyfit(*np.log(points).T, deg=1)[0])  # type: ignore[call-overload]


def orders(
    problem: Problem,
    control: Control | Callable[..., Tensor] | None,
    eps: Sequence[float],
    paths: int = 10_000,
    seed: int = 0,
) -> Orders:
    """Run the SVA evaluator and the sampler with one control over a sweep of ε."""
    levels = tuple(checks.positive("eps", level) for level in eps)
    if len(set(levels)) < 2:
        raise InputError(f"An order needs at least two values of eps; received {list(eps)}.")
    check_problem(problem)
    # One chain serves every ε, or the orders would mix with those in dt.
    bound = bind(problem.with_eps(min(levels)), control)
    problem = bound.problem.with_dt(bound.problem.dt)
    residuals = tuple(sva(problem.with_eps(e), bound, 0, paths, seed).rms for e in levels)
    results = [estimate(problem.with_eps(e), bound, paths, seed) for e in levels]
    trusted = [result.R if result.reliable else None for result in results]
    return Orders(
        eps=levels,
        residual=residuals,
        R=tuple(result.R for result in results),
        residual_order=fitted_order(levels, residuals),
        R_order=fitted_order(levels, trusted),
    )
