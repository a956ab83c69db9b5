"""Chooses a control for one chain by timed pilots, and samples to a tolerance."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from rarecontrol.analysis.exact.exact import optimal
from rarecontrol.analysis.exact.kernel import TooHardError
from rarecontrol.controls.base import Control
from rarecontrol.controls.linear import g1
from rarecontrol.controls.mixture import mixture
from rarecontrol.controls.open_loop import open_loop
from rarecontrol.controls.plain import Plain
from rarecontrol.errors import BlowUpError, InstantonError
from rarecontrol.instanton.search import UnboundedError, search_is_cheap
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.noise import chunk_size
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.sampling.sampler import Sampler, repays_compilation
from rarecontrol.sampling.weights import Weights
from rarecontrol.solving import continuum
from rarecontrol.solving.time_step import Budget, Ladder
from rarecontrol.solving.verdict import LEAST_EFFECTIVE_PATHS, judge
from rarecontrol.support import ranks, seeds
from rarecontrol.training.train import train

_PILOT_PATHS = 2048
_PILOT_STEPS = 30_000
# Sampling that takes less than this is not worth the search for a better control.
_QUICK_SECONDS = 1.0
_FIRST_TRAINING_SECONDS = 40.0
# In one dimension the optimal control comes from a grid, if that takes no longer than this.
_GRID_SECONDS = 15.0
# A few outliers can fail a short pilot. Below this rel_error a longer run is cheaper than training.
_SECOND_CHANCE = {"neural": 1.0, "optimal": 10.0}
# Aim below the tolerance, so that the first batch nearly always decides the sample size.
_MARGIN = 0.8
# A mean path must be this many times shorter than the step limit, or some are cut off.
_HEADROOM = 12
# The share of the budget that is kept for the time step's error.
_STEP_RESERVE = 0.25
# Extrapolating to dt = 0 multiplies the cost of sampling by about this.
_EXTRAPOLATION_COST = 5.0
# A given step's error is measured to this share of itself, in about this long or half of the
# time so far.
_STEP_PRECISION, _STEP_SECONDS = 0.01, 3.0
_FEWEST_STEP_PATHS = 256


@dataclass(frozen=True)
class _Option:
    """A control, with the cost of the answer as its pilot run predicts it."""

    name: str
    control: Control
    pilot: Result
    paths: float
    seconds_a_path: float

    @property
    def seconds(self) -> float:
        return (
            self.paths * self.seconds_a_path * (_EXTRAPOLATION_COST if self.pilot.continuous else 1)
        )

    @property
    def condemns_step(self) -> bool:
        """Whether paths that any control must draw are unstable, and not just a wild one's."""
        typical = (
            isinstance(self.control, Plain) or self.pilot.effective_paths > LEAST_EFFECTIVE_PATHS
        )
        return typical and not self.pilot.stable

    def labelled(self, result: Result) -> Result:
        return replace(result, method=self.name.split()[0], control=self.control)


