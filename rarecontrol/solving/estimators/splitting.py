"""Splitting, with particles that are steered by the score on which they branch."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from rarecontrol.controls.plain import Plain
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.solving import continuum
from rarecontrol.solving.branching import Brancher, Branching, Splitter
from rarecontrol.solving.driver import paths_for
from rarecontrol.solving.estimators.base import FEWEST_PILOTS, Estimator, Offer, Request, Trial
from rarecontrol.splitting.cross_check import FAILURES
from rarecontrol.splitting.learning import learn_score, learn_steering
from rarecontrol.support import budget, seeds

# The usual work of learning a score, and one for its cross-check. Noise that reads the state makes
# their steps dearer by the second factor.
_SCORE_WORK, _CURVED = 20.0, 5.0
MOST_SCORES = 3
# In more, no score can be learned, and subset simulation takes its place.
_MOST_DIMENSIONS = 128
# The chance of improving on splitting, once a score has been found.
RARELY = 0.05
# Extrapolating from two independent chains multiplies the particles by about this.
_TWO_CHAINS = 2.0
# A pilot says nothing with fewer effective families, or with this share of them cut off. Then the
# last score has its run all the same, since a pilot may be too short for a long wait.
_FEWEST_FAMILIES, _MOST_CUT_OFF = 10, 0.5


class Branched(Estimator):
    """By families of particles that branch."""

    splitter: Brancher[Any]
    sample: Branching[Any]

    @property
    def spent(self) -> float:
        return self.sample.spent

    def particles_for(self, rtol: float) -> float:
        return paths_for(self.pilot.rel_error, rtol) * _TWO_CHAINS**self.request.problem.continuous

    def run(self, allowance: float) -> Result | None:
        """It is never put aside, since nothing cheaper comes after it."""
        return self.sample.to_tolerance(self.request.rtol, self.paths)

    def with_step_error(self, result: Result, spent: float) -> Result:
        """Branching chains cannot be coupled, so the SDE gets a rough run of its own."""
        problem, rtol, seed, *_ = self.request
        if problem.continuous:
            return result
        found = TimeStepError.unknown("it comes from a separate run for the SDE")
        rtol, allowance = max(rtol, continuum.ROUGH_RTOL), max(continuum.ROUGH_WORK, self.spent)
        with budget.stage():
            sample = Branching(
                self.splitter, problem.with_dt(None), rtol, seeds.derive(seed, "SDE")
            )
            sde = sample.to_tolerance(rtol, 2 * self.pilot.paths, False, allowance)
            found = found if sde is None else continuum.gap(result, sde, found)
        return replace(result, time_step=found)


class Splitting(Branched):
    """Steered by so many independent `scores`, if any can be learned."""

    def __init__(self, request: Request, scores: int) -> None:
        problem, name = request.problem, _name(scores)
        self.splitter = splitter = Splitter(learn_score(problem), learn_steering(problem, scores))
        super().__init__(name, splitter.steering or Plain(problem), request)
        count, seed = request.pilot_paths, seeds.derive(request.seed, "pilot", name)
        population = splitter.pilot(problem, count, seed)
        self.pilot, self.path_work = self.labelled(population.result), population.path_work
        self.sample = Branching(
            self.splitter, problem, request.rtol, seeds.derive(request.seed, name)
        )
        trusted = self.pilot.effective_paths > _FEWEST_FAMILIES
        trusted &= self.pilot.cut_off < _MOST_CUT_OFF * count or scores == MOST_SCORES
        paths = max(self.particles_for(request.rtol), FEWEST_PILOTS * count)
        self.paths = paths if trusted else math.inf


def steered_splitting(request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    """After a full run that fails, one more score joins."""
    problem = request.problem
    if not problem.splits or (problem.horizon and problem.sde.dimension > _MOST_DIMENSIONS):
        return
    work = _SCORE_WORK * _CURVED**problem.sde.noise_reads_state

    def build(scores: int) -> Splitting | None:
        needed = scores == 1 or not trials[-2].open
        return Splitting(request, scores) if needed and learn_steering(problem, scores) else None

    for scores in range(1, MOST_SCORES + 1):
        yield Offer(_name(scores), work, partial(build, scores), FAILURES, partial(_chance, scores))
        if trials[-1].estimator is None:
            return


def _chance(scores: int, rival: Estimator) -> float:
    """An earlier run of splitting has its turn first, and so has a proposal for the whole noise."""
    return (
        RARELY if scores > 1 or rival.control.whole_normals or isinstance(rival, Branched) else 1.0
    )


def _name(scores: int) -> str:
    return "splitting" + f" on {scores} scores" * (scores > 1)
