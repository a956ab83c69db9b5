"""A growth rate's time step, the length of its paths, and the states that they begin at."""

import torch
from torch import Tensor

from rarecontrol.controls.stationary import AlongCurrent
from rarecontrol.instanton.orbits.survey import survey
from rarecontrol.problems.findings.periods import wave_numbers
from rarecontrol.problems.findings.stability import Points, explicit_rates, rough_rates
from rarecontrol.problems.findings.units import units_at
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.loop import watched
from rarecontrol.sampling.noise import Noise
from rarecontrol.support.memory import memo

# Rate × dt. Strang's chain then errs by under 1% of λ, which extrapolation removes. The best
# Gaussian step leaves a variance that goes as its square.
_RESOLVED, _STABLE = 0.25, 1.5
_PATH_STEPS, _FEWEST_STEPS = 48, 8
_SCOUTS, _SCOUTED_STEPS, _MOST_TRIES = 32, 96, 6
_STATES_A_HOME = 64


def at_home(problem: GrowthRate) -> GrowthRate:
    """On its own grid or one that suits it, with paths that begin on the orbits that contend."""
    dt = _natural_step(problem.without_grid())
    grid = problem if problem.has_grid else problem.on_grid(dt, problem.scheme or "strang")
    steps = max(round(_PATH_STEPS * dt / grid.dt), _FEWEST_STEPS)
    return grid.with_step_limit(steps).started_from(_evenly(survey(problem).homes()))


def other_homes(problem: GrowthRate) -> list[Tensor]:
    """Of all that the search found, those at which the problem's step is stable."""
    homes = survey(problem).homes(everywhere=True)
    return [x for x in homes if rough_rates(problem, x).max() * problem.dt < _STABLE]


def _evenly(homes: list[Tensor]) -> Tensor:
    return torch.cat([x[torch.arange(_STATES_A_HOME) * len(x) // _STATES_A_HOME] for x in homes])


@memo
def _natural_step(problem: GrowthRate) -> float:
    """It resolves the controlled paths about each orbit, and plain ones from there."""
    found = survey(problem)
    rate, waves = 0.5 / found.space.time, wave_numbers(found.space.periods)
    for orbit in (found.orbits[j] for j in found.contenders):
        # No derivative shows a jump of the reward.
        time = units_at(problem.sde, problem.rewards, orbit.states[0]).time
        rate = max(rate, orbit.rates[1], 0.5 / time)
    problem = problem.started_from(_evenly(found.homes()))
    for _ in range(_MOST_TRIES):
        grid = problem.on_grid(_RESOLVED / 2 / rate, "euler").with_step_limit(_SCOUTED_STEPS)
        (states,) = watched(AlongCurrent(grid), _SCOUTS, Noise(grid, 0), lambda m: m.after[:1])[1]
        if not states.isfinite().all():
            rate *= 4
            continue
        # An angle that turns or diffuses sweeps through its functions, however flat they are.
        turns = states.diff(dim=0) * waves
        sweeps = turns.mean(0).abs().amax(0).maximum(0.5 * turns.flatten(0, 1).var(0)) / grid.dt
        seen = explicit_rates(grid, Points.along(states)).quantile(0.9).maximum(sweeps.max())
        rate, was_resolved = max(rate, min(float(seen), 8 * rate)), seen < 4 * rate
        if was_resolved:
            break
    return float(f"{_RESOLVED / rate:.2g}")
