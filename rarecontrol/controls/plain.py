"""No control."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from rarecontrol.controls.base import Control, Jet, Potential, Proposal
from rarecontrol.controls.initial_proposal import InitialProposal
from rarecontrol.problems.base import Problem
from rarecontrol.problems.schemes.base import Step


class Plain(Potential):
    """Plain Monte Carlo: the potential g = 0."""

    kind = "plain"
    on_grid = False
    quadratic = True

    def proposal(self, step: Step) -> Proposal:
        return Proposal()

    def initial_proposal(self) -> InitialProposal:
        return Control.initial_proposal(self)

    def jet(self, step: Step) -> Jet:
        return Jet(self.value(0, step.x), torch.zeros_like(step.x), None)

    def value(self, k: int | Tensor, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])

    def value_at(self, t: float, position: Tensor) -> Tensor:
        return self.value(0, position)

    def describe(self) -> dict[str, Any]:
        return {}

    @classmethod
    def restore(cls, problem: Problem, saved: dict[str, Any], network: nn.Module | None) -> Self:
        return cls(problem)
