"""Importance sampling under a network, which trains in rounds for as long as that may pay."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

from rarecontrol.controls.base import Control
from rarecontrol.solving.estimators.base import Estimator, Offer, Request, Trial
from rarecontrol.solving.estimators.splitting import RARELY, Splitting
from rarecontrol.solving.estimators.subsets import SubsetSimulation
from rarecontrol.solving.estimators.weighted import Weighted, has_headroom
from rarecontrol.support import budget, ranks
from rarecontrol.training.course import Course
from rarecontrol.training.settings import Settings

# The usual work of setting up, and of an update with its share of draws and validations.
_SET_UP_WORK, _UPDATE_WORK = 4.0, 0.015
# A first round has at most so many updates, and takes at most this share of the budget.
_FIRST_UPDATES, _FIRST_SHARE = 400, 1 / 8
# The chance that a round of training improves on a control that is sound.
_OFTEN = 2 / 3

Builder = Callable[[str, Control, Request], Estimator]
_WEIGHTED: Builder = partial(Weighted, tame=1.0)


class _Training:
    def __init__(self, request: Request, estimator: Builder) -> None:
        self.request, self.estimator, self.was_cut = request, estimator, False

    @cached_property
    def course(self) -> Course:
        problem, _, seed, *_ = self.request
        return Course(problem, Settings([problem.eps], seed=seed))

    def round(self, number: int, updates: int, name: str) -> Estimator:
        """Every rank trains the network that one process would."""
        with budget.stage(share=0.8) as stage, ranks.alone():
            self.course.train_round(number, updates)
        self.was_cut = stage.cut
        with ranks.alone():
            control = self.course.best(or_mixture=False)  # which has had its own pilot
        if stage.cut:
            control.load_state_dict(ranks.agree(control.state_dict()))  # each stopped elsewhere
        return self.estimator(name, control, self.request)


def trained_networks(
    request: Request, trials: Sequence[Trial], estimator: Builder = _WEIGHTED
) -> Iterator[Offer]:
    """Each round goes on from the last, and is twice as long."""
    problem, plain = request.problem, trials[0].estimator
    # A control variate leaves the paths as long as they are.
    if problem.time_rate and plain is not None and not has_headroom(problem, plain.pilot):
        return
    training, total = _Training(request, estimator), 0
    first = math.ceil(min(_FIRST_UPDATES, _FIRST_SHARE * budget.planned() / _UPDATE_WORK))
    for number in itertools.count():
        updates = first * 2**number
        total, work = total + updates, updates * _UPDATE_WORK + _SET_UP_WORK * (number == 0)
        name = f"neural after {total:,} updates"
        build = partial(training.round, number, updates, name)
        yield Offer(name, work, build, chance=partial(_chance, trials))
        if trials[-1].estimator is None or training.was_cut:
            return


def _chance(trials: Sequence[Trial], rival: Estimator) -> float:
    last = trials[-1]
    lost = last.offer.name.startswith("neural") and rival.work < last.work_ahead < math.inf
    # A network's paths are dearer, so all that it can save is their number.
    fewest = rival.request.fewest_paths(rival.request.pilot_paths, rival.pilot.log_value)
    is_whole = rival.control.whole_normals or isinstance(rival, SubsetSimulation)
    if lost or rival.paths < 2 * fewest or is_whole:
        return 0.0
    # More training seldom finds a route that a network has lost.
    missed = any(_failed_its_checks(t) for t in trials if t.offer.name.startswith("neural"))
    splits = any(isinstance(trial.estimator, Splitting) for trial in trials)
    return RARELY if missed or splits else _OFTEN


def _failed_its_checks(trial: Trial) -> bool:
    judged = trial.result or (None if trial.estimator is None else trial.estimator.pilot)
    return judged is not None and not judged.reliable and bool(judged.checked)
