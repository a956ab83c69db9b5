"""A mean time by its wells if any is deep, and else by whole paths."""

import math
from collections.abc import Callable
from dataclasses import replace

from rarecontrol.errors import place
from rarecontrol.instanton.free_time.kramers import eyring_kramers
from rarecontrol.problems.base import Problem
from rarecontrol.problems.derived.burn_in import with_burn_in
from rarecontrol.problems.findings.structure import is_autonomous
from rarecontrol.problems.findings.wells import APART, Well
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.solving.long_time.basin_search import BasinSearch, search_basins
from rarecontrol.solving.long_time.ensemble_pilot import ensemble_pilot, is_stiff
from rarecontrol.solving.long_time.exit_rate import by_exit_rate, has_an_orbit
from rarecontrol.solving.long_time.funnels import with_funnels
from rarecontrol.solving.long_time.network import ENTRY, Network
from rarecontrol.solving.long_time.other_wells import other_wells
from rarecontrol.solving.long_time.settling import SearchError
from rarecontrol.solving.long_time.transition_counts import (
    TransitionCounts,
    borders,
    count_transitions,
)
from rarecontrol.solving.verdict import no_answer
from rarecontrol.support import budget
from rarecontrol.support.logs import exp_or_inf

# A well is deep if its memory is at most half of the tolerance, within these limits in
# relaxation times. Below the first it is no state, and above the second whole paths are too long.
_SHALLOWEST, _DEEPEST = 50.0, 500.0
_SEARCH_SHARE = 0.75
_UNSEARCHED = "The time budget ended the search for wells, which may hold paths. Raise seconds."
_SHUT = "No way out of a deep well was found. Check that the noise can carry paths to the target."


def mean_time(
    problem: StoppedProblem,
    rtol: float,
    seed: int,
    by_paths: Callable[[Problem, float, int], Result],
) -> Result:
    """`by_paths` solves a problem by whole paths. It takes the same arguments."""
    if not is_autonomous(problem):
        return by_paths(problem, rtol, seed)

    def solver(part: Problem, tolerance: float) -> Result:
        return by_paths(part.with_outlier(part.time_rate * shallow_stay), tolerance, seed)

    whole, problem = problem, _without_burn_in(problem)
    if (result := _in_many_dimensions(problem, rtol, seed)) is not None:
        return result
    with budget.stage("searching for wells", _SEARCH_SHARE) as search:
        found = search_basins(problem)
        counted = count_transitions(
            problem, found, min(max(2 * ENTRY / rtol, _SHALLOWEST), _DEEPEST), seed
        )
        paced = with_funnels(problem, found.wells, found.slowest)
        whole = whole.paced(paced.near_wells)
        network, doubts = _network(paced, found, counted, seed)
        shallow_stay = counted.shallow_stay
    if search.cut:
        found, network, doubts, shallow_stay = BasinSearch(), None, [_UNSEARCHED], 0.0
    if network is not None:
        network.measure(rtol, solver)
    result = None if network is None else network.result(rtol)
    if network is None or result is None:
        result = solver(whole, rtol)
        if whole.near_wells is not None:
            result = replace(result, mean_path_length=result.value)  # and not the chain's own clock
        doubts += [_SHUT] * (network is not None and not budget.is_over())
    else:
        # The law describes a start in a well.
        wells = [stay.well for stay in network.stays if found.first is not None]
        result = _with_context(problem, result, wells, rtol)
    return _with_basins(result, found, doubts)


def _in_many_dimensions(problem: StoppedProblem, rtol: float, seed: int) -> Result | None:
    """None where wells are better told by their coordinates, or whole paths are short and cheap."""
    if not (problem.sde.is_large or has_an_orbit(problem)) or problem.sde.after_step is not None:
        return None
    with budget.stage("a pilot of the ensemble", _SEARCH_SHARE) as stage:
        if (pilot := ensemble_pilot(problem)) is None:
            return None
        has_no_other_way = is_stiff(pilot.grid) or has_an_orbit(problem)
        if not has_no_other_way and (not pilot.is_rare or other_wells(problem)[0].reasons):
            return None
    if stage.cut or pilot is None:
        return no_answer(problem)
    return by_exit_rate(problem, pilot, rtol, seed) or no_answer(problem)


def against_wells(problem: StoppedProblem, result: Result, seed: int) -> Result:
    """Hold a mean time by whole paths against the wells that none of them may have entered."""
    if not result.reliable or not is_autonomous(problem):
        return result
    problem = _without_burn_in(problem)
    found = search_basins(problem)
    counted, doubts = count_transitions(problem, found, _DEEPEST, seed), list(found.doubts)
    first = None if found.first is None else found.first.sample
    others = [stay.residence for stay in counted.stays if stay.well.sample is not first]
    stay = max([counted.shallow_stay, *others])
    if problem.with_outlier(stay).outlier_share(result.paths, result.log_value) > result.log_stderr:
        length = f"about {stay:.3g}" if stay < math.inf else "longer than could be watched"
        doubts.append(
            f"A well that paths seldom enter holds them for {length}, so one path more could move "
            "the mean by more than its error bar. Use rc.solve."
        )
    return _with_basins(result, found, doubts)


def _without_burn_in(problem: StoppedProblem) -> StoppedProblem:
    """A deep well forgets its start, within the error that is allowed for entering it."""
    with budget.untimed():
        return with_burn_in(problem, 0.0) if problem.sde.burn_in else problem


def _with_basins(result: Result, found: BasinSearch, doubts: list[str]) -> Result:
    searched = f"a search for wells, under noise up to {found.hottest:g} times as strong"
    return replace(
        result,
        reliable=result.reliable and not doubts,
        reasons=(*doubts, *result.reasons),
        notes=(*result.notes, *found.notes),
        checked=(searched, *result.checked) if found.tracks else result.checked,
    )


def _network(
    problem: StoppedProblem, found: BasinSearch, counted: TransitionCounts, seed: int
) -> tuple[Network | None, list[str]]:
    doubts = list(found.doubts)
    wells = counted.wells
    if not wells:
        return None, doubts
    for well in wells:
        if any(o is not well and well.standard(o.centre).norm() <= APART for o in wells):
            doubts.append(
                f"The well at {place(well.bottom)} surrounds or touches another, so paths cannot "
                "be assigned to one of them. Use coordinates in which they lie apart."
            )
            return None, doubts
    try:
        pairs = borders(problem, wells, found.tracks)
        if not pairs:
            return None, [*doubts, _SHUT]
        return Network(problem, counted, pairs, seed), doubts
    except SearchError as error:
        return None, doubts or [error.verdict]


def _with_context(
    problem: StoppedProblem, result: Result, wells: list[Well], rtol: float
) -> Result:
    with budget.finishing():
        law = eyring_kramers(problem.sde, problem.levels[0].height) if wells else None
        if law is not None and all(well.is_home(law.minima).any() for well in wells):
            result = replace(result, eyring_kramers=exp_or_inf(law.log_time(problem.eps)))
    if result.reliable and result.log_stderr > rtol:
        short = (
            f"The relative standard error stays at {result.log_stderr:.2g}: the time budget "
            "ended, or the wells remember too much of how paths entered them."
        )
        result = replace(result, notes=(*result.notes, short))
    if problem.continuous:
        return result
    return replace(
        result, time_step=TimeStepError.unknown("it comes from a separate run for the SDE")
    )
