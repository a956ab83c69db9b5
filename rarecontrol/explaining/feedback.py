"""A control that can be lent to the problems next to one that was solved."""

import time
from contextlib import suppress

from rarecontrol.controls.base import Control
from rarecontrol.controls.mixture import mixture
from rarecontrol.errors import BlowUpError, InputError, InstantonError
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.solving.coverage import check_coverage
from rarecontrol.solving.guards import defended
from rarecontrol.support import deadline, seeds

# A control serves without splitting if its weights vary less than this.
_TAME = 4.0
_TRIAL_PATHS, _SEARCH_SHARE = 4096, 0.25
_WITHOUT_FEEDBACK = "naive", "g1", "open_loop"


def with_feedback(result: Result, seed: int, end: float) -> Control | None:
    """The result's own, or a better one that passes a pilot. None where only splitting serves."""
    own, splits = result.control, result.method == "splitting"
    assert own is not None
    if not splits and not (result.method in _WITHOUT_FEEDBACK and result.rel_error > 1):
        return own
    now, tame = time.monotonic(), _TAME if splits else result.rel_error
    failures = InstantonError, InputError, BlowUpError, deadline.OutOfTime
    with suppress(*failures), deadline.ending_at(now + _SEARCH_SHARE * (end - now)):
        if _passes(found := mixture(own.problem), tame, seed):
            return found
    return own if not splits or _passes(own, tame, seed) else None


def _passes(control: Control, tame: float, seed: int) -> bool:
    """Its tail is judged in the runs that it is lent to, which are longer."""
    guarded = defended(control)
    weights = Sampler(guarded).draw(_TRIAL_PATHS, seeds.derive(seed, "trial"))
    if weights.cut_off or not weights.rel_error < tame:
        return False
    return not check_coverage(guarded, weights).reasons
