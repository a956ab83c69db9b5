"""One step of the chain as an integral kernel: p for the value, p²/q for the second moment."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.controls.plain import Plain
from rarecontrol.errors import InputError
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import is_autonomous
from rarecontrol.problems.level import project
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support import audit
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.linear import diagonal_axes, dot, matvec

# The share of the steps that end near the edge for which it may fail to be flat.
_MOST_THIN = 0.2


class TooHardError(InputError):
    """No exact method covers the problem, or it would take too long."""


@dataclass(frozen=True)
class Moment:
    """E w^power under `control`. The first moment does not depend on the control."""

    control: Control
    power: int

    @property
    def problem(self) -> Problem:
        return self.control.problem

    @property
    def untilted(self) -> bool:
        return isinstance(self.control, Plain)

    @property
    def stationary(self) -> bool:
        """Whether one kernel serves every step but the first."""
        return self.untilted and is_autonomous(self.problem)


class Kernel(NamedTuple):
    """exp(constant + linear·n − ½ n·precision·n)/(2π)^(m/2) over the step's normals n.

    The step leads to y + root · n. A `precision` of None is the identity.
    """

    step: Step
    root: Tensor
    constant: Tensor
    linear: Tensor
    precision: Tensor | None

    def gaussian(self) -> tuple[Tensor, Tensor, Tensor]:
        """Its log-mass, and the mean and covariance of where it leads."""
        if self.precision is None:
            mass, centre, spread = self.constant, self.linear, self.root
        else:
            inverse, log_det = _invert(self.precision)
            mass, centre = self.constant - 0.5 * log_det, matvec(inverse, self.linear)
            spread = product(self.root, inverse)
        mean = self.step.y + matvec(self.root, centre)
        return mass + 0.5 * dot(self.linear, centre), mean, product(spread, self.root.mT)


def kernel(moment: Moment, k: int | Tensor, x: Tensor) -> Kernel:
    problem, m = moment.problem, moment.problem.drives
    if not problem.stepper.gaussian:
        raise TooHardError(
            f"A step of the {problem.scheme} scheme is not Gaussian where sigma reads the state, "
            "so no exact method covers it. Use scheme='euler', or rc.estimate."
        )
    with audit.watching_now_and_then("an exact method"):
        step = problem.step(problem.index(k) if isinstance(k, int) else k, x)
        reward = problem.reward(step)
    root = math.sqrt(problem.eps * problem.dt) * step.sigma.matrix()
    constant = x.new_zeros(len(x)) if reward is None else moment.power * reward / problem.eps
    proposal = moment.control.proposal(step)
    shift = x.new_zeros(len(x), m)
    if proposal.shift is not None:
        shift = shift + proposal.shift * math.sqrt(problem.dt / problem.eps)
    if proposal.scale is None:
        return Kernel(step, root, constant + 0.5 * dot(shift, shift), -shift, None)
    identity = torch.eye(m).to(x)
    whitening = torch.stack([proposal.scale.solve(e.expand_as(shift)) for e in identity], -1)
    narrowness = product(whitening.mT, whitening)
    pulled = matvec(narrowness, shift)
    constant = constant + 0.5 * dot(shift, pulled) + proposal.scale.log_det()
    return Kernel(step, root, constant, -pulled, 2 * identity - narrowness)


def noise_widths(problem: Problem, points: Tensor) -> tuple[float, float]:
    """The narrowest and the widest noise of one step, over these points and all times.

    The narrowest is at least 2% of the widest, or σ → 0 would need a grid without end.
    """
    points = points[:: 1 + len(points) // 500]
    times = problem.times(
        torch.linspace(0, problem.steps - 1, 100).round().long().to(points.device)
    )[:, None]
    sigma = problem.stepper.sigma(problem.sde, times, points.expand(100, -1, -1)).matrix()
    widths = math.sqrt(problem.eps * problem.dt) * sigma.norm(dim=-1).amax(-1).flatten()
    widths = widths[widths.isfinite()]
    widest, shortest = float(widths.max()), 1.0
    if problem.knots:
        shortest = float(problem.times(problem.indices(problem.steps + 1)[:, 0]).diff().min())
        shortest /= problem.dt
    return max(float(widths.min()), 0.02 * widest) * math.sqrt(shortest), widest


def last_step_of_tail(constraint: Callable[[Tensor], Tensor], last: Kernel) -> Tensor:
    """The kernel's log-mass inside the event, whose edge is taken as flat over one step's noise."""
    mass, mean, covariance = last.gaussian()
    edge = project(constraint, mean, lambda slope: matvec(covariance, slope))
    height, normal = value_and_gradient(constraint, edge)
    spread = dot(normal, matvec(covariance, normal)).sqrt()
    score = (height + dot(normal, mean - edge)) / spread
    inward = (3 / spread).unsqueeze(-1) * matvec(covariance, normal)
    thin = (constraint(edge + inward) < 0) | (constraint(edge - inward) > 0)
    if (thin & (score.abs() < 1)).sum() > _MOST_THIN * (score.abs() < 1).sum():
        raise TooHardError("The event or its complement is thinner than a step. Use a smaller dt.")
    inside = torch.where(constraint(mean) >= 0, 1.0, -1.0)
    return mass + torch.special.log_ndtr(inside * score.abs().nan_to_num(1e3).clamp(max=1e3))


def best_step(problem: Problem, shift: Tensor, covariance: Tensor, least: float = 0.05) -> Tensor:
    """The fields of a gridded control, from the mean drive and its covariance relative to ε/dt."""
    least = max(least, 0.65) if problem.sharp_edge else least
    variances = covariance.diagonal(dim1=-2, dim2=-1).clamp(least, 25)
    fields = [shift, 0.5 * variances.log()]
    for axes in diagonal_axes(shift.shape[-1]):
        i, j = axes[0].nonzero().flatten().tolist()
        correlation = covariance[..., i, j] / (variances[..., i] * variances[..., j]).sqrt()
        fields.append(0.5 * correlation.clamp(-0.2, 0.2).atanh().unsqueeze(-1))
    return torch.cat(fields, -1).nan_to_num(0, 0, 0).float()


def product(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([matvec(a, column) for column in b.unbind(-1)], -1)


def _invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.shape[-1] == 2:
        a, b, _, c = matrix.flatten(-2).unbind(-1)
        determinant, positive = a * c - b * b, a > 0
        inverse = torch.stack([c, -b, -b, a], -1).view_as(matrix) / determinant[..., None, None]
    else:
        determinant, positive = torch.linalg.det(matrix), torch.linalg.cholesky_ex(matrix)[1] == 0
        inverse = torch.linalg.inv_ex(matrix)[0]
    if not (positive & (determinant > 0)).all():
        raise TooHardError(
            "The control narrows some steps to half the noise's variance or less, where this "
            "method cannot integrate its second moment. Use a smaller dt, or rc.adversary."
        )
    return inverse, determinant.log()
