"""The relative-entropy loss."""

import torch
from torch import Tensor

from rarecontrol.controls.neural import Neural
from rarecontrol.sampling.batch import Batch
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot
from rarecontrol.training.losses.base import Loss
from rarecontrol.training.losses.costate import costates
from rarecontrol.training.losses.matching import tempered_law


class RelativeEntropy(Loss):
    """The control cost −E log w = KL(control ‖ optimal) − log A, differentiated along paths.

    The paths are replayed from their normals. The control's density is held fixed in the
    parameters, which drops a term of mean zero and with it all noise at the optimum.
    A draw serves a few updates, and its paths are reweighted to the control as it then is.
    """

    pathwise = True
    reuse = 8

    def __call__(self, control: Neural, batch: Batch) -> Tensor:
        problem, step = batch.problem, batch.step()
        proposal = control.proposal(step)
        with torch.no_grad():
            normal = proposal.normal_of(step, batch.drive)

        def move(k: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            here = problem.step(k, x)
            law, reward = control.proposal(here), problem.reward(here)
            drive = law.draw(here, normal[k[:, 0]])[0]
            gain = law.log_ratio(here, drive) + (0 if reward is None else reward / step.eps)
            return here.after(drive), gain

        def final(x: Tensor) -> Tensor:
            return problem.final_value(x) / step.eps

        kick = tracked(batch.drive)
        gain = proposal.log_ratio(step, kick)
        pull = gradient(gain + dot(costates(batch, move, final), step.after(kick)), kick)
        with torch.no_grad():
            reward = problem.reward(step)
            gathered = (gain if reward is None else gain + reward / step.eps).sum(0)
            shares = tempered_law(batch.log_ratio.sum(0) - gathered).exp()
            cost = -dot(shares, gathered + final(batch.states[-1]))
        surrogate = dot(shares, dot(pull, proposal.draw(step, normal)[0]).sum(0))
        return cost - (surrogate - surrogate.detach())
