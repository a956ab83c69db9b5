"""Structure that makes a problem easier, found by probing its functions."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from rarecontrol.problems.base import Problem
from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.functions import UserFunction, probe_points


def is_autonomous(problem: Problem) -> bool:
    return all(part.autonomous for part in problem.modules() if isinstance(part, UserFunction))


def has_polynomial_form(module: nn.Module) -> bool:
    """Whether the user's functions inside it are made of arithmetic alone."""
    return all(part.polynomial_form for part in module.modules() if isinstance(part, UserFunction))


def is_polynomial(
    problem: Problem, function: Callable[[Tensor, Tensor], Tensor], degree: int
) -> bool:
    """Whether function(k, x) has at most this degree in x, at every step, near and far."""
    k = problem.indices()
    for spread in (0.05, 1.0, 4.0, 30.0):
        ends = probe_points(problem.sde.x0, 6, spread)
        line = [ends[:3] + j * (ends[3:] - ends[:3]) / (degree + 1) for j in range(degree + 2)]
        values = torch.stack([function(k, x.expand(len(k), -1, -1)) for x in line])
        if not values.diff(degree + 1, dim=0).abs().max() <= 1e-11 * values.abs().max():
            return False
    return True


def has_additive_noise(problem: Problem) -> bool:
    """Whether σ does not depend on the state."""
    sigma = problem.sde.sigma_function
    return sigma is None or is_polynomial(problem, lambda k, x: sigma(k.to(x) * problem.dt, x), 0)


def is_linear_quadratic(problem: Problem) -> bool:
    """Affine drift, additive noise and quadratic rewards: second-order expansions are exact."""
    if (
        not isinstance(problem, FreeEnergy)
        or not has_polynomial_form(problem)
        or not has_additive_noise(problem)
    ):
        return False
    running = problem.running
    return (
        is_polynomial(problem, lambda k, x: problem.sde.drift(k.to(x) * problem.dt, x), 1)
        and is_polynomial(problem, lambda k, x: problem.final_value(x), 2)
        and (
            running is None
            or is_polynomial(problem, lambda k, x: running(k.to(x) * problem.dt, x), 2)
        )
    )
