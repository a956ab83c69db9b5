"""A chain's growth rate on a grid, from the fixed point of g ← ε log E exp((reward + g(X′))/ε).

g is interpolated by cubics, and the mean is taken by Gauss–Hermite nodes about the best drive. So
the grid need not resolve the noise, which may be singular. Each update is an implicit step in time.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from rarecontrol.controls.base import Proposal
from rarecontrol.problems.findings.periods import periods
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.support import audit

_HERMITE_NODES = {1: 7, 2: 5, 3: 4}
MOST_DRIVES = max(_HERMITE_NODES)
MOST_UPDATES = 60
# The first implicit step and the longest, in the chain's steps.
_FIRST_PACE, _LONGEST_PACE = 4.0, 1e9


class Box(NamedTuple):
    """An angle's nodes go once around it. A coordinate that nothing reads has one."""

    low: Tensor
    spacing: Tensor
    counts: tuple[int, ...]

    def nodes(self) -> Tensor:
        index = torch.cartesian_prod(*map(torch.arange, self.counts)).to(self.low)
        return self.low + self.spacing * index.view(-1, len(self.counts))


class Solution(NamedTuple):
    """λ, how far its equation is from holding, and at each node g, the best drive and the mass."""

    rate: float
    residual: float
    box: Box
    potential: Tensor
    shift: Tensor
    mass: Tensor


def solve_on(problem: GrowthRate, box: Box, tolerance: float, guess: Solution | None) -> Solution:
    x, eps, dt = box.nodes(), problem.eps, problem.dt
    normals, log_weights = _hermite(problem.drives, x)
    with audit.watching_now_and_then("an exact method"):
        step = problem.step(problem.index(1), x.expand(len(normals), -1, -1))
        reward = problem.reward(step)
    potential, shift = x.new_zeros(len(x)), x.new_zeros(len(x), problem.drives)
    if guess is not None:
        corners, shares, _ = _stencil(problem, guess.box, x, linear=True)
        potential = (guess.potential[corners] * shares).sum(-1)
        shift = (guess.shift[corners] * shares[..., None]).sum(-2)
    pace, residual, found = _FIRST_PACE / dt * problem.time_scale, math.inf, None
    for _ in range(MOST_UPDATES):
        drive, log_ratio = Proposal(shift).draw(step, normals[:, None])
        corners, shares, beyond = _stencil(problem, box, step.after(drive))
        kick = problem.kick_reward(step, drive)
        gains = reward + (potential[corners] * shares).sum(-1) + (0 if kick is None else kick)
        # A path that leaves the box pays more than it could have gained, so λ rises with the box.
        toll = eps + (reward.max() - reward.min() + (0 if kick is None else kick.abs().max()))
        logs = (gains - toll * beyond) / eps + log_ratio + log_weights[:, None]
        logs = logs.nan_to_num(-1e30)
        rates, chances = (eps * logs.logsumexp(0) - potential) / dt, logs.softmax(0)
        shift = (chances[..., None] * drive).sum(0)
        solve = _resolvent(corners, chances[..., None] * shares, pace)
        mass = torch.ones_like(potential) if found is None else found.mass + 1e-9 / len(x)
        for _ in range(8):
            mass = x.new_tensor(solve(mass.cpu().numpy(), "T")).clamp(min=0)
            mass = mass / mass.sum()
        rate = float(mass @ rates)
        # The largest rate at any node bounds λ from above, so no better well is still waiting.
        before, residual = (
            residual,
            max(float(mass @ (rates - rate).abs()), float(rates.max()) - rate),
        )
        found = Solution(rate, residual, box, potential, shift, mass)
        if not residual > tolerance:
            break
        potential = potential + dt * x.new_tensor(solve((rates - rate).cpu().numpy(), "N"))
        potential = potential - mass @ potential
        pace = min(pace * (3.0 if residual < before else 0.3), _LONGEST_PACE) + 1
    assert found is not None
    return found


def _resolvent(corners: Tensor, shares: Tensor, pace: float) -> "scipy.sparse.linalg.SuperLU.solve":
    """Of the controlled chain: (1/pace + I − P)⁻¹, for P's entries (normals, nodes, corners)."""
    count = corners.shape[1]
    rows = np.broadcast_to(np.arange(count)[:, None], corners.shape).ravel()
    entries = shares.cpu().numpy().ravel(), (rows, corners.cpu().numpy().ravel())
    chain = scipy.sparse.csc_matrix(entries, (count, count))
    return scipy.sparse.linalg.splu(
        (1 + 1 / pace) * scipy.sparse.identity(count, format="csc") - chain
    ).solve


def _hermite(drives: int, like: Tensor) -> tuple[Tensor, Tensor]:
    nodes, weights = map(
        like.new_tensor, np.polynomial.hermite_e.hermegauss(_HERMITE_NODES[drives])
    )
    index = torch.tensor(list(itertools.product(range(len(nodes)), repeat=drives)))
    return nodes[index], (weights / weights.sum()).log()[index].sum(-1)


def _stencil(
    problem: GrowthRate, box: Box, x: Tensor, linear: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes (..., corners) that interpolate at x, their shares, and the cells that x lies beyond
    the box."""
    corners = torch.zeros_like(x[..., :1], dtype=torch.long)
    shares, beyond = torch.ones_like(x[..., :1]), torch.zeros_like(x[..., 0])
    size = 2 if linear else 4
    offsets = torch.arange(size, device=x.device)
    for axis, period in enumerate(periods(problem).tolist()):
        if (count := box.counts[axis]) == 1:
            continue
        place = ((x[..., axis] - box.low[axis]) / box.spacing[axis]).nan_to_num(-1e6, 1e6, -1e6)
        if not period:
            inside = place.clamp(0, count - 1)
            place, beyond = inside, beyond + (place - inside).abs()
        first = place.floor() + 1 - size // 2
        first = first if period else first.clamp(0, count - size)
        gaps = (place - first)[..., None] - offsets
        own = [
            math.prod(gaps[..., j] / (i - j) for j in range(size) if j != i) for i in range(size)
        ]
        index = (first.long()[..., None] + offsets) % count
        corners = (count * corners[..., None] + index[..., None, :]).flatten(-2)
        shares = (shares[..., None] * torch.stack(own, -1)[..., None, :]).flatten(-2)  # type: ignore[arg-type]
    return corners, shares, beyond
