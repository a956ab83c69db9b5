"""Importance sampling under proposals for all of a path's noise, which need no d × d matrix."""

import math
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
from rarecontrol.solving.verdict import doubts
from rarecontrol.support import seeds

Maker = Callable[[int], WholeNoise | None]

_PILOT_PATHS, _TAME = 1024, 15.0
# The usual work of finding instantons or a tilt, in plain paths.
_PREPARING_PATHS = 6000
# Each round of tangents draws so many paths.
_ROUNDS = (8192, 16_384, 32_768)
# A tilt seldom has a smaller `rel_error` than the first. At the second, a pilot had one hit.
_GOOD, _HOPELESS = 4.0, 31.0
# A flat edge gives less `rel_error` than the first. A heavy tail has a Pareto shape above the
# second, and one path's weight a skewness above the third.
_FLAT, _HEAVY, _SKEWED = 1.5, 0.35, 6.0
# A run that ends with a heavy tail has cost several times its forecast.
_EAGERNESS = 2.0


class WholeWeighted(Weighted):
    long_enough = 2**17

    def run_pilot(self) -> None:
        """One that a short pilot leaves in doubt gets a longer one."""
        self.trial_run.draw(_PILOT_PATHS)
        weights = self.trial_run.weights
        if weights.rel_error < _TAME and doubts(self.control, weights):
            self.trial_run.draw(3 * _PILOT_PATHS)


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

    def fitted(name: str, make: Callable[[Problem], WholeNoise]) -> Offer:
        def control(seed: int) -> WholeNoise:
            return with_best_shares(make(problem), _PILOT_PATHS, seed)

        work = _PREPARING_PATHS * plain.path_work
        return _offer(name, control, request, work, _chance_of_another)

    yield fitted("instantons", instanton_blend)
    rest = [blend := trials[-1].estimator]
    if blend is not None and _error(blend) < _GOOD:
        yield from _with_tangents(blend, request, trials)
        rest = []
    if blend is None or not problem.stops_early:  # one tilt cannot serve every time of exit
        yield fitted("tilt", tilted_noise)
        rest.append(trials[-1].estimator)
    best = min(filter(None, rest), key=_error, default=None)
    if best is not None and _error(best) < _HOPELESS:
        yield from _with_tangents(best, request, trials)


def _offer(
    name: str, make: Maker, request: Request, work: float, chance: Callable[[Estimator], float]
) -> Offer:
    def build() -> Estimator | None:
        control = make(seeds.derive(request.seed, "fit", name))
        return None if control is None else WholeWeighted(name, control, request, _TAME)

    return Offer(name, work, build, (InstantonError,), chance)


def _with_tangents(first: Estimator, request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    rounds = _Tangents(first)
    for number, paths in enumerate(_ROUNDS, start=1):
        name, work = f"{first.name} with tangents, round {number}", paths * rounds.base.path_work
        yield _offer(name, partial(rounds.add, paths), request, work, rounds.chance)
        if (latest := trials[-1].estimator) is None:
            return
        rounds.base = latest


class _Tangents:
    """Rounds that each go on from the last. They lighten a tail, and do little else."""

    def __init__(self, base: Estimator) -> None:
        is_blend = base.name == "instantons"
        self.base, self.was_heavy = base, _error(base) > _FLAT if is_blend else _is_heavy(base)

    def add(self, paths: int, seed: int) -> WholeNoise | None:
        assert isinstance(self.base.control, WholeNoise)
        control, weights = with_tangents(self.base.control, paths, seed)
        self.was_heavy = (
            weights.pareto_shape > _HEAVY and weights.skewness > _SKEWED
        ) or _is_heavy(self.base)
        if self.was_heavy and control is not None:
            self.base.paths = math.inf  # its pilot was too short to see that
        return control

    def chance(self, rival: Estimator) -> float:
        return _EAGERNESS * (self.was_heavy or _is_heavy(rival))


def _is_heavy(estimator: Estimator) -> bool:
    return estimator.pilot.pareto_shape > _HEAVY and not estimator.pilot.reliable


def _error(estimator: Estimator) -> float:
    return estimator.pilot.rel_error


def _chance_of_another(rival: Estimator) -> float:
    return float(not isinstance(rival, WholeWeighted) or _error(rival) > _GOOD)
