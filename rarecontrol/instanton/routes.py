"""Paths that a run ought to visit, found on whatever grid is affordable."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.corners import into_corners
from rarecontrol.instanton.matrix_free.crowd import can_be_searched, crowd
from rarecontrol.instanton.matrix_free.laplace import needs_no_matrix
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.path import Instanton
from rarecontrol.instanton.rolling import roll_out
from rarecontrol.instanton.search import findings, most_cheap_steps
from rarecontrol.instanton.start_step import WithStartStep, with_start_step
from rarecontrol.problems.base import Problem
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.problems.tail import TailProbability
from rarecontrol.support.memory import memo_for_every_eps

_COARSE_STEPS = 500
_FEWEST_STEPS = 10
_EXIT_STEPS = 200
_MOST_OF_A_CROWD = 16


class Scattered(NamedTuple):
    states: Tensor
    drive: Tensor
    start: Tensor | None
    log_ratio: Tensor  # log dP/dQ


@dataclass(frozen=True)
class Route:
    """A path, with the feedback and the stiffness that keep others near it where those exist."""

    states: Tensor
    drive: Tensor
    gains: Tensor | None = None
    value: float = math.nan
    stiffness: Tensor | None = None
    in_family: bool = False
    start: Tensor | None = None  # the normals of a random start

    @classmethod
    def of(cls, path: Instanton) -> "Route":
        gains, stiffness = (path.gains, path.stiffness) if path.regular else (None, None)
        start = None if path.departure is None else path.departure.normals
        return cls(path.states, path.drive, gains, path.value, stiffness, path.in_family, start)

    def on_grid(self, steps: int) -> "Route":
        """The same route, over the same time, in more steps."""
        if steps == len(self.drive):
            return self
        k = torch.arange(steps, device=self.drive.device) * len(self.drive) // steps
        states = torch.nn.functional.interpolate(
            self.states.T[None], steps + 1, mode="linear", align_corners=True
        )[0].T
        gains = None if self.gains is None else self.gains[k]
        return replace(self, states=states, drive=self.drive[k], gains=gains, stiffness=None)

    def follow(
        self, problem: Problem, noise: Tensor, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """From the normals `start`, by default the route's own."""
        start = self.start if start is None else start
        x = None if start is None else problem.sde.start_from(start)
        feedback = None if self.gains is None else (self.states[:, None], self.gains[:, None])
        return roll_out(problem, self.drive[:, None] + noise, feedback, True, x)

    def scatter(self, problem: Problem, paths: int) -> Scattered:
        """Fixed random paths around the route."""
        random, (n, m) = torch.Generator().manual_seed(0), self.drive.shape
        normals = torch.randn(n, paths, m, generator=random, dtype=torch.float64).to(self.drive)
        noise, log_det, size = normals, 0.0, math.sqrt(problem.eps / problem.dt)
        if self.stiffness is not None:
            noise = normals @ torch.linalg.inv(torch.linalg.cholesky(self.stiffness))
            log_det = -0.5 * float(torch.logdet(self.stiffness).sum())
        start, own = self.start, normals.new_tensor(log_det)
        if start is not None:
            offsets = torch.randn(paths, len(start), generator=random).to(start)
            start, own = start + offsets, own - offsets @ start - 0.5 * start @ start
        states, drive = self.follow(problem, size * noise, start)
        own = own + 0.5 * (normals**2 - (drive / size) ** 2).sum((0, -1))
        return Scattered(states, drive, start, own)


def routes(problem: Problem) -> tuple[list[Route], bool]:
    """The instantons and leads of a fixed horizon, best first, and whether the list is complete."""
    if needs_no_matrix(problem) and can_be_searched(problem):
        return crowd_routes(problem, _MOST_OF_A_CROWD), False
    most, coarse = most_cheap_steps(problem), problem
    if problem.steps > most:
        # A route is carried to another grid row by row, which jump times do not allow.
        if most < _FEWEST_STEPS or problem.knots:
            raise InstantonError("the problem is too large")
        coarse = problem.with_dt(problem.steps * problem.dt / min(most, _COARSE_STEPS))
    found = findings(coarse)
    every = [*_of_leads(coarse), *map(Route.of, found.instantons)]
    if not every:
        raise InstantonError("their search found no path")
    every.sort(key=lambda route: -route.value)
    return [route.on_grid(problem.steps) for route in every], found.complete


def crowd_routes(problem: Problem, most: int) -> list[Route]:
    """The best of a large problem, with no feedback."""
    function, found = PathFunction(problem), crowd(problem).optima.rows(slice(most))
    (starts, normals), states = (
        function.parts(found.normals.double()),
        function.states(found.normals),
    )
    drives = math.sqrt(problem.eps / problem.dt) * normals
    return [
        Route(states[:, j], drives[:, j], value=value, start=starts[j] if starts.numel() else None)
        for j, value in enumerate((problem.eps * found.exponent).tolist())
    ]


@memo_for_every_eps
def _of_leads(problem: Problem) -> list[Route]:
    chain, leads = with_start_step(problem), findings(problem).leads
    # A payoff's leads are valued with it, and a corner's search knows the action alone.
    leads = leads if problem.signed else into_corners(chain, leads)
    found = [Route(lead.states, lead.drive, None, lead.value) for lead in leads]
    if not isinstance(chain, WithStartStep):
        return found
    starts, m = (chain.normals(route.drive[0]) for route in found), problem.drives
    return [
        replace(route, states=route.states[1:], drive=route.drive[1:, :m], start=start)
        for route, start in zip(found, starts, strict=True)
    ]


@memo_for_every_eps
def _arriving_routes(problem: StoppedProblem, steps: int) -> list[Route]:
    horizon = steps * problem.dt
    dt = horizon / min(steps, _EXIT_STEPS)
    coarse = TailProbability(problem.sde, problem.levels[0], horizon, dt, scheme=problem.scheme)
    return [route.on_grid(steps) for route in routes(coarse)[0]]


def exit_routes(problem: StoppedProblem, duration: float) -> list[Route]:
    """The routes of being in the target after about `duration`, each up to its arrival."""
    if problem.sde.starts_at_random:
        raise InstantonError("a random start has no one time of arrival")
    # Rounded, so that runs of about the same length share one search.
    steps = 2 ** math.floor(math.log2(min(max(duration / problem.dt, 1), 20 * _EXIT_STEPS)))
    avoided = problem.levels[1:]
    fine, exits = problem.with_horizon(steps), []
    for route in _arriving_routes(problem, steps):
        states, drive = route.follow(fine, torch.zeros_like(route.drive[:, None]))
        value = float(Objective(fine, problem.target_value).value(states, drive))
        if math.isfinite(value) and not any((h.height(states) >= 0).any() for h in avoided):
            exits.append(Route(states[:, 0], drive[:, 0], None, value))
    if not exits:
        raise InstantonError("no route avoids the other set")
    return exits
