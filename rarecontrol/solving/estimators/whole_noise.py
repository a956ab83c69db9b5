"""Importance sampling under proposals for all of a path's noise, which need no d × d matrix."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from rarecontrol.controls.instanton_blend import instanton_blend
from rarecontrol.controls.tilted_noise import tilted_noise
from rarecontrol.controls.whole_noise import WholeNoise
from rarecontrol.errors import InstantonError
from rarecontrol.instanton.matrix_free.crowd import can_be_searched
from rarecontrol.instanton.matrix_free.grid import SEVERAL, suits_whole_noise
from rarecontrol.problems.base import Problem
from rarecontrol.solving.adapting import with_best_shares, with_tangents
from rarecontrol.solving.estimators.base import Estimator, Offer, Request, Trial
from rarecontrol.solving.estimators.weighted import Weighted
from rarecontrol.support import seeds

Maker = Callable[[int], WholeNoise | None]

_PILOT_PATHS, _TAME = 1024, 15.0
# The usual work of finding instantons or a tilt, in plain paths.
_PREPARING_PATHS = 6000
# Each round of tangents draws so many paths.
_ROUNDS = (8192, 16_384, 32_768)
# A tilt seldom has a smaller `rel_error` than the first. At the second, a pilot had one hit.
_GOOD, _HOPELESS = 4.0, 31.0
_HEAVY = 0.35


class WholeWeighted(Weighted):
    @property
    def pilot_paths(self) -> int:
        return _PILOT_PATHS


def whole_noise_first(request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    if suits_whole_noise(request.problem):
        yield from _offers(request, trials)


def whole_noise_later(request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    """Where the searches with matrices have had their turn."""
    if request.problem.sde.dimension >= SEVERAL and not suits_whole_noise(request.problem):
        yield from _offers(request, trials)


def _offers(request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    problem, plain = request.problem, trials[0].estimator
    if not can_be_searched(problem) or plain is None:
        return

    def offer(name: str, make: Maker, work: float, chance: Callable[[Estimator], float]) -> Offer:
        def build() -> Estimator | None:
            control = make(seeds.derive(request.seed, "fit", name))
            return None if control is None else WholeWeighted(name, control, request, _TAME)

        return Offer(name, work, build, (InstantonError,), chance)

    work = _PREPARING_PATHS * plain.path_work
    yield offer("instantons", partial(_fitted, instanton_blend, problem), work, lambda rival: 1.0)
    yield offer("tilt", partial(_fitted, tilted_noise, problem), work, _chance_of_a_tilt)
    for number, paths in enumerate(_ROUNDS, start=1):
        ours = [trial.estimator for trial in trials if isinstance(trial.estimator, WholeWeighted)]
        # Later rounds go on from the one before.
        base = trials[-1].estimator if number > 1 else min(ours, key=_error, default=None)
        if base is None or not isinstance(base.control, WholeNoise) or _error(base) > _HOPELESS:
            return
        name = f"{base.name.split()[0]} with tangents, round {number}"
        make = partial(with_tangents, base.control, paths)
        yield offer(name, make, paths * base.path_work, _chance_of_tangents)


def _fitted(make: Callable[[Problem], WholeNoise], problem: Problem, seed: int) -> WholeNoise:
    return with_best_shares(make(problem), _PILOT_PATHS, seed)


def _error(estimator: Estimator) -> float:
    return estimator.pilot.rel_error


def _chance_of_a_tilt(rival: Estimator) -> float:
    return float(not isinstance(rival, WholeWeighted) or _error(rival) > _GOOD)


def _chance_of_tangents(rival: Estimator) -> float:
    """They lighten a tail, and do little else."""
    return float(not rival.pilot.reliable or rival.pilot.pareto_shape > _HEAVY)
