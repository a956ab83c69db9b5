"""Gives a share of a defensive control's paths to a guard that takes the routes it may miss."""

import math
from contextlib import suppress

from rarecontrol.controls.base import Control
from rarecontrol.controls.blend import Blend
from rarecontrol.controls.pushes import pushes
from rarecontrol.errors import InstantonError
from rarecontrol.problems.structure import exits_are_plain
from rarecontrol.solving.probes import LUCKY_PROBES, beyond
from rarecontrol.splitting.learning import learn_steering
from rarecontrol.splitting.witness import FAILURES, testimony

# The guard's share can raise ρ by the factor 1/(1 − share) at most.
_GUARD_SHARE = 0.15
# A score guards once this share of the value lies on paths that weigh this many times the mean.
_EXPOSED, _HUGE = 0.005, 100.0
_SCORE_SHARE = 0.4


def defended(control: Control) -> Control:
    """What draws a control's paths: pushes guard an edge, and a score any other probability."""
    problem = control.problem
    if not control.defensive or not problem.splits or exits_are_plain(problem):
        return control
    if problem.constraint is not None:
        with suppress(InstantonError):
            guard = pushes(problem)
            shares = (_GUARD_SHARE * guard.log_shares.exp()).tolist()
            return Blend([control, *guard.parts], [1 - _GUARD_SHARE, *shares])
    if not problem.is_probability:
        return control
    # The verdict reports a witness that fails.
    with suppress(*FAILURES):
        if _is_exposed(control) and (steering := learn_steering(problem)) is not None:
            return Blend([control, steering], [1 - _SCORE_SHARE, _SCORE_SHARE])
    return control


def _is_exposed(control: Control) -> bool:
    witness = testimony(control)
    huge = beyond(witness.log_value + math.log(_HUGE), witness.log_weight)
    # A guard's paths would rest as long as those that have not arrived. The verdict reports them.
    by_family = witness.by_family(witness.share * huge * witness.arrived)
    return float(by_family.sort().values[:-LUCKY_PROBES].sum()) > _EXPOSED
