"""The loss of a control variate for a mean exit time."""

import torch
from torch import Tensor

from rarecontrol.controls.variate import NeuralVariate
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot
from rarecontrol.training.losses.base import Loss
from rarecontrol.training.paths.batch import Batch


class ExitTimeResidual(Loss):
    """(Lφ + 1)² along the paths, and the spread of φ over the boundary.

    It is the risk-neutral limit of the HJB loss. The trace in L is estimated with two random
    sign vectors, whose product is unbiased for the square, and exact in one dimension.
    """

    off_policy = True
    whole_paths = False

    def __call__(self, control: NeuralVariate, batch: Batch) -> Tensor:
        problem = batch.problem
        assert isinstance(problem, StoppedProblem)
        every = slice(None, None, 16)
        x = tracked(batch.step().x[every])
        step = problem.step(problem.index(0), x.detach())
        slope = control.guess(step.t, x)[1]
        advection = 1 + dot(slope, step.y - step.x) / step.dt
        residuals = []
        for signs in (batch.drive[every].sign(), batch.drive[every].roll(1, 1).sign()):
            probe = step.sigma.apply(signs)
            bend = dot(gradient(dot(slope, probe), x, graph=True), probe)
            residuals.append(advection + 0.5 * step.eps * bend)
        inside = (residuals[0] * residuals[1] * batch.running[every]).mean()

        exits = tracked(batch.states[-1])
        height = problem.levels[0].height(exits)
        normal = gradient(height, exits).nan_to_num(0, 0, 0)
        stopped = batch.ending == 1
        reach = torch.where(stopped, height / dot(normal, normal), 0.0)
        edge = control.guess(step.t, (exits - reach.unsqueeze(-1) * normal).detach())[0]
        return (
            inside
            + (edge.square() * stopped).sum() / (stopped.sum() + 1) / control.field.design.size**2
        )
