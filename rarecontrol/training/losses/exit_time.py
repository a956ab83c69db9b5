"""The loss of a control variate for a mean exit time."""

import torch
from torch import Tensor

from rarecontrol.controls.variate import NeuralVariate
from rarecontrol.sampling.batch import Batch
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot
from rarecontrol.training.losses.base import Loss


class ExitTimeResidual(Loss):
    """(Lφ + 1)² along the paths, and the spread of φ over the boundary.

    It is the risk-neutral limit of the HJB loss. The trace in L is estimated with two random
    sign vectors, whose product is unbiased for the square, and exact in one dimension.
    """

    off_policy = True
    whole_paths = False

    def __call__(self, control: NeuralVariate, batch: Batch) -> Tensor:
        problem = batch.problem
        every = slice(None, None, 16)
        x = tracked(batch.step().position[every])
        sde, t = problem.sde, x.new_zeros(1)
        slope, sigma = control.guess(t, x)[1], sde.sigma(t, x.detach())
        advection = 1 + dot(slope, sde.ito_drift(t, x.detach(), problem.dt))
        residuals = []
        # A scheme may have more drives than the SDE has noises, or fewer.
        columns = torch.arange(sde.noise_dimension) % problem.drives
        flips = batch.drive[every][..., columns].sign()
        for signs in (flips, flips.roll(1, 1)):
            probe = sigma.apply(signs)
            bend = dot(gradient(dot(slope, probe), x, graph=True), probe)
            residuals.append(advection + 0.5 * sde.eps_tensor * bend)
        inside = (residuals[0] * residuals[1] * batch.running[every]).mean()

        stopped = batch.ending == 1
        with torch.no_grad():
            exits = torch.where(stopped[:, None], problem.paid_at(0, batch.states[-1]), sde.x0)
        edge = control.guess(t, exits)[0]
        return (
            inside
            + (edge.square() * stopped).sum() / (stopped.sum() + 1) / control.field.design.size**2
        )
