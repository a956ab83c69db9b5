"""The relative-entropy loss."""

import torch
from torch import Tensor

from rarecontrol.controls.base import Proposal
from rarecontrol.controls.neural import Neural
from rarecontrol.sampling.batch import Batch
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot
from rarecontrol.training.losses.base import Loss
from rarecontrol.training.losses.costate import carry_back


class RelativeEntropy(Loss):
    """The control cost −E log w = KL(control ‖ optimal) − log A, differentiated along paths.

    The paths are replayed from their normals. The control's density is held fixed in the
    parameters, which drops a term of mean zero and with it all noise at the optimum.
    """

    pathwise = True
    reuse = 1

    def __call__(self, control: Neural, batch: Batch) -> Tensor:
        problem, step = batch.problem, batch.step()
        proposal = control.proposal(step)
        assert proposal.shift is not None
        with torch.no_grad():
            noise = batch.drive - proposal.shift
            normal = noise if proposal.scale is None else proposal.scale.solve(noise)

        def replay(law: Proposal, rows: Tensor) -> Tensor:
            assert law.shift is not None
            return law.shift + (rows if law.scale is None else law.scale.apply(rows))

        # One batched pass gives each step's derivatives; the costate then runs back cheaply.
        x, extra = tracked(batch.states[:-1]), tracked(torch.zeros_like(batch.drive))
        here = problem.step(step.k, x)
        law = control.proposal(here)
        drive = replay(law, normal) + extra
        reward = problem.reward(here)
        gain = law.log_ratio(here, drive) + (0 if reward is None else reward / step.eps)
        moved = here.after(drive)
        end = tracked(batch.states[-1])
        final = problem.final_value(end) / step.eps
        costate = carry_back(gradient(final, end), gradient(gain, x), moved, x)
        pull = gradient(gain + dot(costate, moved), extra)
        surrogate = dot(pull, replay(proposal, normal)).sum(0).mean()
        return -(gain.sum(0) + final).mean().detach() - (surrogate - surrogate.detach())
