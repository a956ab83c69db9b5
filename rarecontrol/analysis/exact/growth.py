"""A growth rate without sampling: in closed form, or on ever wider and finer grids."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.analysis.exact.kernel import TooHardError
from rarecontrol.analysis.exact.stationary_grid import MOST_DRIVES, Box, Solution, solve_on
from rarecontrol.errors import warn
from rarecontrol.instanton.orbits.survey import survey
from rarecontrol.instanton.search import UnboundedError
from rarecontrol.problems.findings.periods import wrapped
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.growth_grid import at_home
from rarecontrol.support.logs import exp_or_inf

# By the dimension: the accuracy relative to λ, the nodes along a side at first, and the work of a
# node in seconds.
_ACCURACY, _NODES, _NODE_WORK = {1: 2e-6, 2: 3e-4}, {1: 128, 2: 32}, {1: 1e-4, 2: 1e-3}
# A λ near 0 is measured against this share of ε over the natural time.
_LEAST_RATE = 0.01
# The first box reaches so many spreads beyond the orbits. A side moves out while it has mass.
_SPREADS, _EDGE_CELLS, _EDGE_MASS, _WIDENING, _MOST_WIDENINGS = 6.0, 3, 0.03, 0.4, 12
_FINER, _MOST_GRIDS, _MOST_HALVINGS = 1.5, 7, 6


@dataclass(frozen=True)
class ExactGrowth:
    """λ is `Z`, and λ/ε is `log_value`. See `Exact` for the rest."""

    log_value: float
    log_error: float
    eps: float
    dt: float | None = None
    scheme: str | None = None
    notes: tuple[str, ...] = ()
    doubt: float = 0.0

    @property
    def Z(self) -> float:
        return self.eps * self.log_value

    @property
    def value(self) -> float:
        return exp_or_inf(self.log_value)

    @property
    def converged(self) -> bool:
        return not self.doubt


def exact_growth(problem: GrowthRate, seconds: float) -> ExactGrowth:
    eps = problem.eps
    try:
        found = survey(problem)
    except UnboundedError as error:
        return ExactGrowth(math.inf, 0.0, eps, notes=(str(error),))
    if found.orbits and found.escape > found.estimate(found.best):
        raise TooHardError("Paths that go off to infinity grow fastest, and no grid holds them.")
    if problem.continuous and found.is_exact:
        value = found.estimate(found.best) / eps
        return ExactGrowth(value, 1e-9 * abs(value), eps)
    grids = _Grids(at_home(problem), seconds)
    rate, change = grids.rate()
    chain, allowed = grids.problem, grids.tolerance(rate)
    found_so = rate / eps, max(change, allowed) / eps, eps, chain.dt, chain.scheme
    if change <= allowed:
        return ExactGrowth(*found_so)
    warn(note := f"The growth rate is unsettled: refining moved it by {change:.2g}.")
    return ExactGrowth(*found_so, (note,), change / eps)


class _Grids:
    def __init__(self, problem: GrowthRate, seconds: float) -> None:
        self.problem, self.left, self.found = problem, seconds, survey(problem)
        space = self.found.space
        self.periods, self.dimension = space.periods, max(int(space.live.sum()), 1)
        if self.dimension not in _NODES or problem.drives > MOST_DRIVES:
            raise TooHardError(
                f"No exact method covers this growth rate: grids reach 2 coordinates and "
                f"{MOST_DRIVES} noises, and closed forms need a linear-quadratic problem without a "
                "dt. Use rc.solve."
            )
        if 4 * self._work(_FINER * _NODES[self.dimension]) > seconds:
            raise TooHardError(f"The grids would take more than {seconds:g} s. Raise seconds.")

    def tolerance(self, rate: float) -> float:
        return _ACCURACY[self.dimension] * max(abs(rate), _LEAST_RATE * self.found.space.unit)

    def rate(self) -> tuple[float, float]:
        """And how far the last refinements moved it."""
        low, high = self._first_ends()
        nodes, solution = float(_NODES[self.dimension]), None
        for _ in range(_MOST_WIDENINGS):
            solution = self._solved(self.problem, self._box(low, high, nodes), solution)
            below, above = (_WIDENING * (high - low) * side for side in self._crowded(solution))
            if not (is_crowded := below.any() or above.any()) or self.left < 0:
                break
            low, high = low - below, high + above
        if is_crowded:
            raise TooHardError("The controlled paths leave every box that was tried. Use rc.solve.")
        assert solution is not None
        change = math.inf
        for _ in range(_MOST_GRIDS):
            margin, nodes = 0.05 * (high - low), _FINER * nodes
            if change < math.inf and 4 * self._work(nodes) > self.left:
                break
            low, high, before = low - margin, high + margin, solution.rate
            solution = self._solved(self.problem, self._box(low, high, nodes), solution)
            change = abs(solution.rate - before) + solution.residual
            if change <= self.tolerance(solution.rate):
                break
        if not self.problem.continuous:
            return solution.rate, change
        limit, left = self._limit(solution)
        return limit, max(change, left)

    def _limit(self, solution: Solution) -> tuple[float, float]:
        """Three chains take out the errors of first and second order in dt."""
        problem, rates, limits = self.problem, [solution.rate], list[float]()
        change = math.inf
        for halvings in range(1, _MOST_HALVINGS + 1):
            solution = self._solved(
                problem.with_dt(problem.dt / 2**halvings), solution.box, solution
            )
            rates.append(solution.rate)
            if halvings == 1:
                limits.append((4 * rates[-1] - rates[-2]) / 3)
                continue
            limits.append((8 * rates[-1] - 6 * rates[-2] + rates[-3]) / 3)
            change = abs(limits[-1] - limits[-2]) + solution.residual
            if change <= self.tolerance(limits[-1]) or self.left < 0:
                break
        return limits[-1], change

    def _solved(self, chain: GrowthRate, box: Box, guess: Solution | None) -> Solution:
        self.left -= self._work(max(box.counts))
        size = self.found.estimate(self.found.best) if self.found.orbits else 0.0
        tolerance = self.tolerance(guess.rate if guess else size)
        solution = solve_on(chain, box, 0.1 * tolerance, guess)
        if not solution.residual < abs(size) + self.found.space.unit:
            raise TooHardError(
                "The grid cannot resolve this growth rate's potential. Use rc.solve."
            )
        return solution

    def _work(self, nodes: float) -> float:
        return float(_NODE_WORK[self.dimension] * nodes**self.dimension)

    def _first_ends(self) -> tuple[Tensor, Tensor]:
        found, space = self.found, self.found.space
        orbits = [found.orbits[j] for j in found.contenders]
        spread = torch.stack([space.scales / 2, *(orbit.spread for orbit in orbits)]).amax(0)
        spread = spread.minimum(3 * space.scales)
        points = torch.cat([*found.homes(), *(orbit.states for orbit in orbits)])
        points = space.centre + wrapped(points - space.centre, self.periods)
        return points.amin(0) - _SPREADS * spread, points.amax(0) + _SPREADS * spread

    def _box(self, low: Tensor, high: Tensor, nodes: float) -> Box:
        counts = tuple(round(nodes) if read else 1 for read in self.periods.isfinite().tolist())
        is_angle = (self.periods > 0) & self.periods.isfinite()
        spacing = (self.periods / round(nodes)).where(is_angle, (high - low) / (round(nodes) - 1))
        return Box(
            low.where(self.periods == 0, self.found.space.centre),
            spacing,
            counts,
            tuple((self.periods > 0).tolist()),
        )

    def _crowded(self, solution: Solution) -> tuple[Tensor, Tensor]:
        """Whether the controlled paths come near the lower and the upper end of each axis."""
        mass, most = (
            self.periods.new_tensor(solution.mass).view(solution.box.counts),
            _EDGE_MASS * _ACCURACY[self.dimension],
        )
        sides = (
            mass.movedim(axis, 0).flatten().view(n, -1).sum(1) for axis, n in enumerate(mass.shape)
        )
        ends = torch.stack(
            [torch.stack([s[:_EDGE_CELLS].sum(), s[-_EDGE_CELLS:].sum()]) for s in sides]
        )
        below, above = ((ends > most) & (self.periods == 0)[:, None]).T
        return below, above
