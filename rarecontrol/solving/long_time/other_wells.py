"""Looks for a second well without coordinates, so that the images of a symmetry count as one.

Paths under strong noise are left to settle at the true ε. Each is known by its level's mean and
spread and by the size of its drift, and must soon look like the paths that never left.
"""

import torch
from torch import Tensor

from rarecontrol.errors import place
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.solving.coverage import Coverage
from rarecontrol.solving.long_time.ensemble_pilot import ensemble_pilot
from rarecontrol.solving.long_time.walkers import Walkers
from rarecontrol.support.memory import memo

_PATHS, _LOOKS = 96, 24
# The noise is doubled at most so often, and twice more once half of the paths arrive.
_MOST_RAISES, _BEYOND = 10, 2
# A path is at home within so many of the home paths' deviations, and has so many settling times.
_FAR, _PATIENCE = 4.0, 12


@memo
def other_wells(problem: StoppedProblem) -> Coverage:
    pilot = ensemble_pilot(problem)
    assert pilot is not None
    grid = pilot.grid
    home = _traits(Walkers(grid, pilot.home[: 2 * _PATHS], 0), pilot.settling)
    hot, hottest = _under_strong_noise(grid, pilot.home[:_PATHS], pilot.settling)
    walkers = Walkers(grid, hot[grid.levels[0].readings(hot) < 0], 1)
    checked = (f"a search for wells, under noise up to {hottest:g} times as strong",)
    for _ in range(_PATIENCE):
        if len(traits := _traits(walkers, pilot.settling)) and len(home) > 1:
            walkers.dismiss(((traits - home.mean(0)).abs() <= _FAR * home.std(0)).all(-1))
        if not len(walkers):
            return Coverage(checked=checked)
    reason = (
        f"Paths also linger near {place(walkers.positions[0])}, and in so many dimensions only one "
        "well is followed. Put that region into the target, or start there, to see what it adds."
    )
    return Coverage((reason,), checked)


def _under_strong_noise(
    grid: StoppedProblem, starts: Tensor, duration: float
) -> tuple[Tensor, float]:
    """Where paths are that have not arrived. Each that does is replaced by another."""
    found, beyond, factor = [starts[:1]], 0, 1.0
    for raises in range(1, _MOST_RAISES):
        hot = grid.with_eps(2**raises * grid.eps).on_grid(grid.dt / 2, grid.scheme)
        walkers, arrived = Walkers(hot, starts, raises), 0
        for _ in range(_LOOKS):
            walkers.refill(len(starts))
            walkers.walk(duration / _LOOKS)
            arrived += len(starts) - len(walkers)
            if not len(walkers) or walkers.blown_up > _PATHS / 4:
                return torch.cat(found), factor
        found.append(walkers.positions)
        factor, beyond = 2.0**raises, beyond + (beyond > 0 or arrived > len(starts) / 2)
        if beyond > _BEYOND:
            break
    return torch.cat(found), factor


def _traits(walkers: Walkers, duration: float) -> Tensor:
    """Of those that are left after so long, (walkers, 3)."""
    grid = walkers.problem
    readings = walkers.lifetimes.new_zeros(_LOOKS, len(walkers.lifetimes), 2)
    for look in readings:
        walkers.walk(duration / _LOOKS)
        if not len(walkers):
            return readings.new_zeros(0, 3)
        x = walkers.positions
        speed = (grid.sde.drift(x.new_zeros(()), x) / grid.scales).norm(dim=-1)
        look[walkers.numbers] = torch.stack([grid.levels[0].height(x), speed], -1)
    heights, speeds = readings[:, walkers.numbers].unbind(-1)
    return torch.stack([heights.mean(0), (heights.std(0) + 1e-300).log(), speeds.mean(0)], -1)
