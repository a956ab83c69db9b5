"""A mean time from the rate at which paths arrive, once they have forgotten their start.

That takes a time t₀. A weighted ensemble measures the rate. It serves a well of any dimension, and
one that is an orbit of a symmetry, but only one.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from rarecontrol.instanton.matrix_free.grid import SEVERAL
from rarecontrol.problems.base import Problem
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.result import Result
from rarecontrol.solving.branching import Branching, enough_families
from rarecontrol.solving.long_time.ensemble_families import DRIFTS, EnsembleFamilies, family_time
from rarecontrol.solving.long_time.ensemble_pilot import EnsemblePilot
from rarecontrol.solving.long_time.other_wells import other_wells
from rarecontrol.support import budget, seeds

_TRIAL_PATHS = 64
# Where the rate still drifts, t₀ grows by this factor, at most this often.
_SLOWER, _MOST_SLOWINGS = 3.0, 2
_NEUTRAL = 1e-7


def has_an_orbit(problem: StoppedProblem) -> bool:
    """Whether paths are free in some direction and held in others, as under a symmetry."""
    sde = problem.sde
    if sde.dimension < SEVERAL or sde.is_large:
        return False
    rates = torch.linalg.eigvals(sde.jacobian(sde.x0.new_zeros(()), sde.x0)).abs()
    return bool(rates.min() < _NEUTRAL * rates.max())


def by_exit_rate(
    problem: StoppedProblem, pilot: EnsemblePilot, rtol: float, seed: int
) -> Result | None:
    # A side well that paths do leave must have had the time to fill.
    result, settling = None, max(pilot.settling, other_wells(problem)[1])
    for slowings in range(_MOST_SLOWINGS + 1):
        pilot = replace(pilot, settling=settling * _SLOWER**slowings)
        doubts = other_wells(problem)[0].reasons
        # A family is seldom worth more than one plain path.
        branches, trial, rel_error = family_time(pilot) < pilot.mean_time, None, 1.0
        with budget.stage("a trial of the ensemble") as stage:
            if branches or doubts:
                trial_seed = seeds.derive(seed, "trial", slowings)
                trial = EnsembleFamilies(pilot.grid, pilot, branches, trial_seed)
                trial.draw(_TRIAL_PATHS)
        if stage.cut:
            break
        if trial is not None:
            if doubts:
                return replace(_as_a_trial(trial.result), reasons=doubts)
            result = result or _as_a_trial(trial.result)
            if branches := trial.beats_plain_paths():
                rel_error = min(trial.to_judge.rel_error, math.sqrt(_TRIAL_PATHS))
        sample = Branching(_Brancher(pilot, branches), problem, rtol, seeds.derive(seed, slowings))
        result = sample.to_tolerance(rtol, enough_families(rel_error)) or result
        if result is None or DRIFTS not in result.reasons or budget.is_over():
            break
    story = (
        f"Paths forget their start within about {pilot.settling:.2g}, and then arrive at "
        "a steady rate. An ensemble gave that rate, and branched on the level if that paid."
    )
    return result and replace(result, explanation=story)


def _as_a_trial(result: Result) -> Result:
    reasons = ("Only a short trial has run. Raise seconds.",)
    return replace(result, reliable=False, reasons=reasons, continuous=False)


class _Brancher(NamedTuple):
    pilot: EnsemblePilot
    branches: bool

    def grid(self, problem: Problem) -> Problem:
        return self.pilot.grid

    def population(self, grid: Problem, seed: int) -> EnsembleFamilies:
        assert isinstance(grid, StoppedProblem)
        return EnsembleFamilies(grid, self.pilot, self.branches, seed)

    def add(self, population: EnsembleFamilies, paths: int, compile: bool | None) -> None:
        population.draw(paths)

    def rough_work(self, grid: Problem) -> float:
        return self.population(grid, 0).path_work

    def is_exact(self, grid: Problem) -> bool:
        return False
