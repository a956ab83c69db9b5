"""Relates a chain's result to the SDE: beside it if the user chose the step, and else in it."""

import math
from dataclasses import replace

from rarecontrol.controls.base import Control
from rarecontrol.errors import warn
from rarecontrol.sampling.noise import chunk_size, widening
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.solving.time_step import CoupledChains
from rarecontrol.solving.verdict import LEAST_EFFECTIVE_PATHS

FIRST_PATHS, _FIRST_IF_LARGE = 2048, 512
UNSTABLE = TimeStepError.unknown("the step is unstable")
# Where a chain's error cannot be extrapolated, the SDE is solved to this tolerance.
ROUGH_RTOL, ROUGH_WORK = 0.03, 30.0
# A given step's error is measured to this share of itself, with about this much work or a quarter
# of that so far.
_PRECISION, _WORK, _FEWEST_PATHS = 0.01, 0.5, 128


def of_the_sde(
    chains: CoupledChains, tolerance: float, allowance: float = math.inf, first: int = FIRST_PATHS
) -> Result:
    """The chains' result, extrapolated to dt = 0, with an error bar that covers the step."""
    chain = chains.result
    found = chains.measure(
        first, allowance, lambda found: found.extrapolated_log_stderr / tolerance, judged=True
    )
    if not found.asymptotic:
        remedy = "Give a smaller dt." if chains.batches else "Raise seconds."
        reason = f"The time step's error is unknown: {found.reason}. {remedy}"
        return replace(
            chain,
            log_stderr=math.inf if chains.batches else chain.log_stderr,
            continuous=bool(chains.batches),
            reliable=False,
            reasons=(reason,),
            time_step=found,
        )
    reasons = tuple(chains.reasons)
    return replace(
        chain,
        log_value=found.extrapolated_log_value,
        log_stderr=found.extrapolated_log_stderr,
        reliable=not reasons,
        reasons=reasons,
        certainty_equivalent=chains.control.problem.certainty_equivalent(
            found.extrapolated_log_value
        ),
        time_step=found,
    )


def to_tolerance(chains: CoupledChains, tolerance: float) -> Result:
    """With no limit on its work, and from a whole chunk on: fewer paths take nearly as long."""
    return of_the_sde(chains, tolerance, first=first_paths(chains.control))


def first_paths(control: Control) -> int:
    problem = control.problem
    chunk = chunk_size(problem, control.cost) // widening(problem)
    return max(_FIRST_IF_LARGE if problem.sde.is_large else FIRST_PATHS, chunk)


def step_error(chains: CoupledChains, rtol: float, spent: float) -> TimeStepError:
    """Of a chain that the user chose, after a call has `spent` so much work on its value."""
    chain = chains.result

    def missing(found: TimeStepError) -> float:
        fine = max(chain.log_stderr, rtol / 2) / 2
        return found.stderr / max(fine, _PRECISION * abs(found.error))

    enough = LEAST_EFFECTIVE_PATHS * (1 + chain.rel_error**2)
    first = int(min(max(enough, _FEWEST_PATHS), chain.paths))
    return chains.measure(first, max(_WORK, spent / 4), missing)


def gap(chain: Result, sde: Result, unknown: TimeStepError) -> TimeStepError:
    """The step's error, from a separate estimate of the SDE's own value."""
    if not sde.reliable or sde.cancels or sde.sign != chain.sign:
        return unknown
    return replace(
        unknown,
        error=chain.log_value - sde.log_value,
        stderr=math.hypot(chain.log_stderr, sde.log_stderr),
        extrapolated_log_value=sde.log_value,
        extrapolated_log_stderr=sde.log_stderr,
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
            f"{chain.compared(found)}"
        )
    else:
        return result
    note = f"{trouble}. Leave dt out for the SDE's own value."
    warn(note)
    return replace(result, notes=(*result.notes, note))
