"""The entry point: solves once, and lends that estimator to the neighbouring problems."""

import inspect
import math
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rarecontrol.controls.base import Control
from rarecontrol.controls.mixture import mixture
from rarecontrol.errors import BlowUpError, InputError, InstantonError, RareControlWarning
from rarecontrol.explaining.slopes.differences import SWING, Apart, Estimator, Shared, tolerance
from rarecontrol.explaining.slopes.variants import Variants
from rarecontrol.problems.arguments import check_shared
from rarecontrol.problems.base import Problem
from rarecontrol.problems.stability import Points
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.solving.cheapening import cheapened
from rarecontrol.solving.guards import defended
from rarecontrol.solving.pilots import paths_for, run_pilot
from rarecontrol.solving.solve import answer
from rarecontrol.solving.splitter import Splitter
from rarecontrol.splitting.learning import learn_score
from rarecontrol.splitting.steering import Steering
from rarecontrol.support import checks, ranks, seeds
from rarecontrol.support.calculus import entry_point

# A route that the estimator has missed carries less than about half of this.
_RTOL, _ANSWER_SHARE = 0.02, 0.5
# The most that a step changes the problem's functions, on shared paths and in runs apart.
_CHANGE, _CHANGE_APART = 0.04, 0.05
# Steering alone draws shared paths if its weights vary less than this.
_TAME = 6.0
_TRAIL_PATHS, _TRAIL_STEPS = 256, 5000
# A difference takes about this many times the paths that a value does to the same tolerance.
_DEARER = 10
# An error this many times its tolerance gets a note.
_SHORT, _FALLS_SHORT = 1.5, "Its error is beyond rtol."
_CANCELS = "A can hardly be told from 0, so its log has no slope to measure."


@dataclass(frozen=True)
class Slope:
    """∂ log|A| / ∂θ at θ = `value`. The elasticity is θ times that, and has no units.

    `reliable`, `reasons` and `notes` are as for a result.
    """

    value: float
    slope: float
    stderr: float
    reliable: bool
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def elasticity(self) -> float:
        return self.value * self.slope

    def __repr__(self) -> str:
        figure = f"{self.slope:.4g} ± {self.stderr:.2g} (elasticity {self.elasticity:.3g})"
        return " ".join(
            [figure, *["NOT RELIABLE."] * (not self.reliable), *self.reasons, *self.notes]
        )


@entry_point
def sensitivity(
    build: Callable[..., Problem],
    parameters: Mapping[str, float],
    seed: int = 0,
    *,
    rtol: float = 0.01,
    seconds: float = 840.0,
) -> dict[str, Slope]:
    """The slope of log A in each of the `parameters`, where `build(**parameters)` is the problem.

    A parameter may enter anywhere: the drift, the noise, the start, a level, a payoff, the horizon.
    `build` is called with plain floats near the given ones. Each slope is measured to a relative
    standard error of `rtol`, all within about `seconds`. Without a dt they are the SDE's own.
    """
    values, started = _checked(build, parameters), time.monotonic()
    rtol, seconds = checks.positive("rtol", rtol), checks.positive("seconds", seconds)
    seed, problem = checks.count("seed", seed, least=0), build(**values)
    check_shared(problem)
    result = answer(problem, _RTOL, seed, _ANSWER_SHARE * seconds)
    left = seconds - (time.monotonic() - started)
    return slopes_of(build, values, result, rtol, seed, left)


