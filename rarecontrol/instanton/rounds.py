"""Rounds of starts, for as long as they keep finding optima that rival the best."""

from typing import NamedTuple

from rarecontrol.instanton.newton import Ascent, ascend, rest_drive, same_path
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.path import Instanton, expand
from rarecontrol.instanton.starts import (
    action,
    action_unit,
    start_count,
    trial_drives,
    varied_starts,
)

_MOST_ROUNDS = 6
# An optimum rivals the best when it loses less than this share of the best one's action.
_RIVAL = 0.01


class Findings(NamedTuple):
    """What a search found, best first."""

    instantons: list[Instanton]
    leads: list[Ascent]  # good paths that did not become instantons, as at a kink
    complete: bool  # false if the last round still found new rivals


def explore(objective: Objective, tolerance: float) -> tuple[list[Ascent], bool]:
    """Where all starts ended, best first, and whether more rounds would add nothing."""
    problem, ascents = objective.problem, list[Ascent]()
    unit, rest = action_unit(problem), rest_drive(problem)
    for number in range(_MOST_ROUNDS):
        trials = trial_drives(objective, unit, round_number=number)
        known = [ascent.states for ascent in ascents]
        fresh = ascend(
            objective, varied_starts(objective, trials, start_count(problem), known), tolerance
        )
        fresh = [a for a in fresh if not any(same_path(b.drive, a.drive, rest) for b in ascents)]
        ascents = sorted(ascents + fresh, key=lambda ascent: -ascent.value)
        if not ascents or not ascents[0].converged:
            return ascents, True
        least = ascents[0].value - _RIVAL * float(action(problem, ascents[0].drive))
        rivals = sum(ascent.converged and ascent.value >= least for ascent in fresh)
        if rivals < (3 if number == 0 else 1):
            return ascents, True
        if number == 0 and expand(objective, ascents[0]).in_family:
            return ascents[:8], True
    return ascents, False
