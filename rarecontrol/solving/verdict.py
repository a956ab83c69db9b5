"""Turns weights into a result, and decides whether its error bar can be trusted.

The thresholds are checked by experiments/calibration.py.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from rarecontrol.analysis.adversary import adversary_is_cheap, predict
from rarecontrol.controls.base import Control
from rarecontrol.controls.blend import Blend
from rarecontrol.errors import InstantonError
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.stability import Points, instability
from rarecontrol.sampling.kernel import Way
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.weights import CANCELLED, Weights
from rarecontrol.sampling.work import mean_length
from rarecontrol.solving.coverage import Coverage
from rarecontrol.support import audit, budget
from rarecontrol.support.logs import SAFE_LOG
from rarecontrol.support.memory import memo

LEAST_EFFECTIVE_PATHS = 100
# So many outliers more count as one standard error, since a run can miss several by chance.
UNSEEN_OUTLIERS = 3.0
# The skewness of the mean itself. Beyond this the normal interval is poor whatever the tail.
_LARGEST_SKEWNESS = 0.5
# A tail counts as heavy when its Pareto shape and the mean's skewness both pass these limits.
# The shape alone ignores size: a long tail on nearly equal weights harms nothing. The variance is
# infinite from a shape of 0.5, and runs that fall short see a lower shape than the true one.
_HEAVY = 0.35, 0.1
# Stricter limits hold once the adversary finds variance that the run has not seen.
_HEAVY_IF_HIDDEN = 0.3, 0.05
# Splitting's families are bounded by the branching, so they are allowed more.
_HEAVY_FAMILIES = 0.5, 0.13
# Beyond this relative error, a mean of both signs has no log to extrapolate.
_CANCELS = 0.15
# Rounding in the sum of log-ratios bounds the accuracy, even where the variance is zero.
_ROUNDING = 1e-13
# Below this relative error, weights differ by rounding alone and have no tail to judge.
NO_VARIANCE = 1e-8
# Runs disagree beyond this many standard errors, or where one is 1/_MARKOV times the other.
_SIGMAS, _MARKOV = 3.0, 1e-3
# Chains on two grids of our own choosing may differ by this much in log A.
_STEP_SLACK = 0.15
_UNCHECKED = "The time budget ended before the search for missed routes. Raise seconds."


def doubts(control: Control, weights: Weights) -> list[str]:
    """What the weights hold against their own error bar."""
    reasons = []
    if weights.cut_off:
        reasons.append(
            f"The estimate is too low: {weights.cut_off:,} of {weights.count:,} paths were cut off "
            f"by {control.problem.about_the_step_limit}."
        )
    if weights.hits == 0:
        return [*reasons, "No path hit the event, so its size is unknown. Use a control."]
    if not weights.mean or (weights.mean < 0 and not control.problem.signed):
        return [*reasons, "The sample mean is not positive. Draw more paths."]
    if weights.effective_paths < LEAST_EFFECTIVE_PATHS:
        reasons.append(
            f"Few paths carry the weight: the effective sample size is "
            f"{weights.effective_paths:.1f} of {weights.count:,}. Use a better control, or more "
            "paths."
        )
    if weights.rel_error < NO_VARIANCE or _has_known_tail(control.problem, weights):
        return reasons
    shape, skewness = weights.pareto_shape, abs(weights.skewness) / math.sqrt(weights.count)
    heavy, suspect = (shape > most and skewness > skew for most, skew in (_HEAVY, _HEAVY_IF_HIDDEN))
    hidden = suspect and not heavy and not reasons and _hides_variance(control, weights)
    if heavy or hidden:
        cause = ", and the adversary finds far more variance than the run saw" * hidden
        reasons.append(
            f"The weights have a heavy tail (Pareto shape {shape:.2f}){cause}. Larger weights are "
            "still unseen, so the error bar is too small. Use a better control, such as rc.train's."
        )
    elif skewness > _LARGEST_SKEWNESS:
        reasons.append(
            "A handful of paths decides the error bar, so it is itself uncertain. Use a better "
            "control, or more paths."
        )
    return reasons


def _has_known_tail(problem: Problem, weights: Weights) -> bool:
    """A stay in a well is exponential, and the error bar allows for a few that were not drawn."""
    longest = problem.outlier * (math.log(weights.count) + _SIGMAS)
    return problem.outlier > 0 and weights.largest[-1] < math.log(longest)


def family_doubts(problem: Problem, ancestors: Weights) -> list[str]:
    """The same for splitting, from what each starting particle's descendants earned."""
    remedy = "Use more paths, or a better score."
    if ancestors.cut_off:
        limit = problem.about_the_step_limit
        return [f"The estimate is too low: particles were cut off by {limit}."]
    if ancestors.hits == 0:
        return [f"No particle reached the event, so its size is unknown. {remedy}"]
    if ancestors.effective_paths < LEAST_EFFECTIVE_PATHS:
        return [
            f"The estimate descends from about {ancestors.effective_paths:.0f} of "
            f"{ancestors.count:,} starting particles, too few to judge its error. {remedy}"
        ]
    skewness = abs(ancestors.skewness) / math.sqrt(ancestors.count)
    shape, skew = _HEAVY_FAMILIES
    if skewness > _LARGEST_SKEWNESS or (ancestors.pareto_shape > shape and skewness > skew):
        return [
            "A few families are far larger than the rest, as when the score underrates a route. "
            f"Larger ones are still unseen, so the error bar is too small. {remedy}"
        ]
    return []


