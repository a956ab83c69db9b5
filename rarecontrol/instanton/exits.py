"""The distinct cheapest routes by which a stopped problem reaches its target."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.objective import Objective, roll_out
from rarecontrol.instanton.search import instantons
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.problems.tail import TailProbability

_COARSE_STEPS = 200


@dataclass(frozen=True)
class ExitRoute:
    """A path on the problem's own time grid, up to its arrival."""

    states: Tensor
    drive: Tensor
    value: float


def exit_routes(problem: StoppedProblem, duration: float) -> list[ExitRoute]:
    """Found as the instantons of being in the target after about `duration`."""
    duration = 2.0 ** math.floor(math.log2(min(duration, 20 * _COARSE_STEPS * problem.dt)))
    return problem.remember(f"exits by {duration}", lambda: _routes(problem, duration))


def _routes(problem: StoppedProblem, duration: float) -> list[ExitRoute]:
    ratio = math.ceil(duration / problem.dt / _COARSE_STEPS)
    steps = max(1, int(duration / problem.dt / ratio))
    target, *avoided = problem.levels
    coarse = TailProbability(
        problem.sde, target.height, steps * ratio * problem.dt, ratio * problem.dt
    )
    fine = problem.with_horizon(steps * ratio)
    routes = []
    for path in instantons(coarse):
        guide = torch.nn.functional.interpolate(
            path.states.T[None], steps * ratio + 1, mode="linear", align_corners=True
        )[0].T
        gains = path.gains.nan_to_num(0, 0, 0).clamp(-0.1 / coarse.dt, 0.1 / coarse.dt)
        feedback = guide[:, None], gains.repeat_interleave(ratio, 0)[:, None]
        states, drive = roll_out(fine, path.drive.repeat_interleave(ratio, 0)[:, None], feedback)
        if not any((level.height(states) >= 0).any() for level in avoided):
            value = float(Objective(fine, problem.target_value).value(states, drive))
            if math.isfinite(value):
                routes.append(ExitRoute(states[:, 0], drive[:, 0], value))
    if not routes:
        raise InstantonError("No route reaches the target without entering the set to avoid.")
    return routes
