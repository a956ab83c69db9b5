"""Relates a chain's result to the SDE: beside it if the user chose the step, and else in it."""

import math
import warnings
from dataclasses import replace

from rarecontrol.errors import RareControlWarning
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.solving.time_step import Budget, Ladder
from rarecontrol.solving.verdict import EXTENSION, doubts

FIRST_PATHS = 2048
UNSTABLE = TimeStepError.unknown("the step is unstable")


def of_the_sde(
    ladder: Ladder, tolerance: float, budget: Budget, first: int = FIRST_PATHS
) -> Result:
    """The ladder's result, extrapolated to dt = 0, with an error bar that covers the step."""
    chain = ladder.result
    doubted: list[int] = []

    def finest_doubts() -> list[str]:
        return doubts(ladder.control, ladder.sums.weights[len(ladder.rungs) - 1])

    def shortfall(found: TimeStepError) -> float:
        ratio = found.extrapolated_log_stderr / tolerance
        if ratio > 1 or not finest_doubts():
            return ratio
        # A few outliers can fail a short run. The main run passed at its own length.
        doubted.append(ladder.sums.count)
        return math.sqrt(2) if doubted[-1] < max(chain.paths, EXTENSION * doubted[0]) else ratio

    found = ladder.measure(first, budget, shortfall)
    if not found.asymptotic:
        reason = f"The time step's error is unknown: {found.reason}. Give a smaller dt."
        return replace(
            chain, log_stderr=math.inf, reliable=False, reasons=(reason,), time_step=found
        )
    reasons = tuple(finest_doubts()) if ladder.sums.count else ()
    return replace(
        chain,
        log_value=found.extrapolated_log_value,
        log_stderr=found.extrapolated_log_stderr,
        reliable=not reasons,
        reasons=reasons,
        certainty_equivalent=ladder.control.problem.certainty_equivalent(
            found.extrapolated_log_value
        ),
        time_step=found,
    )


def beside_the_sde(chain: Result, found: TimeStepError) -> Result:
    """Warn where the step's error exceeds the error bar, or may."""
    result = replace(chain, time_step=found)
    if not chain.stable:
        return result  # the verdict says it all
    if not math.isfinite(found.stderr):
        trouble = f"The error from dt = {chain.dt:g} is unknown, and may be large"
    elif found.exceeds(chain.log_stderr):
        trouble = (
            f"The error from dt = {chain.dt:g} exceeds the error bar: this chain's value is "
            f"{found.comparison}"
        )
    else:
        return result
    note = f"{trouble}. Leave dt out for the SDE's own value."
    warnings.warn(note, RareControlWarning, stacklevel=4)
    return replace(result, notes=(*result.notes, note))
