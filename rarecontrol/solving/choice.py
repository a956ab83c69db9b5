"""Chooses a control for one chain by timed pilots, and samples to a tolerance."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from rarecontrol.analysis.exact.exact import optimal
from rarecontrol.analysis.exact.kernel import TooHardError
from rarecontrol.controls.base import Control
from rarecontrol.controls.linear import g1
from rarecontrol.controls.mixture import mixture
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.pushes import pushes
from rarecontrol.errors import BlowUpError, InstantonError, summarize
from rarecontrol.instanton.search import UnboundedError, search_is_cheap
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.result import Result
from rarecontrol.solving import continuum, step_error
from rarecontrol.solving.pilots import (
    Option,
    against_evidence,
    has_headroom,
    mean_steps,
    run_pilot,
    splitting_pilot,
)
from rarecontrol.solving.splitter import Splitter
from rarecontrol.solving.time_step import Ladder
from rarecontrol.solving.verdict import tolerance_for
from rarecontrol.solving.weighing import Weighing
from rarecontrol.splitting.witness import FAILURES
from rarecontrol.support import deadline, ranks, seeds
from rarecontrol.training.course import Course
from rarecontrol.training.settings import Settings

# Sampling that takes less than this is not worth the search for a better control.
_QUICK_SECONDS = 1.0
# A run is put aside once it needs this many times as long as preparing the next control would.
_OVERRUN = 2.0
# A first round of training, and about what that takes with the set-up and a pilot.
_FIRST_TRAINING_SECONDS, _SET_UP_SECONDS = 6.0, 10.0
# About what a score and its witness take to learn. After a failed run, one more score joins.
_SCORE_SECONDS, _MOST_SCORES = 20.0, 3
# Noise that reads the state makes their steps this much dearer, and needs more of them.
_CURVED_COST = 5.0
# Where scores are needed training often fails, so splitting goes first if it takes up to this long.
_SPLITTING_SECONDS = 300.0
# In one dimension the optimal control comes from a grid, if that takes no longer than this.
_GRID_SECONDS, _USUAL_GRID_SECONDS = 15.0, 1.5
# The share of the budget that is kept for the time step's error.
_STEP_RESERVE = 0.25
# Work that is under way may pass the budget by this share, or by these seconds.
_GRACE, _LEAST_GRACE = 0.03, 5.0


class Choice:
    """One that `compares` also measures how far a chain that was asked for lies from the SDE."""

    def __init__(
        self,
        problem: Problem,
        rtol: float,
        seed: int,
        seconds: float,
        started: float,
        compares: bool,
    ) -> None:
        self.problem, self.rtol, self.seed, self.budget = problem, rtol, seed, seconds
        self.started, self.deadline, self.compares = started, started + seconds, compares
        self.story: list[str] = []
        self.options: list[Option] = []
        self.tried: set[str] = set()
        self.finals: list[Result] = []
        self.runs: dict[str, Weighing] = {}

    def left(self, reserve: float = _STEP_RESERVE) -> float:
        return ranks.agree(self.deadline - time.monotonic()) - reserve * self.budget

    def run(self) -> Result:
        self._pilot("naive", Plain(self.problem))
        try:
            with deadline.ending_at(self.deadline + max(_GRACE * self.budget, _LEAST_GRACE)):
                return self._told(self._first_reliable() or self._last_resort())
        except deadline.OutOfTime:
            self.story.append("The time budget ended work that was under way.")
            return self._told(self._best_attempt())

    def _first_reliable(self) -> Result | None:
        """Or one that shows the step to be unstable."""
        for patience in self._widen_options():
            for option in (o for o in self.options if o.condemns_step):
                return replace(option.labelled(option.pilot), time_step=continuum.UNSTABLE)
            while (best := self._cheapest(patience)) is not None:
                if best.seconds > min(patience, self.left()):
                    break
                result = self._sample(best, _OVERRUN * patience)
                if result is not None and result.reliable:
                    return result
        return None

    def _against_evidence(self, result: Result) -> Result:
        pilots = [option.labelled(option.pilot) for option in self.options]
        # With both signs, a run that misses mass can lie on either side.
        runs = [run for run in (*pilots, *self.finals) if not self.problem.signed or run.reliable]
        return against_evidence(result, [run for run in runs if not run.cancels])

    def _noting_shortfall(self, result: Result) -> Result:
        if not result.reliable or result.cancels or result.log_stderr <= self._tolerance(result):
            return result
        short = f"The time budget ended at a relative standard error of {result.log_stderr:.2g}."
        return replace(result, notes=(*result.notes, short))

    def _tolerance(self, result: Result) -> float:
        return tolerance_for(self.problem, result, self.rtol)

    def _cheapest(self, within: float = math.inf) -> Option | None:
        """One that is expected `within` these seconds has faced the witnesses."""
        while True:
            untried = [option for option in self.options if option.name not in self.tried]
            best = min(untried, key=lambda option: option.seconds, default=None)
            if best is None or best.witnessed is None or best.seconds > within:
                return best
            self._revise(best.witnessed())

    def _revise(self, option: Option) -> None:
        place = [known.name for known in self.options].index(option.name)
        self.story[self.story.index(str(self.options[place]))] = str(option)
        self.options[place] = option

    def _training_may_pay(self, seconds: float) -> bool:
        if self.left(reserve=0) < 2 * seconds or self._paths_never_end():
            return False
        best, last = self._cheapest(), self.options[-1]
        if best is None or best.seconds == math.inf:
            return True
        # A network's paths are dearer, so all that it can save is their number.
        if best.needs_few_paths:
            return False
        # Neither forfeit a sure answer, nor train again where a sound network has lost.
        lost = last.name.startswith("neural") and best.seconds < last.seconds < math.inf
        return not lost and not 0 <= self.left() - best.seconds < 2 * seconds

    def _widen_options(self) -> Iterator[float]:
        """Add ever dearer controls. Each time, yield what the next would cost in seconds."""
        problem = self.problem
        if search_is_cheap(problem):
            yield _QUICK_SECONDS
            try:
                self._pilot("g1", g1(problem))
                self._pilot("mixture", mixture(problem))
            except UnboundedError:
                raise
            except InstantonError as error:
                self.story.append(f"No expansion is available: {error}")
            if not problem.sde.noise_reads_state:
                yield _QUICK_SECONDS
            with suppress(InstantonError):
                self._pilot("open_loop", pushes(problem))
        if problem.sde.dimension == 1:
            yield _USUAL_GRID_SECONDS
            with suppress(TooHardError, BlowUpError):
                self._pilot(
                    "optimal", optimal(problem, seconds=min(_GRID_SECONDS, self.budget / 8))
                )
        for scores in range(1, _MOST_SCORES + 1) if problem.splits else ():
            yield _SCORE_SECONDS * (_CURVED_COST if problem.sde.noise_reads_state else 1)
            failed = scores == 1 or self.options[-1].name in self.tried
            if not failed or self.left() <= 0 or not self._pilot_splitting(scores):
                break
            yield _SPLITTING_SECONDS
        yield from self._trainings()

    def _trainings(self) -> Iterator[float]:
        """Each round goes on from the last."""
        rounds, course, ahead = None, None, min(_SET_UP_SECONDS, self.budget / 8)
        while True:
            yield 1.5 * ahead
            if not self._training_may_pay(ahead):
                # The answer that seemed sure has its run. If it fails, training may pay after all.
                yield math.inf
                if not self._training_may_pay(ahead):
                    return
            if course is None or rounds is None:
                settings = Settings(
                    [self.problem.eps], seconds=max(self.left(), ahead), seed=self.seed
                )
                # The mixture has had its own pilot.
                course = Course(self.problem, settings, falls_back=False)
                rounds = course.rounds(min(_FIRST_TRAINING_SECONDS, self.budget / 8))
            try:
                ahead = next(rounds, math.inf)
            finally:
                course.close()
            trained = ranks.agree(course.module.elapsed)
            self._pilot(f"neural after {trained:.3g} s of training", course.best())

    def _pilot(self, name: str, control: Control) -> None:
        try:
            option = run_pilot(name, control, self.rtol, self.seed)
        except BlowUpError:
            if isinstance(control, Plain):
                raise
            self.story.append(f"{name}: its pilot paths blew up.")
        else:
            self.options.append(option)
            self.story.append(str(option))

    def _pilot_splitting(self, scores: int) -> bool:
        try:
            option = splitting_pilot(self.problem, scores, self.rtol, self.seed)
        except FAILURES as error:
            self.story.append(f"splitting: its pilot failed ({summarize(error)}).")
            return False
        if option is not None:
            self.options.append(option)
            self.story.append(str(option))
        return option is not None

    def _paths_never_end(self) -> bool:
        """A control variate leaves the paths as long as they are, so training cannot help."""
        return bool(self.problem.time_rate) and not has_headroom(
            self.problem, self.options[0].pilot
        )

    def _sample(self, option: Option, patience: float = math.inf) -> Result | None:
        """None if it blew up, or was put aside."""
        self.tried.add(option.name)
        try:
            result = (
                self._weigh(option, patience)
                if option.splitter is None
                else self._split(option, option.splitter)
            )
        except BlowUpError:
            if isinstance(option.control, Plain):
                raise
            self.story.append(f"{option.name}: some paths of the full run blew up.")
            return None
        if result is None:
            return None
        if not result.reliable:
            self.story.append(f"{option.name}: the full run was not reliable.")
        self.finals.append(self._noting_shortfall(result))
        return self.finals[-1]

    def _split(self, option: Option, splitter: Splitter) -> Result:
        seed = seeds.derive(self.seed, option.name)
        result = self._against_evidence(
            splitter.to_tolerance(self.problem, self.rtol, option.paths, seed, self.left(reserve=0))
        )
        if self.problem.continuous or not self._owes_step_error(result):
            return result
        paths, left = 2 * option.pilot.paths, self.left(reserve=0)
        found = step_error.by_splitting(
            splitter, self.problem, result, self.rtol, paths, seed, left
        )
        return replace(result, time_step=found)

    def _weigh(self, option: Option, patience: float) -> Result | None:
        if option.name not in self.runs:
            self.runs[option.name] = Weighing(option, self.rtol, self.seed)
        run = self.runs[option.name]
        if not run.advance(self.deadline - _STEP_RESERVE * self.budget, patience):
            self.tried.remove(option.name)
            so_far = run.result(witnessed=False)
            self._revise(
                Option(option.name, option.control, so_far, run.wanted, run.seconds_a_path)
            )
            return None
        result = self._against_evidence(run.result())
        if not self._owes_step_error(result):
            return result
        ladder, left = Ladder(run.control, result, run.sampler.trail, self.seed), self.left(0)
        if result.continuous:
            return step_error.taken_out(ladder, self._tolerance(result), left)
        elapsed = ranks.agree(time.monotonic() - self.started)
        return replace(result, time_step=step_error.by_ladder(ladder, self.rtol, left, elapsed))

    def _owes_step_error(self, result: Result) -> bool:
        wanted = self.compares or self.problem.continuous
        return wanted and result.reliable and not result.cancels

    def _last_resort(self) -> Result:
        """Spend what is left on the most promising control, or else report its pilot."""
        self._cheapest()
        option = self._most_promising()
        ends = option.splitter is not None or not option.pilot.cut_off
        if option.name not in self.tried and ends and self.left() > 0:
            self._sample(
                replace(option, paths=min(option.paths, 0.5 * self.left() / option.seconds_a_path))
            )
        return self._best_attempt()

    def _most_promising(self) -> Option:
        return min(self.options, key=lambda o: (o.seconds, -o.pilot.effective_paths))

    def _best_attempt(self) -> Result:
        option = self._most_promising()
        pilot = option.labelled(option.pilot)
        result = max(
            [*self.finals, pilot], key=lambda r: (r.reliable and r is not pilot, r.effective_paths)
        )
        if result.reliable and result is not pilot:
            return result
        if self._paths_never_end():
            steps = mean_steps(self.problem, pilot)
            self.story.append(
                f"Paths last {steps:.2g} steps or more on average, too close to "
                "max_steps. Raise max_steps and the budget, or use a larger dt."
            )
        failure = (
            f"Cannot reach rtol = {self.rtol:g} with a trusted error bar within {self.budget:g} s."
        )
        return replace(result, reliable=False, reasons=(failure, *result.reasons))

    def _told(self, result: Result) -> Result:
        verb = "Chose" if result.reliable else "The best attempt was"
        return replace(result, explanation=" ".join([f"{verb} {result.method}.", *self.story]))
