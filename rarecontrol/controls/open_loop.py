"""The instanton's own drive, whatever the state."""

from torch import Tensor

from rarecontrol.controls.base import Proposal
from rarecontrol.controls.linear import Linear, linear_tables
from rarecontrol.instanton.search import instantons
from rarecontrol.problems.base import Problem
from rarecontrol.problems.schemes.base import Step


class OpenLoop(Linear):
    """For constant σ this is g1. Where σ grows with the state, g1's push σ(x)ᵀθ feeds on itself
    and can blow up; this one is bounded."""

    kind = "open_loop"
    drive: Tensor

    def proposal(self, step: Step) -> Proposal:
        return Proposal(self.drive[step.k])


def open_loop(problem: Problem) -> OpenLoop:
    path = instantons(problem)[0]
    return OpenLoop(problem, linear_tables(path) | {"drive": path.drive})
