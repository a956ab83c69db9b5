"""Paths along the instantons of a product, whose number grows exponentially with its axes.

Each axis is searched alone, and whole paths are put together from those of single axes.
"""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.routes import Route, Scattered, routes
from rarecontrol.instanton.search import UnboundedError, instantons
from rarecontrol.instanton.starts import action
from rarecontrol.problems.base import Problem
from rarecontrol.problems.derived.factors import Factors, factors
from rarecontrol.support.memory import memo

# Routes within this many ε of their axis's best are kept, with this many paths around each.
_NEAR, _PATHS = 20.0, 512


@dataclass(frozen=True)
class _Axis:
    """Paths of one factor, scattered around its routes."""

    paths: Scattered
    log_shares: Tensor  # of the optimal law, up to a constant
    held: Tensor  # 1 for the paths that a route's feedback held near it, and else 0
    action: float
    routes: int
    complete: bool


@dataclass(frozen=True)
class ProductRoutes:
    factors: Factors
    bent: list[_Axis]

    @property
    def count(self) -> int:
        return math.prod(axis.routes ** len(group) for axis, group in self._groups())

    @property
    def complete(self) -> bool:
        return all(axis.complete for axis in self.bent)

    @property
    def action(self) -> float:
        """Of the dearest route."""
        problem, straight = self.factors.problem, self.factors.straight
        rest = straight.follow(problem, 0 * straight.pull[:, None])[1]
        return float(action(problem, rest)) + sum(a.action * len(g) for a, g in self._groups())

    def _groups(self) -> list[tuple[_Axis, list[int]]]:
        return list(zip(self.bent, self.factors.groups, strict=True))

    def draw(self, paths: int, random: torch.Generator, power: float | None) -> Scattered:
        """Resampled axis by axis, by their weights to this `power`. At 1 they follow the optimal
        law, and below it a wider one. With None they keep close to the routes, and take all alike.
        """
        factors, problem = self.factors, self.factors.problem
        steps, straight = factors.straight.pull.shape
        normals = torch.randn(steps, paths, straight, generator=random).to(problem.sde.x0)
        u, w, log_ratio = factors.straight.follow(problem, normals)
        states, drives = [], []
        for axis, group in self._groups():
            shares = axis.held if power is None else (power * axis.log_shares).softmax(0)
            rows = torch.multinomial(shares.cpu(), paths * len(group), True, generator=random)
            rows = rows.view(paths, -1).to(problem.device)
            states.append(axis.paths.states[:, rows, 0] - factors.origin)
            drives.append(axis.paths.drive[:, rows, 0])
            log_ratio = log_ratio + axis.paths.log_ratio[rows].sum(-1)
        x = problem.sde.x0 + factors.joined(states, u) @ factors.axes.frame.T
        return Scattered(x, factors.drive(factors.joined(drives, w)), None, log_ratio)


@memo
def product_routes(problem: Problem) -> ProductRoutes | None:
    """None unless the problem is a product of three axes or more, and has several routes."""
    found = factors(problem) if problem.sde.dimension > 2 else None
    if found is None:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            product = ProductRoutes(found, [_scattered(factor) for factor in found.problems])
    except UnboundedError:
        raise
    except InstantonError:
        return None
    return product if product.count > 1 else None


def _scattered(factor: Problem) -> _Axis:
    instantons(factor)  # it refuses a best path that did not converge, as on an unstable step
    found, complete = routes(factor)
    found = [route for route in found if route.value > found[0].value - _NEAR * factor.eps]
    # Feedback holds paths close to a route, and so hides the law's tails.
    laws = [*found, *(replace(route, gains=None, stiffness=None) for route in found)]
    states, drive, _, ratios = zip(*(law.scatter(factor, _PATHS) for law in laws), strict=True)
    paths = Scattered(torch.cat(states, 1), torch.cat(drive, 1), None, torch.cat(ratios))
    earned = Objective(factor, factor.final_value).value(paths.states, paths.drive)
    earned = (earned + action(factor, paths.drive)) / factor.eps
    # A path counts by its density under all of the laws together.
    densities = torch.stack([-_log_ratio(factor, law, paths) for law in laws]).logsumexp(0)
    sound = (earned - densities).isfinite()
    paths = Scattered(paths.states[:, sound], paths.drive[:, sound], None, -densities[sound])
    paths = paths._replace(log_ratio=paths.log_ratio + math.log(len(laws)))
    cost = max(float(action(factor, route.drive)) for route in found)
    held = (torch.arange(len(sound), device=sound.device) < len(sound) / 2).to(earned)
    return _Axis(paths, (earned - densities)[sound], held[sound], cost, len(found), complete)


def _log_ratio(factor: Problem, route: Route, paths: Scattered) -> Tensor:
    """log dP/dQ of any paths in one dimension, where Q is the law that the route scatters."""
    drive, noise = paths.drive[..., 0], (paths.drive - route.drive[:, None])[..., 0]
    if route.gains is not None:
        noise = noise - route.gains[:, 0] * (paths.states[:-1, :, 0] - route.states[:-1])
    stiffness = torch.ones_like(route.drive) if route.stiffness is None else route.stiffness[:, 0]
    gap = factor.dt / factor.eps * (stiffness * noise**2 - drive**2) - stiffness.log()
    return 0.5 * gap.sum(0)
