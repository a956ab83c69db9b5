"""Looks for a second well without coordinates, so that the images of a symmetry count as one.

Paths under strong noise are left to settle at the true ε. Each is known by its level's mean and
spread and by the size of its drift, and must soon look like the paths that never left.
"""

import math

import torch
from torch import Tensor

from rarecontrol.errors import BlowUpError, place
from rarecontrol.problems.findings.stability import explicit_rates
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.noise import Noise
from rarecontrol.solving.coverage import Coverage
from rarecontrol.solving.long_time.ensemble_pilot import ensemble_pilot
from rarecontrol.splitting.ensemble import Ensemble
from rarecontrol.support.memory import memo

_PATHS, _LOOKS, _STEPS_AT_ONCE = 64, 24, 64
# The noise is doubled at most so often, and twice more once half of the paths arrive.
_MOST_RAISES, _BEYOND = 10, 2
# From this rate × dt on the step is shortened, by the second factor at most.
_UNSTABLE, _MOST_REFINED = 2.5, 32
# A path is at home within so many of the home paths' deviations, and has so many settling times.
_FAR, _PATIENCE = 4.0, 40


@memo
def other_wells(problem: StoppedProblem) -> tuple[Coverage, float]:
    """Also the longest that a path stayed away from home."""
    pilot = ensemble_pilot(problem)
    assert pilot is not None
    grid, duration = pilot.grid, pilot.settling
    home = _traits(Ensemble(grid, pilot.home[: 2 * _PATHS], Noise(grid, 0)), duration)
    hot, hottest, grid = _under_strong_noise(grid, pilot.home[:_PATHS], duration)
    paths = Ensemble(grid, hot[grid.levels[0].readings(hot) < 0], Noise(grid, 1))
    checked = (f"a search for wells, under noise up to {hottest:g} times as strong",)
    for waited in range(_PATIENCE):
        if len(traits := _traits(paths, duration)) and len(home) > 1:
            is_away = ((traits - home.mean(0)).abs() > _FAR * home.std(0)).any(-1)
            paths.keep(is_away.nonzero()[:, 0])
        if not len(paths):
            return Coverage(checked=checked), waited * duration
    reason = (
        f"Paths also linger near {place(paths.positions[0])}, and in so many dimensions only one "
        "well is followed. Put that region into the target, or start there, to see what it adds."
    )
    return Coverage((reason,), checked), 0.0


def _under_strong_noise(
    grid: StoppedProblem, starts: Tensor, duration: float
) -> tuple[Tensor, float, StoppedProblem]:
    """Where paths are that have not arrived, the strongest noise, and a grid that suits them.

    Each path that does arrive is replaced by another.
    """
    found, beyond, factor, finest = [starts[:1]], 0, 1.0, grid.dt / _MOST_REFINED
    for raises in range(1, _MOST_RAISES):
        hot, arrived = grid.with_eps(2**raises * grid.eps), 0
        paths = Ensemble(hot, starts, Noise(hot, raises))
        for _ in range(_LOOKS):
            try:
                arrived += _walk(paths, duration / _LOOKS)
            except BlowUpError:
                return torch.cat(found), factor, grid
            if not len(paths):
                return torch.cat(found), factor, grid
            paths.keep(torch.arange(len(starts), device=grid.device) % len(paths))
            # A step that is too long would throw paths out of a narrow well.
            x, rate = paths.positions, float(explicit_rates(grid, paths.points).max())
            if rate * grid.dt > _UNSTABLE and grid.continuous and grid.dt > finest:
                grid = grid.on_grid(max(1 / rate, finest), grid.scheme)
                paths = Ensemble(grid.with_eps(hot.eps), x, paths.noise)
        found.append(x)
        factor, beyond = 2.0**raises, beyond + (beyond > 0 or arrived > len(starts) / 2)
        if beyond > _BEYOND:
            break
    return torch.cat(found), factor, grid


def _walk(paths: Ensemble, duration: float) -> int:
    """The count of those that arrive."""
    before, steps = len(paths), math.ceil(duration / paths.problem.dt)
    for first in range(0, steps, _STEPS_AT_ONCE):
        if len(paths):
            paths.walk(min(_STEPS_AT_ONCE, steps - first))
    return before - len(paths)


def _traits(paths: Ensemble, duration: float) -> Tensor:
    """Of those that are left after so long, (paths, 3)."""
    grid, paths.ancestors = paths.problem, torch.arange(len(paths)).to(paths.ancestors)
    readings = paths.weights.new_zeros(_LOOKS, len(paths), 2)
    for look in readings:
        _walk(paths, duration / _LOOKS)
        if not len(paths):
            return readings.new_zeros(0, 3)
        x = paths.positions
        speed = (grid.sde.drift(x.new_zeros(()), x) / grid.scales).norm(dim=-1)
        look[paths.ancestors] = torch.stack([grid.levels[0].height(x), speed], -1)
    heights, speeds = readings[:, paths.ancestors].unbind(-1)
    return torch.stack([heights.mean(0), (heights.std(0) + 1e-300).log(), speeds.mean(0)], -1)
