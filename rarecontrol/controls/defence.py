"""Pushes along every known route, alone or as a guard beside a sharper control.

For a linear system, pushes to the nearest point of each part of an event bound every weight.
"""

import math
from typing import Any, Self

from torch import Tensor, nn

from rarecontrol.controls.base import Control, Proposal
from rarecontrol.controls.blend import Blend
from rarecontrol.errors import InstantonError
from rarecontrol.instanton.routes import routes
from rarecontrol.problems.base import Problem
from rarecontrol.problems.schemes.base import Step

_MOST_PUSHES = 16
# Routes that are this much rarer than the best, in logs, get no paths.
_NEGLIGIBLE = 12.0
# The share of the paths that guard. It can raise ρ by the factor 1/(1 − share) at most.
GUARD_SHARE = 0.15


class Push(Control):
    """One drive (steps, m), whatever the state."""

    kind = "push"
    drive: Tensor

    def __init__(self, problem: Problem, drive: Tensor) -> None:
        super().__init__(problem)
        self.register_buffer("drive", drive.to(problem.device).contiguous())

    def proposal(self, step: Step) -> Proposal:
        return Proposal(self.drive[step.k])

    def describe(self) -> dict[str, Any]:
        return {"drive": self.drive}

    @classmethod
    def restore(cls, problem: Problem, saved: dict[str, Any], network: nn.Module | None) -> Self:
        return cls(problem, saved["drive"])


def pushes(problem: Problem) -> Blend:
    """It needs no second derivatives, so it serves corners too."""
    return Blend(*_pushes(problem))


def defended(control: Control) -> Control:
    """What draws the paths of a control: for a defensive one on a tail, it and its guard."""
    if not control.defensive or control.problem.constraint is None:
        return control
    try:
        parts, shares = _pushes(control.problem)
    except InstantonError:
        return control
    return Blend([control, *parts], [1 - GUARD_SHARE, *(GUARD_SHARE * s for s in shares)])


def _pushes(problem: Problem) -> tuple[list[Control], list[float]]:
    found = routes(problem)[0][:_MOST_PUSHES]
    gaps = [(found[0].value - route.value) / problem.eps for route in found]
    # A route's mass is known only by its exponent, so the shares are flatter than that.
    sizes = [math.exp(-gap / 2) for gap in gaps if gap < _NEGLIGIBLE]
    parts: list[Control] = [Push(problem, route.drive) for route in found[: len(sizes)]]
    return parts, [size / sum(sizes) for size in sizes]