@entry_point
def slopes_of(
    build: Callable[..., Problem],
    values: Mapping[str, float],
    result: Result,
    rtol: float,
    seed: int,
    seconds: float,
) -> dict[str, Slope]:
    """By the estimator of this result for `build(**values)`, and under its verdict."""
    assert result.control is not None
    deadline, seed = time.monotonic() + seconds, seeds.derive(seed, "slopes")
    variants = Variants(build, values, result.control.problem, _visited(result.control))
    control = _for_shared_paths(result, len(values), rtol, seed)
    differences: Shared | Apart
    if control is None:
        differences, change = Apart(_estimator(result), result, variants, rtol, seed), _CHANGE_APART
    else:
        # log A grows about as the square of the functions, in proportion to its own size.
        rarity = abs(result.log_value) if math.isfinite(result.log_value) else 0.0
        differences = Shared(control, variants, rtol, seed)
        change = min(_CHANGE, SWING / (2 + 2 * rarity))
    steps = {name: variants.step(name, change) for name in values}
    slopes = {}
    for done, (name, step) in enumerate(steps.items()):
        now = time.monotonic()
        if variants.ignores(name, step):
            note = f"Nothing that paths meet depends on {name}."
            slopes[name] = Slope(values[name], 0.0, 0.0, result.reliable, result.reasons, (note,))
        elif result.cancels or not math.isfinite(result.log_value):
            slopes[name] = Slope(
                values[name], math.nan, math.inf, False, result.reasons or (_CANCELS,)
            )
        else:
            share = ranks.agree(deadline - now) / (len(steps) - done)
            found = differences.along(name, step, now + share)
            reasons = (*result.reasons, *found.reasons)
            short = found.stderr > _SHORT * tolerance(found.value, rtol) and not reasons
            slope, stderr = found.value / found.step, found.stderr / found.step
            notes = (_FALLS_SHORT,) * short
            slopes[name] = Slope(values[name], slope, stderr, not reasons, reasons, notes)
    for name in [name for name, slope in slopes.items() if not slope.reliable][:1]:
        message = f"The slope in {name} is not reliable. {slopes[name].reasons[0]}"
        warnings.warn(message, RareControlWarning, stacklevel=5)
    return slopes


def _checked(build: Any, parameters: Any) -> dict[str, float]:
    example = 'as in rc.sensitivity(build, {"k": 1.2}), where build(k=1.2) returns a problem'
    if isinstance(build, Problem) or not callable(build):
        raise InputError(f"build must be a function that makes the problem, {example}.")
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError(f"parameters must map build's arguments to their values, {example}.")
    values = {
        name: checks.number(f"The parameter {name}", value) for name, value in parameters.items()
    }
    try:
        with suppress(ValueError):  # it has no signature to read
            inspect.signature(build).bind(**values)
    except TypeError as error:
        raise InputError(
            f"build cannot take these parameters: {error}. Give them {example}."
        ) from None
    return values


def _visited(control: Control) -> Points:
    problem = control.problem
    sampler = Sampler(control.on(problem.with_step_limit(min(problem.steps, _TRAIL_STEPS))))
    sampler.draw(_TRAIL_PATHS, 0)
    return sampler.trail


def _for_shared_paths(result: Result, count: int, rtol: float, seed: int) -> Control | None:
    """None where only splitting serves."""
    control = result.control
    assert control is not None
    if result.method == "wells":
        return None
    if result.method == "splitting":
        pilot = run_pilot("steering", control, rtol, seed).pilot
        return control if pilot.reliable and pilot.rel_error < _TAME else None
    if result.method in ("naive", "g1", "open_loop") and result.rel_error > 1:
        # They sufficed for a value, but have no feedback.
        with suppress(InstantonError, BlowUpError):
            option = run_pilot("mixture", mixture(control.problem), rtol, seed)
            option = option.witnessed() if option.witnessed else option
            if option.pilot.reliable and option.pilot.rel_error < result.rel_error:
                control = option.control
    return defended(cheapened(control, _DEARER * count * paths_for(result.rel_error, rtol)))


def _estimator(centre: Result) -> Callable[[Problem, int], Estimator]:
    steering = centre.control

    def estimator(problem: Problem, seed: int) -> Estimator:
        fits = centre.method == "splitting" and isinstance(steering, Steering)
        if not fits or problem.horizon != steering.problem.horizon:
            return lambda rtol, seconds: answer(problem, rtol, seed, seconds)
        splitter = Splitter(learn_score(steering.problem), steering)
        return lambda rtol, seconds: splitter.to_tolerance(
            problem, rtol, paths_for(centre.rel_error, rtol), seed, seconds, witnessed=False
        )

    return estimator
