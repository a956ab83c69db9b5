"""The one step that every estimator, evaluator and training draw takes."""

from typing import NamedTuple

from torch import Tensor

from rarecontrol.controls.base import Control, Proposal
from rarecontrol.problems.base import Extra, State
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.linear import dot


class Transition(NamedTuple):
    step: Step
    proposal: Proposal
    drive: Tensor
    before: State
    after: State


def take_step(control: Control, k: Tensor, state: State, normal: Tensor) -> Transition:
    """Advance all paths by one step of the chain, with its exact weight."""
    problem = control.problem
    x, log_weight = state[:2]
    m = problem.drives
    normal = normal.to(x.dtype)
    step = problem.step(k, x)
    proposal, drive, log_ratio, memory = control.draw(step, normal[..., :m], state)
    if log_ratio is not None:
        log_weight = log_weight + log_ratio
    martingale = None if proposal.integrand is None else step.dt * dot(proposal.integrand, drive)
    extra = Extra(normal[..., m:], martingale)
    after = (*problem.advance(step, state, drive, log_weight, extra), *memory)
    return Transition(step, proposal, drive, state, after)
