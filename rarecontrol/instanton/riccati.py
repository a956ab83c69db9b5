"""The backward Riccati sweep: a Newton step for a whole path, and the value's Hessian."""

from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.instanton.objective import Derivatives


class Sweep(NamedTuple):
    """Arrays are (steps, dampings, paths, ...)."""

    change: Tensor  # the Newton step in the drive
    gains: Tensor  # G = ∂v/∂x of the best drive, (..., m, d)
    stiffness: Tensor  # I − dt σᵀK'σ for the plain action, (..., m, m)
    hessian: Tensor  # K, (..., d, d), for steps 0 to n
    broken_at: Tensor  # the last step whose stiffness is not positive definite, or −1


def sweep(local: Derivatives, dt: float, damping: Tensor) -> Sweep:
    """Maximise the quadratic model less ½ damping · dt |δv|², for damping (dampings, paths).

    With z = (δx, 1) the model's value is ½ zᵀVz, so one Schur complement a step updates both
    the gradient and the Hessian.
    """
    n, paths, d, width = local.transition.shape
    m, a = width - d, d + 1
    order = [*range(d), width, *range(d, width)]  # (δx, 1, δv)
    model = torch.nn.functional.pad(local.curvature, (0, 1, 0, 1))
    model[..., :width, width] = model[..., width, :width] = local.slope
    model = model[..., order, :][..., order]
    transition = torch.nn.functional.pad(local.transition, (0, 1, 0, 1))
    transition[..., d, width] = 1
    transition = transition[..., order]

    value = torch.nn.functional.pad(local.final_curvature, (0, 1, 0, 1))
    value[..., :d, d] = value[..., d, :d] = local.momentum[-1]
    value = value.expand(len(damping), paths, a, a)
    penalty = (dt * damping)[..., None, None] * torch.eye(m).to(value)
    values, policies, stiffnesses, failures = [value], [], [], []
    for k in reversed(range(n)):
        joint = transition[k].mT @ value @ transition[k] + model[k]
        stiffness, coupling = penalty - joint[..., a:, a:], joint[..., a:, :a]
        if m == 1:
            policy, failed = coupling / stiffness, stiffness[..., 0, 0] <= 0
        else:
            factor, failed = torch.linalg.cholesky_ex(stiffness)
            policy = torch.cholesky_solve(coupling, factor)
        value = joint[..., :a, :a] + coupling.mT @ policy
        if d > 1:
            value = 0.5 * (value + value.mT)
        values.append(value)
        policies.append(policy)
        stiffnesses.append(stiffness)
        failures.append(failed)

    policy = torch.stack(policies[::-1])
    broken = torch.stack(failures[::-1]).bool() | ~policy.isfinite().all(-1).all(-1)
    number = torch.arange(1, n + 1, device=broken.device)[:, None, None]
    return Sweep(
        change=policy[..., d],
        gains=policy[..., :d],
        stiffness=torch.stack(stiffnesses[::-1]) / dt,
        hessian=torch.stack(values[::-1])[..., :d, :d],
        broken_at=(broken * number).amax(0) - 1,
    )
