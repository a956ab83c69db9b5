"""A chain's growth rate on a grid, from the fixed point of g ← ε log E exp((reward + g(X′))/ε).

g is a spline, and the mean is taken by Gauss–Hermite nodes about the best drive. So the grid need
not resolve the noise, which may be singular. Each update is an implicit step in time.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from rarecontrol.controls.base import Proposal
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.support import audit
from rarecontrol.support.linear import dot

_HERMITE_NODES = {1: 7, 2: 5, 3: 4}
MOST_DRIVES = max(_HERMITE_NODES)
_MOST_UPDATES = 40
# The first implicit step and the longest, in natural times.
_FIRST_PACE, _LONGEST_PACE = 4.0, 1e7
_DEGREE = 5
_MARGIN = (_DEGREE + 1) // 2
_SIXTH_DIFFERENCE = np.array([1.0, -6, 15, -20, 15, -6, 1])


class Box(NamedTuple):
    """An angle's nodes go once around it. A coordinate that nothing reads has one."""

    low: Tensor
    spacing: Tensor
    counts: tuple[int, ...]
    wraps: tuple[bool, ...]

    def nodes(self) -> Tensor:
        index = torch.cartesian_prod(*map(torch.arange, self.counts)).to(self.low)
        return self.low + self.spacing * index.view(-1, len(self.counts))

    def inside(self, x: Tensor) -> Tensor:
        high = self.low + self.spacing * (x.new_tensor(self.counts) - 1)
        return x.where(x.new_tensor(self.wraps) > 0, x.nan_to_num(0).clamp(self.low, high))

    def reading(self, x: Tensor) -> "scipy.sparse.csr_matrix":
        """The map from a spline's coefficients to its values at the points (count, d) inside."""
        places = ((x - self.low) / self.spacing).nan_to_num(0, 0, 0).cpu().numpy()
        columns, shares, folds = np.zeros((len(x), 1), int), np.ones((len(x), 1)), []
        for place, count, wraps in zip(places.T, self.counts, self.wraps, strict=True):
            if count == 1:
                continue
            size, knots = count + 2 * _MARGIN, np.arange(-_DEGREE, count + _DEGREE + 2.0)
            place = place % count if wraps else place.clip(0, count - 1)
            own = scipy.interpolate.BSpline.design_matrix(
                place.clip(max=count - 1e-9), knots, _DEGREE
            )
            index, weights = (part.reshape(len(x), 1, -1) for part in (own.indices, own.data))
            columns = (size * columns[..., None] + index + 1).reshape(len(x), -1)
            shares = (shares[..., None] * weights).reshape(len(x), -1)
            folds.append(_fold(count, wraps))
        fold = functools.reduce(scipy.sparse.kron, folds, scipy.sparse.identity(1))
        rows = np.arange(len(x) + 1) * shares.shape[1]
        entries = shares.ravel(), columns.ravel(), rows
        return scipy.sparse.csr_matrix(entries, (len(x), fold.shape[0])) @ fold.tocsr()

    def damping(self, moves: Tensor) -> "scipy.sparse.csr_matrix":
        """Of ripples in the coefficients, for these mean moves of a step from each node.

        Without noise nothing else would damp them. It is as in an upwind scheme of fifth order.
        """
        cells = (moves / self.spacing).nan_to_num(0, 0, 0).abs().clamp(max=1).cpu().numpy()
        total = scipy.sparse.csr_matrix((len(moves), len(moves)))
        for axis, (count, wraps) in enumerate(zip(self.counts, self.wraps, strict=True)):
            sixth = scipy.sparse.diags(_SIXTH_DIFFERENCE / 60, range(7), (count, count + 6))
            parts = list(map(scipy.sparse.identity, self.counts))
            parts[axis] = sixth @ _fold(count, wraps)
            total += functools.reduce(scipy.sparse.kron, parts).multiply(cells[:, axis, None])
        return total


class Solution(NamedTuple):
    """λ and how far its equation is from holding. Then g's coefficients, and at each node the best
    drive and the controlled paths' mass."""

    rate: float
    residual: float
    box: Box
    potential: np.ndarray
    shift: np.ndarray
    mass: np.ndarray


def solve_on(problem: GrowthRate, box: Box, tolerance: float, guess: Solution | None) -> Solution:
    """Paths stop at the walls of the box, and what the current earns beyond is taken back."""
    x, eps, dt = box.nodes(), problem.eps, problem.dt
    normals, log_weights = _hermite(problem.drives, x)
    with audit.watching_now_and_then("an exact method"):
        step = problem.step(problem.index(1), x.expand(len(normals), -1, -1))
        reward = problem.reward(step)
    potential, shift = np.zeros(len(x)), np.zeros((len(x), problem.drives))
    if guess is not None:
        carry = guess.box.reading(guess.box.inside(x))
        potential, shift = carry @ guess.potential, carry @ guess.shift
    here, mass, residual = box.reading(x), np.ones(len(x)), math.inf
    gather = scipy.sparse.hstack([scipy.sparse.identity(len(x))] * len(normals), "csr")
    pace = _FIRST_PACE * problem.time_scale
    for _ in range(_MOST_UPDATES):
        drive, log_ratio = Proposal(x.new_tensor(shift)).draw(step, normals[:, None])
        assert log_ratio is not None
        free, kick = step.after(drive), problem.kick_reward(step, drive)
        ends = box.inside(free)
        gains = (
            reward if kick is None else reward + kick - dot(problem.rewards(ends)[1], free - ends)
        )
        there = box.reading(ends.flatten(0, 1))
        gains = gains + x.new_tensor(there @ potential).view_as(gains)
        logs = (gains / eps + log_ratio + log_weights[:, None]).nan_to_num(-1e30)
        chances = logs.softmax(0)
        kept = here - box.damping((chances[..., None] * free).sum(0) - x)
        rates = (eps * logs.logsumexp(0).cpu().numpy() - kept @ potential) / dt
        shift = (chances[..., None] * drive).sum(0).cpu().numpy()
        chain = gather.multiply(chances.cpu().numpy().ravel()).tocsr() @ there
        implicit = (dt / pace * here + kept - chain).tocsc()
        solve = scipy.sparse.linalg.splu(implicit, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
        for _ in range(8):
            mass = solve(here.T @ (mass + 1e-12), "T")
            mass /= mass.sum()
        rate, before = float(mass @ rates), residual
        # The largest rate at any node bounds λ from above, so no better well is still waiting.
        residual = max(float(abs(mass) @ abs(rates - rate)), float(rates.max()) - rate)
        if not residual > tolerance:
            break
        potential = potential + dt * solve(rates - rate)
        pace = (
            min(pace * (4.0 if residual < before else 0.25), _LONGEST_PACE * problem.time_scale)
            + dt
        )
    return Solution(rate, residual, box, potential, shift, mass)


def _hermite(drives: int, like: Tensor) -> tuple[Tensor, Tensor]:
    rule = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES[drives])
    nodes, weights = map(like.new_tensor, rule)
    index = torch.tensor(list(itertools.product(range(len(nodes)), repeat=drives)))
    return nodes[index], (weights / weights.sum()).log()[index].sum(-1)


def _fold(count: int, wraps: bool) -> "scipy.sparse.csr_matrix":
    """The coefficients of an axis, with those beyond its ends: repeated, or else mirrored."""
    index = np.arange(-_MARGIN, count + _MARGIN)
    index = index % count if wraps else count - 1 - abs(count - 1 - abs(index))
    return scipy.sparse.identity(count, format="csr")[index]
