"""Chooses an estimator for one problem, by counted work.

Candidates make their offers in the order of the list. Before an offer is taken up, the cheapest
estimator so far has its run if its work, times the chance that the offer improves on it, is no more
than the offer's. The first run that passes its checks is the answer.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from rarecontrol.controls.plain import Plain
from rarecontrol.errors import BlowUpError, summarize
from rarecontrol.instanton.search import UnboundedError
from rarecontrol.sampling.result import Attempt, Result
from rarecontrol.solving import continuum
from rarecontrol.solving.estimators.base import Candidate, Estimator, Offer, Request, Trial
from rarecontrol.solving.estimators.neural import trained_networks
from rarecontrol.solving.estimators.sobol import sobol_points
from rarecontrol.solving.estimators.splitting import Branched, steered_splitting
from rarecontrol.solving.estimators.subsets import subset_simulation
from rarecontrol.solving.estimators.weighted import (
    grid_control,
    has_headroom,
    instanton_controls,
    mean_steps,
    plain,
)
from rarecontrol.solving.estimators.whole_noise import whole_noise_first, whole_noise_later
from rarecontrol.solving.explosion import explosion
from rarecontrol.solving.growth import estimator as growth
from rarecontrol.solving.verdict import LEAST_EFFECTIVE_PATHS, no_answer
from rarecontrol.support import budget, clock

CANDIDATES: list[Candidate] = [
    plain,
    whole_noise_first,
    subset_simulation,
    instanton_controls,
    grid_control,
    sobol_points,
    whole_noise_later,
    steered_splitting,
    trained_networks,
]

# A run is put aside once it needs this many times the work at which it would not have begun.
_OVERRUN = 2.0
# Preparing an estimator may take this share of the time that is left.
_PREPARING = 0.75


def choose(request: Request) -> Result:
    """Within the stage of the budget that is under way. If that ends, the best answer so far."""
    choice, answer = _Choice(request), None
    with budget.stage() as stage:
        answer = choice.first_reliable() or choice.last_resort()
    return choice.told(choice.best_attempt() if stage.cut or answer is None else answer)


class _Choice:
    def __init__(self, request: Request) -> None:
        self.request, self.trials = request, list[Trial]()

    @property
    def estimators(self) -> list[Estimator]:
        return [trial.estimator for trial in self.trials if trial.estimator is not None]

    @property
    def spent(self) -> float:
        return sum(trial.spent for trial in self.trials)

    def first_reliable(self) -> Result | None:
        """Or a pilot, if the step is unstable or the quantity is not finite."""
        candidates = growth.CANDIDATES if self.request.problem.is_rate else CANDIDATES
        offers = (offer for each in candidates for offer in each(self.request, self.trials))
        for offer in itertools.chain(offers, [None]):
            while (trial := self._due_before(offer)) is not None:
                self._run(trial, _OVERRUN * self._patience(trial, offer))
                if trial.result is not None and trial.result.reliable:
                    return trial.result
            if offer is None or (self.trials and budget.is_over()):
                break
            estimator = self._prepare(offer)
            if estimator is not None and _condemns_step(estimator):
                return replace(estimator.pilot, time_step=continuum.UNSTABLE)
            if estimator is not None and (reason := explosion(self.request.problem)):
                return replace(estimator.pilot, reliable=False, reasons=(reason,))
        return None

    def last_resort(self) -> Result | None:
        """Spend half of the budget on the most promising estimator, trusted or not."""
        if not self.estimators or budget.is_over():
            return None
        estimator = self._most_promising()
        trial = next(trial for trial in self.trials if trial.estimator is estimator)
        if trial.open and (isinstance(estimator, Branched) or not estimator.pilot.cut_off):
            estimator.paths = min(estimator.paths, 0.5 * budget.planned() / estimator.path_work)
            self._run(trial, math.inf)
        return trial.result if trial.result is not None and trial.result.reliable else None

    def best_attempt(self) -> Result:
        if not self.estimators:
            return no_answer(self.request.problem)
        runs = [trial.result for trial in self.trials if trial.result is not None]
        result = max([*runs, self._most_promising().pilot], key=lambda run: run.effective_paths)
        failure = (
            f"Cannot reach rtol = {self.request.rtol:g} with a trusted error bar within "
            f"{budget.planned():.3g} s."
        )
        if budget.was_interrupted():
            failure = "No full run had passed its checks yet."
        return replace(result, reliable=False, reasons=(failure, *result.reasons))

    def told(self, result: Result) -> Result:
        """With what was tried, what each cost, and why one won."""
        trials, problem = [trial for trial in self.trials if trial.outcome], self.request.problem
        story = [f"{trial.offer.name}: {trial.outcome}." for trial in trials]
        if result.reliable:
            story.insert(0, f"Chose {result.method}, the cheapest so far that passed its checks.")
        elif result.method is not None:
            story.insert(0, f"The best attempt was {result.method}.")
            if problem.time_rate and not has_headroom(problem, pilot := self.estimators[0].pilot):
                story.append(
                    f"Paths last {mean_steps(problem, pilot):.2g} steps or more on average, too "
                    "close to max_steps. Raise max_steps and the budget, or use a larger dt."
                )
        attempts = (Attempt(t.offer.name, t.outcome, t.spent, t.seconds) for t in trials)
        return replace(result, explanation=" ".join(story), attempts=tuple(attempts))

    def _due_before(self, offer: Offer | None) -> Trial | None:
        """The cheapest, if it is to run now and its pilot passes the cross-checks."""
        while True:
            best = min(self.trials, key=lambda trial: trial.work_ahead, default=None)
            if best is None or best.estimator is None or best.work_ahead == math.inf:
                return None
            if (work := best.work_ahead) > self._patience(best, offer) or budget.is_over():
                return None
            with _timed(best):
                best.estimator.cross_check()
            if best.work_ahead == work:
                return best
            best.outcome = _forecast(best.estimator)

    def _patience(self, trial: Trial, offer: Offer | None) -> float:
        """The most work for which this trial runs before the offer is taken up."""
        assert trial.estimator is not None
        if offer is None or not (chance := offer.chance(trial.estimator)):
            return math.inf
        # An offer must not cost an answer that the budget would have allowed.
        left = budget.planned() - self.spent
        left -= trial.work_ahead if trial.work_ahead < left else 0.0
        return offer.work / chance if 2 * offer.work <= max(left, 0.0) else math.inf

    def _prepare(self, offer: Offer) -> Estimator | None:
        trial, first, label = Trial(offer), not self.trials, f"preparing {offer.name}"
        self.trials.append(trial)
        failures: tuple[type[Exception], ...] = (BlowUpError, *offer.failures)
        try:
            with (
                _timed(trial),
                budget.finishing(label) if first else budget.stage(label, _PREPARING) as stage,
            ):
                estimator = offer.build()
        except failures as error:
            if first or isinstance(error, UnboundedError):
                raise
            trial.error, trial.outcome = error, f"not available ({summarize(error).rstrip('.')})"
            return None
        if stage.cut:
            trial.outcome = "its preparation was cut short"
        elif estimator is not None:
            trial.estimator, trial.open, trial.outcome = estimator, True, _forecast(estimator)
        return trial.estimator

    def _run(self, trial: Trial, allowance: float) -> None:
        estimator, trial.open = trial.estimator, False
        assert estimator is not None
        try:
            with _timed(trial):
                result = estimator.run(allowance)
                trial.result = None if result is None else self._finished(estimator, result)
        except BlowUpError:
            if isinstance(estimator.control, Plain):
                raise
            trial.outcome += ", but some paths of the full run blew up"
            return
        if trial.result is None:
            trial.open = allowance < estimator.spent + estimator.work
            trial.outcome = _forecast(estimator)
        elif not trial.result.reliable:
            trial.outcome += ", but the full run was not reliable"

    def _finished(self, estimator: Estimator, result: Result) -> Result:
        problem, _, _, compares = self.request
        runs = [e.pilot for e in self.estimators] + [t.result for t in self.trials if t.result]
        result = estimator.against(result, runs)
        if result.reliable and not result.cancels and (compares or problem.continuous):
            result = estimator.with_step_error(result, self.spent)
        if not result.reliable or result.cancels:
            return result
        short = estimator.about_the_tolerance(result)
        return result if short is None else replace(result, notes=(*result.notes, short))

    def _most_promising(self) -> Estimator:
        return min(self.estimators, key=lambda each: (each.work, -each.pilot.effective_paths))


def _condemns_step(estimator: Estimator) -> bool:
    """Whether paths that any control must draw are unstable, and not just a wild one's."""
    pilot = estimator.pilot
    typical = isinstance(estimator.control, Plain) or pilot.effective_paths > LEAST_EFFECTIVE_PATHS
    return typical and not pilot.stable


def _forecast(estimator: Estimator) -> str:
    if estimator.paths == math.inf:
        return "not reliable in a pilot"
    error, work = estimator.pilot.rel_error, estimator.work
    return f"rel_error {error:.3g} in a pilot, so about {work:.2g} s of counted work"


@contextmanager
def _timed(trial: Trial) -> Iterator[None]:
    watch = clock.Stopwatch()
    try:
        yield
    finally:
        trial.seconds += watch.seconds
