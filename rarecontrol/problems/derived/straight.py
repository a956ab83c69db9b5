"""The linear-quadratic axes of a product, each solved by a Riccati equation in one number."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.nonlinearity import Axes
from rarecontrol.support.calculus import gradient, tracked


@dataclass(frozen=True)
class Straight:
    """The drift leads u to y = factor · u + offset. The optimal drive then has the mean
    pull + gain · y, and `variance` times the noise's. All are laid out (steps, axes).

    `log_value` includes the whole chain's rewards for a state that stays at the start.
    """

    factor: Tensor
    offset: Tensor
    pull: Tensor
    gain: Tensor
    variance: Tensor
    log_value: float

    def follow(self, problem: Problem, normals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The optimal states and drives for normals (steps, paths, axes), and their log dP/dQ."""
        size, states, drives = math.sqrt(problem.eps / problem.dt), [0 * normals[0]], []
        for k, noise in enumerate(size * self.variance.sqrt()[:, None] * normals):
            y = self.factor[k] * states[-1] + self.offset[k]
            drives.append(self.pull[k] + self.gain[k] * y + noise)
            states.append(y + problem.dt * drives[-1])
        drive = torch.stack(drives)
        log_ratio = (normals**2 - (drive / size) ** 2).sum((0, -1)) + self.variance.log().sum()
        return torch.stack(states), drive, log_ratio / 2


def solve_straight(problem: Problem, axes: Axes, unit: float) -> Straight | None:
    """From the chain at the start and a `unit` further on. None if the value is infinite."""
    n, dt, eps, x0 = problem.steps, problem.dt, problem.eps, problem.sde.x0
    chosen, inverse = ~axes.bent, axes.frame.inverse()
    with torch.enable_grad():
        u = tracked(torch.stack([0 * x0, unit * chosen.to(x0)]).repeat(n + 1, 1, 1))
        x = x0 + u @ axes.frame.T
        step = problem.step(problem.indices(), x[:-1])
        earned, paid = problem.reward(step), problem.final_value(x[-1:])
        rewards = paid if earned is None else torch.cat([earned, paid])
        slopes = gradient(rewards, u)[..., chosen]
    offset, moved = ((step.y.detach() - x0) @ inverse.T)[..., chosen].unbind(1)
    factor, bends = (moved - offset) / unit, slopes.diff(dim=1)[:, 0] / unit
    level, slope, bend, rows = rewards[:, 0].detach().sum(), slopes[n, 0], bends[n], []
    for k in reversed(range(n)):
        variance = 1 / (1 - dt * bend)
        pull, gain = variance * slope, variance * bend
        rows.append(torch.stack([pull, gain, variance]))
        smoothed = 0.5 * (eps * variance.log() + dt * slope * pull)
        level = level + (smoothed + offset[k] * (pull + 0.5 * gain * offset[k])).sum()
        slope = slopes[k, 0] + factor[k] * (pull + gain * offset[k])
        bend = bends[k] + factor[k] ** 2 * gain
    if not math.isfinite(log_value := float(level) / eps):
        return None
    pull, gain, variance = torch.stack(rows[::-1], 1)
    return Straight(factor, offset, pull, gain, variance, log_value)
