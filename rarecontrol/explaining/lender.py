"""Picks a control that can be lent to the problems next to one that was solved."""

import time
from contextlib import suppress

from rarecontrol.controls.base import Control
from rarecontrol.controls.linear import g1
from rarecontrol.controls.mixture import mixture
from rarecontrol.errors import BlowUpError, InputError, InstantonError
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.solving.coverage import check_coverage
from rarecontrol.solving.guards import defended
from rarecontrol.solving.verdict import doubts
from rarecontrol.support import deadline, seeds

# A control serves in place of splitting if its weights vary less than this.
_TAME = 4.0
# A few outliers can fail the first trial, so a longer one follows.
_TRIALS, _SEARCH_SHARE = (4096, 32_768), 0.25
_WITHOUT_FEEDBACK = "naive", "g1", "open_loop"


def control_to_lend(result: Result, seed: int, end: float) -> Control | None:
    """The result's own, or a better one that passes a trial. None where only splitting serves."""
    own, splits = result.control, result.method == "splitting"
    assert own is not None
    if not splits and not (result.method in _WITHOUT_FEEDBACK and result.rel_error > 1):
        return own
    now, tame = time.monotonic(), _TAME if splits else result.rel_error
    failures = InstantonError, InputError, BlowUpError, deadline.OutOfTime
    with suppress(*failures), deadline.ending_at(now + _SEARCH_SHARE * (end - now)):
        for expansion in (g1, mixture) if splits else (mixture,):
            if _passes(found := expansion(own.problem), tame, seed):
                return found
    return own if not splits or _passes(own, tame, seed) else None


def _passes(control: Control, tame: float, seed: int) -> bool:
    sampler = Sampler(defended(control))
    for paths in _TRIALS:
        weights = sampler.draw(paths, seeds.derive(seed, "trial"))
        if weights.cut_off or not weights.rel_error < tame:
            break
        if not doubts(sampler.control, weights):
            return not check_coverage(sampler.control, weights).reasons
    return False
