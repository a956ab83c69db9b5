"""Resampled populations under one control: for `estimate`, and as an estimator of `solve`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.controls.mixture import mixture
from rarecontrol.controls.stationary import AlongCurrent
from rarecontrol.errors import BlowUpError, InstantonError
from rarecontrol.instanton.orbits.survey import MOST_DIMENSIONS, about_the_unreached, survey
from rarecontrol.instanton.search import UnboundedError
from rarecontrol.problems.base import Problem
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.grid import bind
from rarecontrol.sampling.growth_grid import at_home
from rarecontrol.sampling.noise import PRECISIONS, widening
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.solving.driver import Ending, drive
from rarecontrol.solving.estimators.base import Candidate, Estimator, Offer, Request, Trial
from rarecontrol.solving.estimators.neural import trained_networks
from rarecontrol.solving.growth.reading import has_settled
from rarecontrol.solving.growth.result import GrowthResult
from rarecontrol.solving.growth.sample import FEWEST_PATHS, POPULATIONS, Growth, largest_size
from rarecontrol.support import budget, checks, seeds
from rarecontrol.support.memory import memo

_PILOT_SIZE, _SMALLEST_SIZE, _LONGEST_PILOT = 64, 32, 128
# Under a control, a full run begins with at most so many times the pilot's particles for its bias.
_HOPEFUL = 4
# A full run aims at so many times the paths that a particle needs to settle. More particles would
# leave less room for looks on the way, and fewer would spend the time in Python.
_USUAL_LENGTH = 2
# Two finer chains widen the noise by about this factor.
_EXTRAPOLATION = 1.7
_SIGMAS = 4.0
# Lineages are seen to forget after about so many of their slowest relaxation times.
_RELAXATIONS = 20.0
_CONTROLS: dict[str, Callable[[GrowthRate], Control]] = {
    "cloning": AlongCurrent,
    "mixture": mixture,
}
_UNSEARCHED = (
    f"Other wells are searched for in up to {MOST_DIMENSIONS} dimensions, and one may grow faster."
)
_UNCHECKED = "The time budget ended before the cross-checks. Raise seconds."


def estimate_growth(
    problem: Problem,
    given: Control | Callable[..., Tensor] | None,
    paths: int,
    seed: int,
    compile: bool | None,
    time_step_error: bool = False,
    noise: str = "float32",
) -> Result:
    """A pilot finds how long particles take to settle, and the `paths` then give their number."""
    dtype = PRECISIONS[checks.choice("noise precision", noise, PRECISIONS)]
    try:
        control = bind(problem, given)
    except UnboundedError as error:
        return GrowthResult.infinite(problem, error)
    problem = cast(GrowthRate, control.problem)
    length = _pilot(control, seeds.derive(seed, "pilot")).runs[0].paths
    size = min(max(round(paths / POPULATIONS / length), _SMALLEST_SIZE), largest_size(problem))
    sample = Growth(
        control,
        size,
        length,
        seed,
        problem.continuous or time_step_error,
        compile=compile,
        dtype=dtype,
    )
    sample.draw(max(paths, POPULATIONS * size * FEWEST_PATHS, POPULATIONS * size * length))
    return cross_checked(problem, sample.result(), ())


class Resampled(Estimator):
    """Without a dt, its run goes to the limit dt → 0 at once."""

    def __init__(self, name: str, control: Control, request: Request) -> None:
        super().__init__(name, control, request)
        problem, rtol = cast(GrowthRate, control.problem), request.rtol
        if name in _CONTROLS:
            pilot = _usual_pilot(problem, name)
        else:
            control = control.on(problem := at_home(problem))
            pilot = _pilot(control, seeds.derive(request.seed, "pilot"))
        self.pilot, length = self.labelled(pilot.result()), pilot.runs[0].paths
        self.paths, size, widening = math.inf, _SMALLEST_SIZE, _EXTRAPOLATION**problem.continuous
        if pilot.found and self.pilot.stable:
            tolerance = pilot.tolerance(rtol)
            if not has_settled(pilot.runs[0]):
                length = max(
                    math.ceil(_settling_time(problem, tolerance) / problem.path_time), FEWEST_PATHS
                )
            needed = (1.2 * widening * pilot.path_noise / tolerance) ** 2
            usual = min(needed / POPULATIONS / length / _USUAL_LENGTH, largest_size(problem))
            wanted = pilot.wanted_size(rtol)
            if problem.continuous and not isinstance(control, AlongCurrent):
                wanted = min(wanted, _HOPEFUL * pilot.size)  # finer chains may need no more
            size = math.ceil(max(usual, wanted, pilot.size))
            self.paths = max(needed, POPULATIONS * size * length)
        seed, length = seeds.derive(request.seed, name), min(length, pilot.runs[0].paths)
        self.sample = Growth(control, size, length, seed, problem.continuous, rtol)
        self.path_work = self.sample.path_work

    @property
    def spent(self) -> float:
        return self.sample.spent

    def cross_check(self) -> None:
        found = cross_checked(self.sample.problem, replace(self.pilot, reliable=True), ())
        if not found.reliable:
            self.pilot, self.paths = found, math.inf

    def run(self, allowance: float) -> Result | None:
        sample = self.sample
        first = POPULATIONS * sample.size * sample.paths
        if drive(sample, first, self.name, allowance=allowance) is Ending.PAUSED:
            self.paths = max(self.paths, 2 * sample.wanted)
            return None
        if not (sample.found or sample.earlier or sample.has_run_away):
            return None
        result = self.labelled(sample.result())
        if self.request.compares and not result.continuous:
            return replace(result, time_step=TimeStepError.unknown("it was not measured"))
        return result

    def against(self, result: Result, runs: Sequence[Result]) -> Result:
        return cross_checked(self.sample.problem, result, runs)

    def with_step_error(self, result: Result, spent: float) -> Result:
        return result

    def about_the_tolerance(self, result: Result) -> str | None:
        if result.log_stderr <= self.sample.problem.tolerance(self.request.rtol, result.log_value):
            return None
        if abs(result.log_value) < _SIGMAS * result.log_stderr:
            return "λ can hardly be told from 0, so its error cannot be a small share of it."
        share = result.log_stderr / abs(result.log_value)
        return f"The relative standard error stays at {share:.2g}, above rtol."


def cross_checked(problem: GrowthRate, result: Result, runs: Sequence[Result]) -> Result:
    """Populations can fall short of λ by missing a well, but cannot keep up a rate above it."""
    if not result.reliable:
        return result
    pilots = []
    with budget.finishing("looking for better wells") as stage:
        for name in _CONTROLS:
            with suppress(InstantonError, BlowUpError):
                pilots.append(replace(_usual_pilot(problem, name).result(), method=name))
    value, stderr = cast(GrowthResult, result).on_first_grid
    reasons = [_UNCHECKED] * stage.cut + [_UNSEARCHED] * (problem.sde.dimension > MOST_DIMENSIONS)
    for run in (run for run in (*pilots, *runs) if isinstance(run, GrowthResult) and run.stable):
        theirs, error = run.on_first_grid
        if theirs - value > _SIGMAS * math.hypot(stderr, error) and not reasons:
            reasons.append(
                f"A run with {run.method} found λ = {problem.eps * theirs:.4g} on the same chain, "
                "so these particles miss the paths that grow fastest. Use rc.solve or rc.mixture."
            )
    found, most = survey(problem), result.Z + _SIGMAS * problem.eps * result.log_stderr
    if found.escape > most and result.continuous and not reasons:
        reasons.append(
            f"Paths that the drift carries off to infinity grow at λ = {found.escape:.4g} or more, "
            "and particles cannot follow them. Make the drift bring paths back."
        )
    note = about_the_unreached(found, most)
    checked = f"a search that found {len(found.orbits)} orbit{'s' * (len(found.orbits) != 1)}"
    return replace(
        result,
        reliable=not reasons,
        reasons=tuple(reasons),
        effective_paths=0.0 if reasons and not stage.cut else result.effective_paths,
        notes=(*result.notes, *filter(None, [note])),
        checked=(checked, *(f"a short run with {run.method}" for run in pilots)),
    )


def _settling_time(problem: GrowthRate, tolerance: float) -> float:
    """About how long a run must be whose pilot has not settled."""
    found = survey(problem)
    slowest = found.best.rates[0] if len(found.contenders) == 1 else 0.0
    return 1.5 / max(tolerance, slowest / _RELAXATIONS)


def _pilot(control: Control, seed: int) -> Growth:
    """Few particles on one chain, until their lineages have forgotten their start."""
    problem = control.problem
    size = _SMALLEST_SIZE if problem.sde.is_large else _PILOT_SIZE
    sample = Growth(control, size * min(widening(problem), 8), FEWEST_PATHS, seed)
    sample.draw(POPULATIONS * sample.size * FEWEST_PATHS)
    while (run := sample.runs[0]).paths < _LONGEST_PILOT and not has_settled(run):
        if sample.has_run_away:
            break
        sample.draw(sample.count)
    return sample


@memo
def _usual_pilot(problem: GrowthRate, name: str) -> Growth:
    return _pilot(_CONTROLS[name](problem), seeds.derive(0, name))


def _usual_controls(request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    """Each is the other's cross-check, so both have their pilots before either runs."""
    problem = at_home(cast(GrowthRate, request.problem))
    for name, make in _CONTROLS.items():
        build = partial(lambda name, make: Resampled(name, make(problem), request), name, make)
        yield Offer(name, 0.0, build, (InstantonError,))


def _networks(request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    """Unless no control could pass the checks."""
    found = survey(cast(GrowthRate, request.problem))
    outruns = all(found.escape > trial.estimator.pilot.Z for trial in trials if trial.estimator)
    if request.problem.sde.dimension <= MOST_DIMENSIONS and not outruns:
        yield from trained_networks(request, trials, Resampled)


CANDIDATES: list[Candidate] = [_usual_controls, _networks]
