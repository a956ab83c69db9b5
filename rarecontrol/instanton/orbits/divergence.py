"""The ways in which a growth rate can be infinite although no orbit outgrows its cost."""

import math

import numpy as np
import torch
from torch import Tensor

from rarecontrol.instanton.orbits.hamiltonian import Hamiltonian
from rarecontrol.instanton.orbits.loops import keeps_rising
from rarecontrol.instanton.orbits.orbit import Orbit

FAR_OUT = "the further out paths go, the more the reward outgrows the noise's cost"
SWING = "the wider paths swing, the more the reward outgrows the noise's cost"
DASH = "one last dash along the current earns more than it costs, however far it goes"
ESCAPE = "the drift carries paths off to infinity, and the reward grows as they go"

# Dashes go so many of the state's own scales, and last so many natural times.
_REACHES, _DURATIONS = np.logspace(4, 9, 6), np.logspace(-20, 1, 43)
_DASH_NODES, _MOST_RAYS = 6, 16


def escape_rate(space: Hamiltonian, times: Tensor, states: Tensor) -> float:
    """The most that any of these flows (steps, rows, ...) earns on its way to infinity.

    It is −∞ if none goes there.
    """
    marks = states[[0, len(states) // 2, -1]][:, space.escapes(times, states)]
    rates = space(marks, torch.zeros_like(marks))
    if keeps_rising(rates / space.unit, 0.0).any():
        return math.inf
    return max(rates[-1].nan_to_num(-math.inf).tolist(), default=-math.inf)


def dash_pays(space: Hamiltonian, x: Tensor) -> bool:
    """Whether a straight dash from the centre towards one of these states gains without end."""
    sde, rays = space.sde, (x - space.centre) * (space.periods == 0)
    if space.problem.current is None or not space.reaches_everywhere or not rays.any():
        return False
    rays = rays[rays.any(-1)][:_MOST_RAYS]
    rays = rays / (rays / space.scales).norm(dim=-1, keepdim=True)
    shares, weights = map(x.new_tensor, np.polynomial.legendre.leggauss(_DASH_NODES))
    times = space.time * x.new_tensor(_DURATIONS)[:, None]
    gains = []
    for reach in _REACHES:
        points = space.centre + (1 + shares[:, None]) / 2 * reach * rays[:, None]
        points = points.expand(len(times), -1, -1, -1)
        values = space.along(points, reach * rays[:, None] / times[..., None, None], 1.0, 0.0)[0]
        gains.append((times * (values @ weights) / 2).nan_to_num(-math.inf).amax(0) / sde.eps)
    return bool((keeps_rising(torch.stack(gains), 0.0) & (gains[0] > 0)).any())


def end_tightness(space: Hamiltonian, orbit: Orbit) -> float:
    """For a linear-quadratic problem: the precision of the law that weighted paths end in, over
    that of the controlled paths, in its loosest direction. Below 0 the moment is infinite."""
    assert orbit.covariance is not None
    product = orbit.covariance @ orbit.hessian[0][space.live][:, space.live] / space.sde.eps
    return 1 + float(torch.linalg.eigvals(product.cpu()).real.min())