def _hides_variance(control: Control, weights: Weights) -> bool:
    # The adversary knows one step at a time, and so not a blend, whose weights are bounded.
    if isinstance(control, Blend) or not adversary_is_cheap(control):
        return False
    # A suspect run that there was no time to clear stays suspect.
    with budget.finishing() as stage:
        predicted = _predicted_log_rho(control)
    return stage.cut or (predicted is not None and predicted > weights.log_rho + 1)


@memo
def _predicted_log_rho(control: Control) -> float | None:
    with suppress(InstantonError), warnings.catch_warnings(action="ignore"):
        return predict(control, starts=8, iterations=15).log_rho
    return None


def judge(control: Control, weights: Weights, visited: Points, way: Way, seconds: float) -> Result:
    """A result for the chain, by its own weights and by some states that it `visited`."""
    problem = control.problem
    with budget.untimed():
        unstable = instability(problem, visited, mean_length(problem, weights) / problem.dt)
    # An unstable chain says nothing of the SDE, whatever its weights.
    reasons = (unstable,) if unstable else tuple(doubts(control, weights))
    return report(problem, weights, seconds, reasons, (), not unstable, way)


def cross_checked(result: Result, search: Callable[[], Coverage]) -> Result:
    """With what a search for the paths that were not drawn holds against it."""
    if not result.stable:
        return result
    with budget.finishing("looking for missed routes") as stage:
        coverage = search()
    if stage.cut:
        coverage = Coverage((_UNCHECKED,))
    reasons, checked = (*result.reasons, *coverage.reasons), (*result.checked, *coverage.checked)
    return replace(result, reliable=not reasons, reasons=reasons, checked=checked)


def against_evidence(result: Result, runs: Sequence[Result]) -> Result:
    """Hold a result against other runs, trusted or not. One can fall far short of the value by
    missing mass, but it cannot lie far above."""
    if not result.reliable or not runs:
        return result
    checked = (*result.checked, f"{len(runs)} earlier run{'s' * (len(runs) > 1)}")
    for run in runs:
        # The least that the run vouches for, by its own error bar or by Markov's inequality.
        share = max(1 - _SIGMAS * run.rel_error / math.sqrt(run.paths), _MARKOV)
        slack = _SIGMAS * result.log_stderr + _STEP_SLACK * (run.dt != result.dt)
        if run.stable and run.log_value + math.log(share) > result.log_value + slack:
            gap = math.exp(min(run.log_value - result.log_value, SAFE_LOG))
            reason = f"A run with {run.method} found {gap:.3g} times this value, so mass is missed."
            return replace(result, reliable=False, reasons=(reason,), checked=checked)
    return replace(result, checked=checked)


def no_answer(problem: Problem) -> Result:
    """For a budget that ended before any path did."""
    return Result(
        log_value=-math.inf,
        log_stderr=math.inf,
        rel_error=math.inf,
        reliable=False,
        reasons=("The time budget ended before there was any estimate. Raise seconds.",),
        notes=(),
        eps=problem.eps,
        paths=0,
        effective_paths=0.0,
        pareto_shape=math.nan,
        log_rho_stderr=math.inf,
        mean_path_length=math.nan,
        cut_off=0,
        seconds=0.0,
        cut_short=True,
    )


def tolerance_for(problem: Problem, result: Result, rtol: float) -> float:
    """On `log_stderr`. Where signs cancel it is as much wider as `rel_error` is held down."""
    if not problem.signed or not 0.9 / CANCELLED < result.rel_error < math.inf:
        return rtol
    return rtol * max(1.0, result.log_stderr * math.sqrt(result.paths) / result.rel_error)


def _about_cancelling(weights: Weights) -> str:
    share = weights.log_stderr * abs(weights.mean) / weights.magnitude
    return (
        "The payoff's two signs cancel, so A can hardly be told from 0. Its standard error is "
        f"{100 * share:.2g}% of the mean of |payoff|; see `interval()`."
    )


def report(
    problem: Problem,
    weights: Weights,
    seconds: float,
    reasons: tuple[str, ...],
    checked: tuple[str, ...],
    stable: bool,
    way: Way,
) -> Result:
    """The figures of a chain's result, under a verdict that has been reached."""
    with budget.untimed():
        log_value, length = weights.log_mean, mean_length(problem, weights)
    unseen = UNSEEN_OUTLIERS * problem.outlier_share(weights.count, log_value)
    stderr = math.hypot(weights.log_stderr, unseen)
    if weights.hits == weights.count and problem.splits:
        # No path missed, but one in about this many could.
        stderr = max(stderr, 1.5 / weights.count)
    if weights.cut_off:
        stderr = math.inf  # nothing bounds what those paths would have added
    cancels = problem.signed and weights.magnitude > abs(weights.mean) and stderr > _CANCELS
    return Result(
        log_value=log_value,
        log_stderr=max(stderr, _ROUNDING * (10 + abs(log_value))),
        rel_error=weights.rel_error,
        reliable=not reasons,
        reasons=reasons,
        notes=(_about_cancelling(weights),) if cancels and not reasons else (),
        checked=checked,
        eps=problem.eps,
        paths=weights.count,
        effective_paths=weights.effective_paths,
        pareto_shape=weights.pareto_shape,
        log_rho_stderr=weights.log_rho_stderr,
        mean_path_length=length,
        cut_off=weights.cut_off,
        seconds=seconds,
        certainty_equivalent=problem.certainty_equivalent(log_value),
        dt=problem.dt,
        scheme=problem.scheme,
        continuous=problem.continuous and not cancels,
        sign=weights.sign,
        cancels=cancels,
        stable=stable,
        ran_in=way.name,
        obstacle=way.obstacle,
        dropped=audit.dropped(),
    )
