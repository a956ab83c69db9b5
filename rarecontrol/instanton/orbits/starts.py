"""Where the search for orbits begins: states that the noise can reach, and loops through them."""

import math

import torch
from torch import Tensor

from rarecontrol.instanton.orbits.hamiltonian import Hamiltonian
from rarecontrol.instanton.orbits.loops import NODES, Loops
from rarecontrol.problems.findings.periods import wrapped
from rarecontrol.support.ascent import ascend
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot

# Forcings last so many natural times, and span so many decades from the noise's own strength.
_FORCED_TIME, _DECADES = 4.0, 5.0
_FORCED_STEPS, _FREE_STEPS = 60, 300
# A flow has come round once its end lies within this share of the way that it has gone.
_CLOSED = 0.1
# It roams if its way is this many times its extent, which has not changed by the second share.
_ROAMING, _STEADY = 4.0, 0.1
_LOOPS_OF_A_KIND, _MOST_WOUND = 12, 3
# Peaks are looked for in so many clouds of about so many numbers, down to this share of H's unit.
_SHELLS, _CLOUD, _FAINT = 16, 8192, 1e-6


def scattered(space: Hamiltonian, count: int, random: torch.Generator) -> Tensor:
    """The ends of steady forcings from the centre, weak and strong, along one noise or all."""
    directions = _normals(space, random, count // 2, space.sde.noise_dimension)
    directions[1::3], directions[2::3] = 1.0, directions[2::3] ** 9
    sizes = torch.logspace(0, _DECADES, count // 2).to(directions) * space.unit**0.5
    drives = directions / directions.abs().amax(-1, keepdim=True) * sizes[:, None]
    drives = torch.stack([drives, -drives], 1).flatten(0, 1)

    def velocity(x: Tensor) -> Tensor:
        return space.velocity(x) + space.sigma(x).apply(drives)

    start, until = space.centre.repeat(len(drives), 1), _FORCED_TIME * space.time
    ends = space.follow(velocity, start, _FORCED_STEPS, until)[1][-1]
    return space.centre + wrapped(ends - space.centre, space.periods)


def peaks(space: Hamiltonian, random: torch.Generator) -> Tensor:
    """States at which the running reward most exceeds its parabola about the centre.

    A narrow peak has too faint a slope to draw an ascent of the whole reward.
    """
    centre, d = space.centre, len(space.centre)
    if space.problem.running is None:
        return centre[None][:0]

    def reward(z: Tensor) -> Tensor:
        return space.problem.rewards(centre + space.scales * z)[0] / space.unit

    with torch.enable_grad():
        copies = tracked(centre.new_zeros(d, d))
        level = reward(copies)
        slope = gradient(level, copies, graph=True)
        bend = gradient(slope.diagonal(), copies).nan_to_num(0, 0, 0)
    level, slope = level[0].detach(), slope[0].detach().nan_to_num(0, 0, 0)

    def excess(z: Tensor) -> Tensor:
        return ((reward(z) - level - dot(z, slope + 0.5 * z @ bend)) / _FAINT).asinh()

    radii = torch.logspace(0, _DECADES / 2, _SHELLS).to(centre)[:, None, None]
    cloud = radii * _normals(space, random, _SHELLS, max(_CLOUD // d, 16), d) / d**0.5
    best = cloud[torch.arange(_SHELLS), excess(cloud).nan_to_num(-math.inf).argmax(1)]
    climbed = ascend(excess, best, _FORCED_STEPS, float(radii.max()))[0]
    return centre + space.scales * torch.cat([best, climbed])


def released(space: Hamiltonian, x: Tensor) -> tuple[Tensor, Tensor]:
    """The later half of the flow from these states: times (steps, rows), and states."""
    times, states = space.follow(space.velocity, x, _FREE_STEPS)
    return times[_FREE_STEPS // 2 :], states[_FREE_STEPS // 2 :]


def roaming(space: Hamiltonian, times: Tensor, states: Tensor) -> Tensor:
    """Which flows have reached an attractor that is no point."""
    away = space.distance(states, states.mean(0).where(space.periods == 0, states[0]))
    early, late = (half.amax(0) for half in away.chunk(2))
    way = space.distance(states[1:], states[:-1]).sum(0)
    has_lasted = times[-1] - times[0] > _ROAMING * space.time
    return (
        has_lasted & (way > _ROAMING * late) & ((late - early).abs() < _STEADY * late) & (late > 1)
    )


def first_loops(
    space: Hamiltonian, best: Tensor, flows: tuple[Tensor, Tensor], random: torch.Generator
) -> Loops | None:
    """Flows that come round, ellipses about the `best` point, and turns of the angles."""
    shares = torch.arange(NODES).to(best)[:, None] / NODES
    kinds = _closed_flows(space, *flows)
    if space.live.sum() > 1:
        waves = torch.cat([(2 * math.pi * shares).cos(), (2 * math.pi * shares).sin()], -1)
        for number in range(_LOOPS_OF_A_KIND):
            radius = 10 ** (3 * number / _LOOPS_OF_A_KIND) * space.scales * space.live
            x = best + waves @ (radius * _normals(space, random, 2, len(best)))
            kinds.append((x, 0 * best, best.new_tensor(6 * space.time * 4 ** (number % 3))))
    turns = space.periods.where(space.live, 0.0)
    alone = torch.diag(turns)[turns > 0][:_MOST_WOUND]
    for turn in [*alone, turns] if len(alone) > 1 else alone:
        for side, slowness in (1, 6), (-1, 6), (1, 24), (-1, 24):
            period = best.new_tensor(slowness * space.time)
            kinds.append((best + side * shares * turn, side * turn, period))
    return Loops.through(space, *map(torch.stack, zip(*kinds, strict=True))) if kinds else None


def _closed_flows(
    space: Hamiltonian, times: Tensor, states: Tensor
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """The last lap of some flows: its states at even times, its winding and its period."""
    moves = space.distance(states[1:], states[:-1])
    way = moves.flip(0).cumsum(0).flip(0)
    gaps = (space.distance(states[:-1], states[-1]) / way).where(way > 1, 1.0)
    closed = (gaps[1:-1] < _CLOSED) & (gaps[1:-1] <= gaps[:-2].minimum(gaps[2:]))
    rows = closed.any(0).nonzero().flatten().tolist()
    laps = []
    for row in rows[:: 1 + len(rows) // _LOOPS_OF_A_KIND]:
        first = int(closed[:, row].nonzero()[-1]) + 1
        t, x = times[first:, row].contiguous(), states[first:, row]
        shares = torch.arange(NODES).to(t) / NODES
        wanted = t[0].lerp(t[-1], shares)
        k = (torch.searchsorted(t, wanted, right=True) - 1).clamp(0, len(t) - 2)
        even = x[k].lerp(x[k + 1], ((wanted - t[k]) / (t[k + 1] - t[k]))[:, None])
        gap = wrapped(x[-1] - x[0], space.periods)
        winding = (x[-1] - x[0] - gap) * space.live
        laps.append((even - shares[:, None] * gap, winding, t[-1] - t[0]))
    return laps


def _normals(space: Hamiltonian, random: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=random, dtype=torch.float64).to(space.centre)
