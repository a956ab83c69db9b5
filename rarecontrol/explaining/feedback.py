"""A control that can be lent to the problems next to one that was solved."""

import time
from contextlib import suppress

from rarecontrol.controls.base import Control
from rarecontrol.controls.mixture import mixture
from rarecontrol.errors import BlowUpError, InputError, InstantonError
from rarecontrol.sampling.result import Result
from rarecontrol.solving.pilots import run_pilot
from rarecontrol.support import deadline

# A control serves without splitting if its weights vary less than this.
_TAME = 6.0
_SEARCH_SHARE = 0.25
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
    option = run_pilot("lent", control, 1.0, seed)
    pilot = (option.witnessed() if option.witnessed else option).pilot
    return pilot.reliable and pilot.rel_error < tame
