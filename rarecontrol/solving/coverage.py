"""Whether a run has visited every route that matters. Its own weights cannot tell."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass

from rarecontrol.controls.base import Control
from rarecontrol.controls.plain import Plain
from rarecontrol.errors import InstantonError, place, summarize
from rarecontrol.instanton.matrix_free.path_function import has_path_function
from rarecontrol.instanton.path import FAMILY
from rarecontrol.instanton.products import product_routes
from rarecontrol.instanton.search import UnboundedError, has_instantons, search_is_cheap
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.weights import Weights
from rarecontrol.solving.explosion import explosion
from rarecontrol.solving.probes import LUCKY_PROBES, Gap, beyond, missed_in_crowd, missed_routes
from rarecontrol.splitting.cross_check import FAILURES, cross_check
from rarecontrol.splitting.subset_check import by_subsets
from rarecontrol.splitting.subsets import level_leads

_LARGEST_LOG_RATIO = 50.0


@dataclass(frozen=True)
class Coverage:
    reasons: tuple[str, ...] = ()
    checked: tuple[str, ...] = ()  # what the run was held against


def check_coverage(
    control: Control, weights: Weights, reach: float | None = None, stderr: float | None = None
) -> Coverage:
    """Object when the mass that the run has missed is more than half its `stderr`.

    It has missed paths whose log-weights are beyond its `reach`, by default the largest it saw.
    Probes around the routes come first, and splitting wherever they cannot settle the matter.
    """
    problem = control.problem
    if not weights.mean:
        return Coverage()
    if problem.time_rate:
        return Coverage()  # its paths are untilted, and the search for wells comes apart
    if reason := explosion(problem):
        return Coverage((reason,))
    if isinstance(control, Plain) and problem.is_probability:
        return Coverage(checked=("nothing else, since untilted paths miss no route",))
    tolerated = 0.5 * max(weights.log_stderr if stderr is None else stderr, 1e-9)
    reach = float(weights.largest[-1]) if reach is None else reach
    probed, settled, whole = Coverage(), False, _needs_whole_paths(control)
    with suppress(InstantonError), warnings.catch_warnings(action="ignore"):
        try:
            gaps, settled = (missed_in_crowd if whole else missed_routes)(control, weights, reach)
        except UnboundedError:
            return Coverage(("The action has no maximum, so the true expectation is infinite.",))
        probed = _weigh_gaps(problem, gaps, weights, tolerated) if gaps else probed
    if probed.reasons or settled:
        return probed
    split = _check_by_splitting(control, weights, reach, tolerated, whole)
    return Coverage(split.reasons, probed.checked + split.checked)


def _needs_whole_paths(control: Control) -> bool:
    """Whether the checks must work on a path's whole noise, with no matrix or learned score."""
    problem = control.problem
    if control.whole_normals or not (problem.sde.is_large and has_path_function(problem)):
        return bool(control.whole_normals)
    # An event may owe its mass to many directions at once, which instantons alone do not show.
    return problem.splits or (not search_is_cheap(problem) and product_routes(problem) is None)


def _weigh_gaps(problem: Problem, gaps: list[Gap], weights: Weights, tolerated: float) -> Coverage:
    routes = sum(gap.routes for gap in gaps)
    count = f"{routes:,} route{'s' * (routes != 1)}"
    checked = (f"{count} found by forcings and by plain paths under strong noise",)
    ratio = sum(math.exp(min(gap.log_mass - weights.log_mean, _LARGEST_LOG_RATIO)) for gap in gaps)
    if ratio <= tolerated:
        return Coverage(checked=checked)
    worst = max(gaps, key=lambda gap: gap.log_mass)
    if worst.is_thin:
        reason = (
            f"A part of the set near {place(worst.end)} is so thin that no path has found it, and "
            "it may hold more than the rest. Pose that part alone, or widen it."
        )
        return Coverage((reason,), checked)
    if worst.in_family:
        reason = f"The control covers only part of what matters: {FAMILY}. Use rc.train."
        return Coverage((reason,), checked)
    expands = has_instantons(problem) or problem.is_probability
    remedy = "rc.mixture or rc.train" if expands else "rc.train"
    remedy = "rc.solve" if problem.sde.is_large else remedy
    reason = (
        f"The run misses about {100 * ratio / (1 + ratio):.3g}% of the value, along an "
        f"instanton that ends at {place(worst.end)}. Use {remedy}."
    )
    return Coverage((reason,), checked)


def _check_by_splitting(
    control: Control, weights: Weights, reach: float, tolerated: float, whole: bool
) -> Coverage:
    unchecked = "No check for a missed route could run, so the error bar is unconfirmed"
    method = "subset simulation" if whole else "splitting"
    try:
        check = (
            by_subsets(control, not level_leads(control.problem)) if whole else cross_check(control)
        )
    except FAILURES as error:
        remedy = "Define the problem's functions for every state."
        return Coverage((f"{unchecked}: {method} failed ({summarize(error)}). {remedy}",))
    # The cross-check shares out the mean of |w|.
    unseen = check.by_family(check.share * beyond(reach, check.log_weight))
    unseen = unseen * (weights.magnitude / abs(weights.mean))
    checked = (f"{method} ({check.effective_families:.0f} effective families)",)
    if float(unseen.sort().values[:-LUCKY_PROBES].sum()) > tolerated:
        remedy = "rc.solve" if control.problem.splits else "rc.train"
        reason = (
            f"The run misses about {100 * float(unseen.sum()):.2g}% of the value, on paths that "
            f"{method} finds and the control does not take. Use {remedy}."
        )
        return Coverage((reason,), checked)
    if not check.convincing:
        remedy = "Compare it with another method."
        return Coverage((f"{unchecked}: {method} found too few paths. {remedy}",))
    return Coverage(checked=checked)
