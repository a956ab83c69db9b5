"""Picks a control that can be reused for the problems next to one that was solved."""

from contextlib import suppress

from rarecontrol.controls.base import Control
from rarecontrol.controls.linear import g1
from rarecontrol.controls.mixture import mixture
from rarecontrol.errors import BlowUpError, InputError, InstantonError
from rarecontrol.problems.findings.stability import Points
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.solving.coverage import check_coverage
from rarecontrol.solving.defensive import defended
from rarecontrol.solving.verdict import doubts
from rarecontrol.support import budget, seeds

# A control serves in place of splitting if its weights vary less than this.
_TAME = 4.0
# A few outliers can fail the first trial, so a longer one follows.
_TRIALS, _SEARCH_SHARE = (4096, 32_768), 0.25
_VISITING_PATHS, _VISITING_STEPS = 256, 5000
_WITHOUT_FEEDBACK = "naive", "g1", "open_loop"


def control_to_reuse(result: Result, seed: int) -> Control | None:
    """The result's own, or a better one that passes a trial. None where only splitting serves."""
    own, splits = result.control, result.method == "splitting"
    if own is None or result.method == "subset":
        return None
    if not splits and not (result.method in _WITHOUT_FEEDBACK and result.rel_error > 1):
        return own
    tame, lent = _TAME if splits else result.rel_error, None if splits else own
    with suppress(InstantonError, InputError, BlowUpError), budget.stage(share=_SEARCH_SHARE):
        for expansion in (g1, mixture) if splits else (mixture,):
            if _passes(found := expansion(own.problem), tame, seed):
                return found
    with budget.stage():
        if splits and _passes(own, tame, seed):
            return own
    return lent


def visited_under(control: Control) -> Points:
    problem = control.problem
    sampler = Sampler(control.on(problem.with_step_limit(min(problem.steps, _VISITING_STEPS))))
    sampler.draw(_VISITING_PATHS, 0)
    return sampler.visited


def _passes(control: Control, tame: float, seed: int) -> bool:
    sampler = Sampler(defended(control))
    for paths in _TRIALS:
        weights = sampler.draw(paths, seeds.derive(seed, "trial"))
        if weights.cut_off or not weights.rel_error < tame:
            break
        if not doubts(sampler.control, weights):
            return not check_coverage(sampler.control, weights).reasons
    return False
