"""Importance sampling under one control, and the controls that need no training."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from rarecontrol.analysis.exact.exact import optimal
from rarecontrol.analysis.exact.kernel import TooHardError
from rarecontrol.controls.base import Control
from rarecontrol.controls.linear import g1
from rarecontrol.controls.mixture import mixture
from rarecontrol.controls.open_loop import forcings
from rarecontrol.controls.plain import Plain
from rarecontrol.errors import InstantonError
from rarecontrol.instanton.matrix_free.crowd import crowd
from rarecontrol.instanton.search import search_is_cheap, search_work
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.sampling.weights import Weights
from rarecontrol.sampling.work import mean_length
from rarecontrol.solving import continuum
from rarecontrol.solving.coverage import check_coverage
from rarecontrol.solving.defensive import defended
from rarecontrol.solving.driver import EXTENSION, Ending, Sample, drive, paths_for
from rarecontrol.solving.estimators.base import FEWEST_PILOTS, Estimator, Offer, Request, Trial
from rarecontrol.solving.tabulating import tabulated
from rarecontrol.solving.time_step import CoupledChains
from rarecontrol.solving.verdict import cross_checked, doubts, judge, tolerance_for
from rarecontrol.support import budget, clock, progress, seeds

_PILOT_STEPS = 30_000
# The `rel_error` of plain paths for a probability of 2%.
_COMMON_EVENT = 7.0
# A mean path must be this many times shorter than the step limit, or some are cut off.
_HEADROOM = 12
# Extrapolating to dt = 0 multiplies the work by about this. Chains that are read at the horizon
# alone differ little, so a long run needs few coupled paths beyond a first chunk on three grids.
_EXTRAPOLATION, _LONG_EXTRAPOLATION, _THREE_GRIDS = 5.0, 1.5, 7
# A run grows to at most this many times its pilot's forecast.
_MOST_EXCESS = 16
# Of the time that is left, the main run may take these shares without a dt, and with one.
_SHARE = {True: 0.75, False: 0.9}
# The usual work of a search for instantons, and the usual and the most of a grid.
_SEARCH_WORK, _GRID_WORK, _MOST_GRID_WORK = 1.0, 1.5, 15.0
# A search with matrices gives up at about so many routes.
_MOST_ROUTES = 100


class Weighing(Sample):
    """The weights of paths under one control.

    It grows to `most` paths at most, and doubts extend it only if it is `forgiving`.
    """

    most, forgiving = math.inf, False

    def __init__(self, sampler: Sampler, rtol: float, seed: int) -> None:
        self.sampler, self.rtol, self.seed = sampler, rtol, seed
        self.weights, self.seconds = Weights(), 0.0

    @property
    def count(self) -> int:
        return self.weights.count

    @property
    def path_work(self) -> float:
        return self.sampler.path_work(mean_length(self.sampler.control.problem, self.weights))

    @property
    def error(self) -> float:
        """That which `rtol` bounds."""
        return self.weights.rel_error / math.sqrt(self.count)

    def draw(self, paths: int) -> None:
        watch = clock.Stopwatch()
        self.weights += self.sampler.draw(paths, seeds.derive(self.seed, self.count))
        self.seconds += watch.seconds
        progress.estimate(self.weights.brief)

    def shortfall(self) -> float:
        return self.error / self.rtol if self.count < self.most else 0.0

    def is_doubted(self) -> bool:
        return self.forgiving and bool(doubts(self.sampler.control, self.weights))

    def judged(self) -> Result:
        """By its own weights."""
        sampler = self.sampler
        return judge(
            sampler.control, self.weights, sampler.visited, sampler.kernel.way, self.seconds
        )

    def cross_checked(self, result: Result) -> Result:
        control, stderr = self.sampler.control, min(result.log_stderr, self.weights.log_stderr)
        return cross_checked(result, lambda: check_coverage(control, self.weights, stderr=stderr))


class Weighted(Estimator):
    """A few outliers can fail a short run. Below the `rel_error` that is `tame`, a longer run is
    cheaper than another control, and so gets its chance."""

    long_enough = 0.0  # the paths to which doubts may extend a run, however short it began

    def __init__(self, name: str, control: Control, request: Request, tame: float = 0.0) -> None:
        super().__init__(name, control, request)
        problem, self.tame = control.problem, tame
        brief = defended(control.on(problem.with_step_limit(min(problem.steps, _PILOT_STEPS))))
        self.trial_run = self.weighing(
            Sampler(brief, quick=True), seeds.derive(request.seed, "pilot", name)
        )
        self.run_pilot()
        self.sample: Weighing | None = None
        self._price(self.trial_run.judged())

    @property
    def work(self) -> float:
        paths = self.paths
        if self.pilot.continuous:
            paths *= _EXTRAPOLATION
            if not self.control.problem.watches_path:
                first = _THREE_GRIDS * continuum.first_paths(self.control)
                paths = min(paths, _LONG_EXTRAPOLATION * self.paths + first)
        if not (self.pilot.reliable or self.pilot.cut_off):
            paths *= EXTENSION  # a tail that is real gets the run extended
        return paths * self.path_work

    @property
    def spent(self) -> float:
        return 0.0 if self.sample is None else self.sample.spent

    def cross_check(self) -> None:
        if not self.pilot.checked and self.sample is None and self.paths < math.inf:
            self._price(self.trial_run.cross_checked(self.pilot))

    def run(self, allowance: float) -> Result | None:
        if self.sample is None:
            paths = min(self.paths, budget.planned() / self.path_work)
            control = defended(tabulated(self.control, paths))
            sampler = Sampler(control, paths=paths, quick=True)
            self.sample = self.weighing(sampler, seeds.derive(self.request.seed, self.name))
            self.sample.most = _MOST_EXCESS * self.paths
            self.sample.long_enough = self.long_enough
            self.sample.forgiving = self.pilot.rel_error < self.tame
        sample, share = self.sample, _SHARE[self.request.problem.continuous]
        ending = drive(sample, self.paths, self.name, allowance=allowance, share=share)
        if not sample.count:
            return None
        result = self.labelled(sample.judged())
        if ending is Ending.PAUSED:
            self.pilot, self.paths, self.path_work = result, sample.wanted, sample.path_work
            return None
        return sample.cross_checked(result)

    def with_step_error(self, result: Result, spent: float) -> Result:
        assert self.sample is not None
        sampler, (problem, rtol, seed, *_) = self.sample.sampler, self.request
        chains = CoupledChains(sampler.control, result, sampler.visited, seed)
        chains.long_enough = max(chains.long_enough, self.long_enough / 2)
        if result.continuous:
            return continuum.to_tolerance(chains, tolerance_for(problem, result, rtol))
        return replace(result, time_step=continuum.step_error(chains, rtol, spent))

    @property
    def pilot_paths(self) -> int:
        return self.request.pilot_paths

    def run_pilot(self) -> None:
        self.trial_run.draw(self.pilot_paths)

    def weighing(self, sampler: Sampler, seed: int) -> Weighing:
        return Weighing(sampler, self.request.rtol, seed)

    def _price(self, pilot: Result) -> None:
        problem, rtol = self.control.problem, self.request.rtol
        self.pilot, self.path_work = self.labelled(pilot), self.trial_run.path_work
        paths = paths_for(self.trial_run.error * math.sqrt(pilot.paths), rtol)
        paths, trusted = (
            max(paths, self.request.fewest_paths(pilot.paths, pilot.log_value)),
            pilot.reliable,
        )
        if pilot.cut_off and has_headroom(problem, pilot):
            # The pilot's own limit cut paths off. Lengths are about exponential beyond it.
            self.path_work *= mean_steps(problem, pilot) * problem.dt / pilot.mean_path_length
            paths, trusted = max(paths, paths_for(1.0, rtol)), len(pilot.reasons) == 1
        elif not trusted and pilot.rel_error < self.tame:
            paths, trusted = max(paths, EXTENSION * FEWEST_PILOTS * pilot.paths), True
        self.paths = paths if trusted else math.inf


def mean_steps(problem: Problem, pilot: Result) -> float:
    ended = max(pilot.paths - pilot.cut_off, 1)
    return pilot.mean_path_length * pilot.paths / ended / problem.dt


def has_headroom(problem: Problem, pilot: Result) -> bool:
    return mean_steps(problem, pilot) < problem.steps / _HEADROOM


def _offer(
    name: str,
    make: Callable[[Problem], Control],
    request: Request,
    work: float,
    tame: float = 0.0,
) -> Offer:
    def build() -> Weighted:
        return Weighted(name, make(request.problem), request, tame)

    return Offer(name, work, build, (InstantonError, TooHardError))


def plain(request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    """A pilot may be too short for outliers of a known size, or for an event of a few per cent,
    for which splitting learns no score. Those need more paths, and no other method."""
    problem = request.problem
    tame = math.inf if problem.outlier else _COMMON_EVENT * problem.is_probability
    yield _offer("naive", Plain, request, 0.0, tame)


def instanton_controls(request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    if not search_is_cheap(request.problem):
        return
    work = max(_SEARCH_WORK, search_work(request.problem))
    yield _offer("g1", g1, request, work * _routes_known(request.problem, trials))
    if not isinstance(trials[-1].error, InstantonError):
        yield _offer("mixture", mixture, request, 0.0)
    # Where the noise reads the state, feedback can have tails that a pilot does not show.
    work = 0.0 if request.problem.sde.noise_reads_state else _SEARCH_WORK
    yield _offer("open_loop", forcings, request, work, tame=15.0)


def _routes_known(problem: Problem, trials: Sequence[Trial]) -> int:
    """A search with matrices follows again each that one without them has found."""
    was_searched = any(t.estimator is not None and t.offer.name == "instantons" for t in trials)
    return min(len(crowd(problem).optima), _MOST_ROUTES) if was_searched else 1


def grid_control(request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    if request.problem.sde.dimension == 1:
        most = min(_MOST_GRID_WORK, budget.planned() / 8)
        yield _offer("optimal", lambda p: optimal(p, seconds=most), request, _GRID_WORK, tame=10.0)