class Choice:
    def __init__(
        self, problem: Problem, rtol: float, seed: int, seconds: float, started: float
    ) -> None:
        self.problem, self.rtol, self.seed, self.budget = problem, rtol, seed, seconds
        self.started, self.deadline = started, started + seconds
        self.story: list[str] = []
        self.options: list[_Option] = []
        self.tried: set[str] = set()
        self.finals: list[Result] = []

    def left(self, reserve: float = _STEP_RESERVE) -> float:
        return ranks.agree(self.deadline - time.monotonic()) - reserve * self.budget

    def run(self) -> Result:
        for patience in self._widen_options():
            for option in (o for o in self.options if o.condemns_step):
                return self._told(
                    replace(option.labelled(option.pilot), time_step=continuum.UNSTABLE)
                )
            while (best := self._cheapest()) is not None:
                if best.seconds > min(patience, self.left()):
                    break
                self.tried.add(best.name)
                result = self._sample(best)
                if result is not None and result.reliable:
                    return self._told(result)
        return self._told(self._last_resort())

    def _cheapest(self) -> _Option | None:
        untried = [option for option in self.options if option.name not in self.tried]
        return min(untried, key=lambda option: option.seconds, default=None)

    def _training_may_pay(self, seconds: float) -> bool:
        if self.left(reserve=0) < 2 * seconds or self._paths_never_end():
            return False
        best, last = self._cheapest(), self.options[-1]
        if best is None or best.seconds == math.inf:
            return True
        # Neither forfeit a sure answer, nor train again where a sound network has lost.
        lost = last.name.startswith("neural") and best.seconds < last.seconds < math.inf
        return not lost and not 0 <= self.left() - best.seconds < 2 * seconds

    def _widen_options(self) -> Iterator[float]:
        """Add ever dearer controls. Each time, yield what the next would cost in seconds."""
        problem = self.problem
        self._pilot("naive", Plain(problem))
        if search_is_cheap(problem):
            yield _QUICK_SECONDS
            try:
                self._pilot("g1", g1(problem))
                if problem.sde.noise_reads_state:
                    self._pilot("open_loop", open_loop(problem))
                self._pilot("mixture", mixture(problem))
            except UnboundedError:
                raise
            except InstantonError as error:
                self.story.append(f"No expansion is available: {error}")
        if problem.sde.dimension == 1:
            yield _GRID_SECONDS / 2
            with suppress(TooHardError, BlowUpError):
                self._pilot(
                    "optimal", optimal(problem, seconds=min(_GRID_SECONDS, self.budget / 8))
                )
        training = min(_FIRST_TRAINING_SECONDS, self.budget / 4)
        while True:
            yield 1.5 * training
            if not self._training_may_pay(training):
                break
            control = train(problem, seconds=training, seed=self.seed)
            self._pilot(f"neural after {training:.0f} s of training", control)
            training *= 3
        yield math.inf

    def _pilot(self, name: str, control: Control) -> None:
        problem = self.problem
        bound = control.on(problem.with_step_limit(min(problem.steps, _PILOT_STEPS)))
        sampler, started = Sampler(bound, compile=False), time.perf_counter()
        try:
            weights = sampler.draw(
                min(_PILOT_PATHS, chunk_size(problem)), seeds.derive(self.seed, "pilot", name)
            )
        except BlowUpError:
            if isinstance(control, Plain):
                raise
            self.story.append(f"{name}: its pilot paths blew up.")
            return
        each = ranks.agree(time.perf_counter() - started) / weights.count
        pilot = judge(bound, weights, sampler.trail, each * weights.count)
        paths = max((pilot.rel_error / (_MARGIN * self.rtol)) ** 2, 4.0 * weights.count)
        if weights.cut_off and self._mean_steps(pilot) < problem.steps / _HEADROOM:
            # The pilot's own limit cut paths off. Lengths are about exponential beyond it.
            each *= self._mean_steps(pilot) * problem.dt / pilot.mean_path_length
            trusted = len(pilot.reasons) == 1
            paths = max(paths, (_MARGIN * self.rtol) ** -2)
        elif not pilot.reliable and pilot.rel_error < _SECOND_CHANCE.get(name.split()[0], 0):
            trusted, paths = True, max(paths, 16.0 * weights.count)
        else:
            trusted = pilot.reliable
        self.options.append(_Option(name, control, pilot, paths if trusted else math.inf, each))
        self.story.append(
            f"{name}: rel_error {pilot.rel_error:.3g} in a pilot, so about {paths * each:.2g} s."
            if trusted
            else f"{name}: not reliable in a pilot."
        )

    def _mean_steps(self, pilot: Result) -> float:
        ended = max(pilot.paths - pilot.cut_off, 1)
        return pilot.mean_path_length * pilot.paths / ended / self.problem.dt

    def _paths_never_end(self) -> bool:
        """A control variate leaves the paths as long as they are, so training cannot help."""
        steps = self._mean_steps(self.options[0].pilot)
        return bool(self.problem.time_rate) and steps > self.problem.steps / _HEADROOM

    def _sample(self, option: _Option) -> Result | None:
        """Fresh paths only: what the pilots drew never enters the estimate."""
        wanted = min(option.paths, 1e15)
        sampler = Sampler(option.control, repays_compilation(option.control, int(wanted)))
        weights, spent, each = Weights(), 0.0, option.seconds_a_path
        for batch in range(1000):
            affordable = 0.5 * self.left() / each
            if batch and (weights.count >= wanted or affordable < chunk_size(self.problem)):
                break
            paths = math.ceil(max(min(wanted - weights.count, affordable), option.pilot.paths))
            started = time.perf_counter()
            try:
                weights += sampler.draw(paths, seeds.derive(self.seed, option.name, batch))
            except BlowUpError:
                if isinstance(option.control, Plain):
                    raise
                self.story.append(f"{option.name}: some paths of the full run blew up.")
                return None
            spent += ranks.agree(time.perf_counter() - started)
            each, stderr = spent / weights.count, weights.rel_error / math.sqrt(weights.count)
            if weights.count >= wanted and stderr > self.rtol:
                wanted = min((weights.rel_error / (_MARGIN * self.rtol)) ** 2, 4 * weights.count)
                if weights.count >= 16 * option.paths:
                    break
        result = option.labelled(judge(option.control, weights, sampler.trail, spent))
        if result.reliable:
            result = self._with_step_error(Ladder(option.control, result, sampler.trail, self.seed))
        if result.reliable and result.log_stderr > self.rtol:
            short = (
                f"The time budget ended at a relative standard error of {result.log_stderr:.2g}."
            )
            result = replace(result, notes=(*result.notes, short))
        if not result.reliable:
            self.story.append(f"{option.name}: the full run was not reliable.")
        self.finals.append(result)
        return result

    def _with_step_error(self, ladder: Ladder) -> Result:
        chain, left = ladder.result, self.left(reserve=0)
        if chain.continuous:
            return continuum.of_the_sde(ladder, self.rtol, Budget(seconds=left))

        def shortfall(found: TimeStepError) -> float:
            fine = max(chain.log_stderr, self.rtol / 2) / 2
            return found.stderr / max(fine, _STEP_PRECISION * abs(found.error))

        elapsed = ranks.agree(time.monotonic() - self.started)
        budget = Budget(seconds=min(left, max(_STEP_SECONDS, elapsed / 2)))
        enough = LEAST_EFFECTIVE_PATHS * (1 + chain.rel_error**2)
        first = int(min(max(enough, _FEWEST_STEP_PATHS), chain.paths))
        return replace(chain, time_step=ladder.measure(first, budget, shortfall))

    def _last_resort(self) -> Result:
        """Spend what is left on the most promising control, or else report its pilot."""
        option = min(self.options, key=lambda o: (o.seconds, -o.pilot.effective_paths))
        if option.name not in self.tried and not option.pilot.cut_off and self.left() > 0:
            self._sample(
                replace(option, paths=min(option.paths, 0.5 * self.left() / option.seconds_a_path))
            )
        pilot = option.labelled(option.pilot)
        result = max(
            [*self.finals, pilot], key=lambda r: (r.reliable and r is not pilot, r.effective_paths)
        )
        if result.reliable and result is not pilot:
            return result
        if self._paths_never_end():
            self.story.append(
                f"Paths last {self._mean_steps(pilot):.2g} steps or more on average, too close to "
                "max_steps. Raise max_steps and the budget, or use a larger dt."
            )
        failure = (
            f"Cannot reach rtol = {self.rtol:g} with a trusted error bar within {self.budget:g} s."
        )
        return replace(result, reliable=False, reasons=(failure, *result.reasons))

    def _told(self, result: Result) -> Result:
        verb = "Chose" if result.reliable else "The best attempt was"
        return replace(result, explanation=" ".join([f"{verb} {result.method}.", *self.story]))
