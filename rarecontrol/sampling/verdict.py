"""Turns weights into a result, and decides whether its error bar can be trusted.

The thresholds are checked by experiments/calibration.py.
"""

import math

from rarecontrol.controls.base import Control
from rarecontrol.problems.exits import RiskSensitive
from rarecontrol.sampling.coverage import check_coverage
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.weights import Weights

LEAST_EFFECTIVE_PATHS = 100
LARGEST_PARETO_SHAPE = 0.7
# The skewness of the mean itself. The normal interval's error is about a tenth of its square.
LARGEST_SKEWNESS = 0.5
# Rounding in the sum of log-ratios bounds the accuracy, even where the variance is zero.
_ROUNDING = 1e-13


def doubts(weights: Weights) -> list[str]:
    """What the weights alone hold against their own error bar."""
    reasons = []
    if weights.cut_off:
        reasons.append(
            f"{weights.cut_off:,} of {weights.count:,} paths were cut off by the step limit, so "
            "the estimate is too low. Raise max_steps, or use a control that shortens paths."
        )
    if weights.hits == 0:
        return [*reasons, "No path hit the event, so its size is unknown. Use a control."]
    if weights.mean <= 0:
        return [*reasons, "The sample mean is not positive. Draw more paths."]
    if weights.effective_paths < LEAST_EFFECTIVE_PATHS:
        reasons.append(
            f"Few paths carry the weight: the effective sample size is "
            f"{weights.effective_paths:.1f} of {weights.count:,}. Use a better control, or more "
            "paths."
        )
    if weights.rel_error < 1e-8:
        return reasons
    skewness = abs(weights.skewness) / math.sqrt(weights.count)
    # The shape ignores size: a long tail on nearly equal weights harms nothing until it
    # starts to skew the mean.
    if weights.pareto_shape > LARGEST_PARETO_SHAPE and skewness > 0.1:
        reasons.append(
            f"The weights have a heavy tail (Pareto shape {weights.pareto_shape:.2f}, above "
            f"{LARGEST_PARETO_SHAPE}), so larger ones are still unseen. Use a better control."
        )
    elif skewness > LARGEST_SKEWNESS:
        reasons.append(
            "A handful of paths decides the error bar, so it is itself uncertain. Use a better "
            "control, or more paths."
        )
    return reasons


def judge(control: Control, weights: Weights, seconds: float) -> Result:
    problem = control.problem
    coverage = check_coverage(control, weights)
    reasons = (*doubts(weights), *coverage.reasons)
    log_value = weights.log_mean
    stderr = weights.rel_error / math.sqrt(weights.count)
    length = weights.total_length / weights.count if problem.stops_early else problem.horizon
    return Result(
        log_value=log_value,
        log_stderr=max(stderr, _ROUNDING * (10 + abs(log_value))),
        rel_error=weights.rel_error,
        reliable=not reasons,
        reasons=reasons,
        notes=coverage.notes,
        eps=problem.eps,
        paths=weights.count,
        effective_paths=weights.effective_paths,
        pareto_shape=weights.pareto_shape,
        log_rho_stderr=weights.log_rho_stderr,
        mean_path_length=length or 0.0,
        cut_off=weights.cut_off,
        seconds=seconds,
        certainty_equivalent=-log_value / problem.alpha if isinstance(problem, RiskSensitive) else None,
    )
