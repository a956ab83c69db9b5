"""The boundary layer beside a set to avoid, which no instanton sees."""

from functools import partial

import torch
from torch import Tensor

from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.linear import dot


def repulsion(
    problem: StoppedProblem, t: Tensor, x: Tensor, blur: float | Tensor
) -> tuple[Tensor, Tensor]:
    """log(1 − exp(−2 v d/ε)), and ε times its slope, at the distance d + `blur` from such a set.

    It is the chance that a path which leaves at the speed v never turns back. An instanton climbs
    at the speed of the drift that it opposes. Both are in units of the noise.
    """
    log_chance, momentum = torch.zeros_like(x[..., 0]), torch.zeros_like(x)
    sde, eps = problem.sde, problem.sde.eps_tensor
    for level in problem.levels[1:]:
        height, normal = value_and_gradient(partial(level.height, t=t), x)
        normal = normal.nan_to_num(0, 0, 0)
        reach = sde.sigma(t, x).transposed(normal)
        inverse = dot(reach, reach).clamp(min=1e-200).rsqrt()
        distance = (-height * inverse).clamp(min=0) + blur
        # Without a drift the layer is as wide as diffusion carries a path in its time scale.
        least = 0.1 * (eps / problem.time_scale).sqrt()
        speed = (dot(normal, sde.drift(t, x)) * inverse).hypot(least)
        depth = (2 * speed * distance / eps).clamp(1e-12, 100)
        log_chance = log_chance + (-torch.expm1(-depth)).log()
        momentum = (
            momentum - normal * (2 * speed * inverse / depth.expm1() * (depth < 100))[..., None]
        )
    if sde.burn_in:
        counts = t >= sde.burn_in
        return counts * log_chance, counts[..., None] * momentum
    return log_chance, momentum
