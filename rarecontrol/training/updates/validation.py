"""Scores a control on paths of its own, fits its time-only part, and picks the best so far."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.controls.neural import Neural
from rarecontrol.errors import BlowUpError
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.cloning import settled_weights
from rarecontrol.sampling.loop import readings_of
from rarecontrol.sampling.noise import Noise, chunk_size
from rarecontrol.sampling.sampler import checked_outcome
from rarecontrol.sampling.step import Transition
from rarecontrol.sampling.weights import Weights
from rarecontrol.support import seeds
from rarecontrol.training.paths.kernels import Kernels
from rarecontrol.training.settings import Settings

VALIDATION_PATHS = 512
# A growth rate's weights are those of so many paths in a row.
_SETTLED_PATHS = 4
# With a larger share of its paths cut off, a control's figures say nothing.
_MOST_CUT_OFF = 0.05


def validate(
    control: Control, problem: Problem, seed: int, kernels: Kernels | None = None
) -> Weights:
    """The weights of fresh paths; empty if any blew up. A neural control's c(t) is refitted."""
    if problem.is_rate:
        with suppress(BlowUpError):
            return settled_weights(control.on(problem), seed, _SETTLED_PATHS)
        return Weights()
    problem = problem.with_step_limit(2 * problem.steps)
    bound = control.on(problem)
    paths = min(VALIDATION_PATHS, chunk_size(problem) // 2)
    fitted = isinstance(bound, Neural) and bound.on_grid

    def read(move: Transition) -> list[Tensor]:
        if not fitted:
            return []
        assert move.proposal.value is not None
        return [move.before[1] + move.proposal.value / move.step.eps]

    kernel = (kernels or Kernels()).of("validation", bound, read)
    state, levels = readings_of(kernel, paths, Noise(problem, seed))
    try:
        outcome = checked_outcome(problem, state)
    except BlowUpError:
        return Weights()
    weights = Weights.of(outcome._replace(sign=None) if problem.signed else outcome)
    if isinstance(bound, Neural) and fitted and weights.hits:
        # c makes the mean of (weight so far) · exp(g/ε) equal to the estimate at every step.
        gaps = outcome.log_size.logsumexp(0) - levels[0].logsumexp(1)
        bound.offsets[:, bound.eps.index(problem.eps)] += problem.eps * gaps
    return weights


def validate_all(
    control: Control,
    problem: Problem,
    settings: Settings,
    kernels: Kernels | None = None,
    lowest: bool = False,
) -> list[Weights]:
    """At each ε trained for, or at the `lowest` alone, always on the same noise."""
    seed, levels = seeds.derive(settings.seed, "validation"), settings.eps[: 1 if lowest else None]
    return [validate(control, problem.with_eps(eps), seed, kernels) for eps in levels]


def figures(weights: Weights, is_unbiased: bool = True) -> list[float]:
    """log ρ, log A and its error, as plain data for a checkpoint."""
    if weights.mean <= 0 or weights.cut_off > _MOST_CUT_OFF * weights.count:
        return [math.inf, -math.inf, 0.0]
    stderr = weights.rel_error / math.sqrt(weights.count) if is_unbiased else math.inf
    return [weights.log_rho, weights.log_mean, stderr]


def best_candidate(candidates: list[dict[str, Any]]) -> dict[str, Any]:
    """The lowest log ρ over all ε, where a value that others exceed counts as missed mass.

    A control that has lost a mode shows little variance, and gives itself away only by its low
    estimate. Close calls go to the later control, whose hidden variance has been trained away.
    """
    log_rho, log_value, stderr = (
        torch.tensor([c["figures"] for c in candidates]).double().unbind(-1)
    )
    proven = (log_value + (1 - 3 * stderr).clamp(min=0.01).log()).amax(0)
    shortfall = (proven - log_value - 3 * stderr).nan_to_num(0.0, 1e6).clamp(min=0)
    score = (log_rho.clamp(max=1e6) + 10 * shortfall + 1e-20).log().mean(1)
    return candidates[int((score - 0.05 * torch.arange(len(score))).argmin())]
