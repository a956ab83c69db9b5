"""What a network makes of recorded paths."""

from typing import NamedTuple

from torch import Tensor

from rarecontrol.controls.base import Proposal
from rarecontrol.controls.neural import Neural
from rarecontrol.sampling.batch import Batch

# A path that enters the set to avoid has the payoff 0, whose log cannot be fitted. It is given
# this much less than its last value instead, which pushes g down until such ends are rare.
_FAILURE_PENALTY = 2.0


class Terms(NamedTuple):
    """In units of log-weight, and differentiable in the network's parameters."""

    increments: Tensor  # (steps, paths): each step's log-ratio and running reward
    values: Tensor  # (steps, paths): g/ε before each step
    final: Tensor  # (paths,): the log-payoff, or g/ε where a stretch is still running
    level: Tensor | float  # the part of the log-weight that a random start decides

    @property
    def log_weight(self) -> Tensor:
        return self.increments.sum(0) + self.final


def evaluate(control: Neural, batch: Batch, twisted: bool | None = None) -> Terms:
    """All steps of all paths in one pass."""
    problem, step, last = batch.problem, batch.step(), batch.states[-1]
    outlook = control.outlook(step, twisted)
    increments = Proposal(step.steer(outlook.momentum), outlook.scale).log_ratio(step, batch.drive)
    reward = problem.reward(step)
    if reward is not None:
        increments = increments + reward / step.eps
    k = batch.length if batch.first is None else batch.first + batch.length

    def guess(x: Tensor) -> Tensor:
        return control.outlook(problem.step(k, x), twisted=False).value

    lost = outlook.value.detach().gather(0, batch.length[None] - 1)[0] - _FAILURE_PENALTY * step.eps
    final = problem.closing_value(last, k, batch.ending, guess, lost)
    values = outlook.value / step.eps
    level = 0.0 if problem.sde.law is None else values[0]
    return Terms(increments * batch.running, values, final / step.eps, level)
