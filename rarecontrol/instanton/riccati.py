"""The backward Riccati sweep: a Newton step for a whole path, and the value's Hessian."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.instanton.objective import SMALL_MATRIX, Derivatives
from rarecontrol.native.scan import Scan, Tensors
from rarecontrol.support.threads import side_by_side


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
    m = width - d
    transition = local.transition.new_zeros(n, paths, d + 1, width + 1)
    model = transition.new_zeros(n, paths, width + 1, width + 1)
    # Where δx and δv are, in (δx, δv) and in (δx, 1, δv).
    blocks = (slice(d), slice(d)), (slice(d, None), slice(d + 1, None))
    transition[..., d, d] = 1
    for old, new in blocks:
        transition[..., :d, new] = local.transition[..., old]
        model[..., new, d] = model[..., d, new] = local.slope[..., old]
        for old_row, new_row in blocks:
            model[..., new_row, new] = local.curvature[..., old_row, old]

    value = torch.nn.functional.pad(local.final_curvature, (0, 1, 0, 1))
    value[..., :d, d] = value[..., d, :d] = local.momentum[-1]
    rungs = len(damping)
    penalty = (dt * damping).flatten().expand(n, -1)
    inputs = [part.flip(0) for part in (transition, model)]
    if width <= SMALL_MATRIX:
        inputs = [part.repeat(1, rungs, 1, 1) for part in inputs]
        outputs = _scan(d, m)(0, (value.repeat(rungs, 1, 1),), (penalty, *inputs))[1]
        outputs = tuple(part.unflatten(1, damping.shape) for part in outputs)
    else:

        def rung(own: Tensor) -> Tensors:
            return Scan(_step_back).in_torch(0, (value,), (own, *inputs))[1]

        each = side_by_side(rung, penalty.chunk(rungs, 1), value.device)
        outputs = tuple(torch.stack(parts, 1) for parts in zip(*each, strict=True))
    hessian, policy, stiffness, failed = (part.flip(0) for part in outputs)
    broken = failed.bool() | ~policy.isfinite().all(-1).all(-1)
    number = torch.arange(1, n + 1, device=broken.device)[:, None, None]
    return Sweep(
        change=policy[..., d],
        gains=policy[..., :d],
        stiffness=stiffness / dt,
        hessian=torch.cat([hessian, value[..., :d, :d].expand(1, rungs, -1, -1, -1)]),
        broken_at=(broken * number).amax(0) - 1,
    )


def _step_back(k: Tensor, carried: Tensors, given: Tensors) -> tuple[Tensors, Tensors]:
    (value,), (penalty, transition, model) = carried, given
    a = value.shape[-1]
    joint = transition.mT @ value @ transition + model
    identity = torch.eye(joint.shape[-1] - a, dtype=joint.dtype, device=joint.device)
    stiffness = penalty[..., None, None] * identity - joint[..., a:, a:]
    coupling = joint[..., a:, :a]
    if len(identity) == 1:
        policy, failed = coupling / stiffness, stiffness[..., 0, 0] <= 0
    else:
        factor, failed = torch.linalg.cholesky_ex(stiffness)
        policy = torch.cholesky_solve(coupling, factor)
    value = joint[..., :a, :a] + coupling.mT @ policy
    value = 0.5 * (value + value.mT)
    return (value,), (value[..., :-1, :-1], policy, stiffness, failed)


@functools.cache
def _scan(dimension: int, drives: int) -> Scan:
    return Scan(_step_back)
