"""One call that chooses a control and samples to a tolerance."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

from rarecontrol.controls.base import Control
from rarecontrol.controls.linear import g1
from rarecontrol.controls.mixture import mixture
from rarecontrol.controls.plain import Plain
from rarecontrol.errors import BlowUpError, InstantonError
from rarecontrol.instanton.search import UnboundedError, search_is_cheap
from rarecontrol.problems.base import Problem, check_problem
from rarecontrol.problems.exits import MeanExitTime
from rarecontrol.sampling.noise import chunk_size
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import Sampler, repays_compilation
from rarecontrol.sampling.weights import Weights
from rarecontrol.solving.verdict import judge
from rarecontrol.support import checks, ranks, seeds
from rarecontrol.support.calculus import entry_point
from rarecontrol.training.train import train

_PILOT_PATHS = 2048
_PILOT_STEPS = 30_000
# Sampling that takes less than this is not worth the search for a better control.
_QUICK_SECONDS = 1.0
_FIRST_TRAINING_SECONDS = 40.0
# Aim below the tolerance, so that the first batch nearly always decides the sample size.
_MARGIN = 0.8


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
        return self.paths * self.seconds_a_path


class _Solver:
    def __init__(self, problem: Problem, rtol: float, seed: int, seconds: float) -> None:
        self.problem, self.rtol, self.seed, self.budget = problem, rtol, seed, seconds
        self.deadline = time.monotonic() + seconds
        self.story: list[str] = []
        self.options: list[_Option] = []
        self.finals: list[Result] = []

    def left(self) -> float:
        return ranks.agree(self.deadline - time.monotonic())

    def run(self) -> Result:
        tried: set[str] = set()
        for patience in self._widen_options():
            while untried := [o for o in self.options if o.name not in tried]:
                best = min(untried, key=lambda option: option.seconds)
                if best.seconds > min(patience, self.left()):
                    break
                tried.add(best.name)
                result = self._sample(best)
                if result is not None and result.reliable:
                    return self._told(result)
        return self._told(self._last_resort(tried))

    def _widen_options(self) -> Iterator[float]:
        """Add ever dearer controls. Each time, yield what the next would cost in seconds."""
        problem = self.problem
        self._pilot("naive", Plain(problem))
        if not problem.stops_early and search_is_cheap(problem):
            yield _QUICK_SECONDS
            try:
                self._pilot("g1", g1(problem))
                self._pilot("mixture", mixture(problem))
            except UnboundedError:
                raise
            except InstantonError as error:
                self.story.append(f"No expansion is available: {error}")
        training = min(_FIRST_TRAINING_SECONDS, self.budget / 4)
        while True:
            yield 1.5 * training
            if self.left() < 2 * training or self._paths_never_end():
                break
            control = train(problem, seconds=training, seed=self.seed)
            self._pilot(f"neural after {training:.0f} s of training", control)
            training *= 3
        yield math.inf

    def _pilot(self, name: str, control: Control) -> None:
        problem = self.problem
        short = problem.with_horizon(min(problem.steps, _PILOT_STEPS))
        bound = control.on(short) if problem.horizon is None else control
        started = time.perf_counter()
        try:
            weights = Sampler(bound, compile=False).draw(
                min(_PILOT_PATHS, chunk_size(problem)), seeds.derive(self.seed, "pilot", name)
            )
        except BlowUpError:
            if isinstance(control, Plain):
                raise
            self.story.append(f"{name}: its pilot paths blew up.")
            return
        each = ranks.agree(time.perf_counter() - started) / weights.count
        pilot = judge(bound, weights, each * weights.count)
        paths = max((pilot.rel_error / (_MARGIN * self.rtol)) ** 2, 4.0 * weights.count)
        if weights.cut_off and self._mean_steps(pilot) < problem.steps / 12:
            # The pilot's own limit cut paths off. Lengths are about exponential beyond it.
            each *= self._mean_steps(pilot) * problem.dt / pilot.mean_path_length
            trusted = len(pilot.reasons) == 1
            paths = max(paths, (_MARGIN * self.rtol) ** -2)
        elif not pilot.reliable and name.startswith("neural") and pilot.rel_error < 1:
            # A few outliers can fail a short pilot. A longer run is cheaper than training again.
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
        return isinstance(self.problem, MeanExitTime) and steps > self.problem.steps / 12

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
        result = replace(
            judge(option.control, weights, spent),
            method=option.name.split()[0],
            control=option.control,
        )
        if result.reliable and result.log_stderr > self.rtol:
            short = (
                f"The time budget ended at a relative standard error of {result.log_stderr:.2g}."
            )
            result = replace(result, notes=(*result.notes, short))
        if not result.reliable:
            self.story.append(f"{option.name}: the full run was not reliable.")
        self.finals.append(result)
        return result

    def _last_resort(self, tried: set[str]) -> Result:
        """Spend what is left on the most promising control, or else report its pilot."""
        option = min(self.options, key=lambda o: (o.seconds, -o.pilot.effective_paths))
        if option.name not in tried and not option.pilot.cut_off and self.left() > 0:
            self._sample(
                replace(option, paths=min(option.paths, 0.5 * self.left() / option.seconds_a_path))
            )
        pilot = replace(option.pilot, method=option.name.split()[0], control=option.control)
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


@entry_point
def solve(problem: Problem, rtol: float = 0.01, seed: int = 0, *, seconds: float = 840) -> Result:
    """Estimate a quantity to a relative standard error of `rtol`, within about `seconds`.

    It tries plain Monte Carlo, then the instanton controls, and trains only while sampling is
    predicted to cost more than training. Choices rest on timed pilots, so they can differ between
    machines. The result's `method`, `explanation` and `control` say what was chosen and why.
    """
    check_problem(problem)
    rtol, seconds = checks.positive("rtol", rtol), checks.positive("seconds", seconds)
    return _Solver(problem, rtol, checks.count("seed", seed, least=0), seconds).run()
