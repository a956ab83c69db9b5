"""The second-order expansion of a stationary potential around a rest point or a loop.

Its matrix K solves −K̇ = H_xx + H_xθ K + K H_θx + K H_θθ K. Of the solutions, only the one under
which deviations decay belongs to a stationary law. Every other gives a false λ.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from rarecontrol.instanton.orbits.hamiltonian import Hamiltonian
from rarecontrol.support import budget
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot, matvec

_NEWTON_STEPS = 5
# In natural units: the gradient of a stationary point, and a rate that counts as none.
_STATIONARY, _NO_RATE = 1e-4, 1e-7
# A direction that nothing reads and nothing restores is made to decay at this rate.
_DISCOUNT = 1e-5
# A Gaussian law is trusted up to so many of the state's own scales.
_WIDEST = 30.0
# Laps of a loop until K repeats to this share, and the most that one factor may grow.
_MOST_LAPS, _REPEATS, _MOST_GROWTH, _MOST_PARTS = 20, 1e-3, 4.0, 8
# From node to node K may change by this share of its size.
_ROUGHEST = 0.7


@dataclass(frozen=True)
class Orbit:
    """A stationary instanton, by its nodes at even times. A rest point has one.

    Attributes:
        states, momentum, hessian, levels: φ, θ, K and g at each node.
        bends: σᵀ(K + ∇j)σ, symmetric, at each node.
        value, slope: λ ≈ value + ε · slope.
        rates: the slowest and the fastest at which controlled paths move about it.
        spread: how far they stray in each coordinate.
        regular: whether it is a strict and smooth optimum. If not, K only holds paths near it.
        resonant: whether a swing about it earns more than it costs.
        neutral: whether some deviation from it does not decay.
    """

    states: Tensor
    momentum: Tensor
    hessian: Tensor
    levels: Tensor
    bends: Tensor
    value: float
    slope: float
    rates: tuple[float, float]
    spread: Tensor
    regular: bool
    resonant: bool = False
    neutral: bool = False
    covariance: Tensor | None = None  # of a rest point, in the live coordinates


def at_rest(space: Hamiltonian, x: Tensor, theta: Tensor, value: float) -> Orbit:
    """Near the state x (1, d), which a search has valued so."""
    slope, hessian = space.derivatives(x, theta)
    for _ in range(_NEWTON_STEPS):
        if slope.norm() < _STATIONARY**2:
            break
        inverse = torch.linalg.pinv(hessian[0], rtol=1e-13, hermitian=True)
        move, pull = (_in_full(space, part) for part in (-inverse @ slope[0]).chunk(2))
        trial = x + space.scales * move, theta + space.sde.eps / space.scales * pull
        after = space.derivatives(*trial)
        # At a jump of the reward, Newton's step would leave the optimum for the wrong side.
        lost = value - float(space(*trial)) - 1e-3 * abs(value)
        if not (after[0].norm() < slope.norm() and lost < 0.1 * space.unit):
            break
        (x, theta), (slope, hessian) = trial, after
    is_stationary = bool(slope.norm() < _STATIONARY)
    value = float(space(x, theta)) if is_stationary else value
    strict = stabilising(hessian[0])
    found = stabilising(hessian[0], discount=_DISCOUNT) if strict is None else strict
    curvature = holding(hessian[0]) if found is None else found
    n = len(curvature)
    flow, noise = hessian[0, n:, :n] + hessian[0, n:, n:] @ curvature, hessian[0, n:, n:]
    rates = torch.linalg.eigvals(flow.cpu()) / space.time
    decaying = (flow - _DISCOUNT * torch.eye(n).to(x)).cpu().numpy()
    covariance = x.new_tensor(
        scipy.linalg.solve_continuous_lyapunov(decaying, -noise.cpu().numpy())
    )
    spread = covariance.diagonal().nan_to_num(1).clamp(_WIDEST**-2, _WIDEST**2).sqrt()
    sizes = space.scales[space.live]
    matrix, bends = _unscaled(space, x, curvature[None])
    return Orbit(
        *(x, theta, matrix, x.new_zeros(1), bends, value, _slope(bends)),
        rates=(float((-rates.real).min()), float(rates.abs().max())),
        spread=space.scales * _in_full(space, spread).where(space.live, 1.0),
        regular=is_stationary and found is not None,
        resonant=found is None and _has_swing(hessian[0]),
        neutral=strict is None,
        covariance=covariance * sizes * sizes[:, None],
    )


def on_loop(
    space: Hamiltonian, x: Tensor, velocity: Tensor, theta: Tensor, period: float, value: float
) -> Orbit:
    """From its nodes (nodes, d)."""
    slope, hessian = space.derivatives(x, theta)
    flows = _flow_matrix(0.5 * (hessian + hessian.roll(-1, 0)))
    fastest = float(torch.linalg.eigvals(flows.cpu()).abs().max())
    tangent = (velocity * space.time / space.scales)[:, space.live]
    turning = -slope[:, : tangent.shape[1]]
    found = _periodic(flows, period / len(x) / space.time, fastest, tangent, turning)
    curvature = x.new_zeros(*tangent.shape, tangent.shape[1]) if found is None else found
    gains = dot(theta, velocity) * period / len(x)
    gains = 0.5 * (gains + gains.roll(1)) - gains.mean()
    matrix, bends = _unscaled(space, x, curvature)
    rates = 1 / period, max(fastest / space.time, 2 * math.pi / period)
    expansion = x, theta, matrix, gains.cumsum(0), bends, value, _slope(bends)
    return Orbit(*expansion, rates, space.scales, regular=found is not None)


def _periodic(
    flows: Tensor, length: float, fastest: float, tangent: Tensor, turning: Tensor
) -> Tensor | None:
    """K, carried backwards around a loop until it repeats. Its nodes are `length` apart.

    A shift along the loop neither grows nor decays. There K is known: K φ̇ = θ̇, the `turning`.
    """
    count, n = tangent.shape
    parts = min(math.ceil(length * fastest / _MOST_GROWTH + 1e-9), _MOST_PARTS)
    backwards = torch.linalg.matrix_exp(-length / parts * flows)
    speed, curvature = tangent.norm(dim=-1, keepdim=True), flows.new_zeros(count, n, n)
    tangent, turning = tangent / speed, turning / speed
    for _ in range(_MOST_LAPS):
        budget.check()
        before = curvature.clone()
        for k in reversed(range(count)):
            matrix = curvature[(k + 1) % count]
            for _ in range(parts):
                moves, pulls = (backwards[k, :, :n] + backwards[k, :, n:] @ matrix).chunk(2)
                matrix = torch.linalg.solve_ex(moves.T, pulls.T)[0]
            curvature[k] = _with_column(0.5 * (matrix + matrix.T), tangent[k], turning[k])
        if (curvature - before).norm() <= _REPEATS * curvature.norm() < math.inf:
            # Where the loop is no optimum, K passes through infinity on the way.
            is_smooth = curvature.diff(dim=0).norm() < _ROUGHEST * (curvature.norm() + 1)
            return curvature if is_smooth else None
    return None


def stabilising(hessian: Tensor, penalty: float = 0.0, discount: float = 0.0) -> Tensor | None:
    """The constant K under which deviations decay, if they pay a further ½ `penalty` |x|²."""
    n = len(hessian) // 2
    changes = hessian.new_tensor([[penalty, discount], [discount, 0.0]])
    flow = _flow_matrix(hessian - torch.kron(changes, torch.eye(n).to(hessian))).cpu().numpy()
    budget.check()
    try:
        _, vectors, count = scipy.linalg.schur(flow, sort=lambda real, _: real < -_NO_RATE)
    except np.linalg.LinAlgError:
        return None
    if count != n or np.linalg.cond(vectors[:n, :n]) > 1e12:
        return None
    matrix = hessian.new_tensor(np.linalg.solve(vectors[:n, :n].T, vectors[n:, :n].T))
    return 0.5 * (matrix + matrix.T)


def holding(hessian: Tensor) -> Tensor:
    """A K that keeps paths near a point, whatever the rewards there. 0 if the noise cannot."""
    n = len(hessian) // 2
    excess = float(torch.linalg.eigvalsh(hessian[:n, :n])[-1].clamp(min=0))
    found = stabilising(hessian, excess + 1, _DISCOUNT)
    return hessian.new_zeros(n, n) if found is None else found


def feedback(space: Hamiltonian, matrix: Tensor) -> Tensor:
    """A K (..., n, n) in natural units, as one of all coordinates in their own."""
    basis = torch.diag(1 / space.scales)[space.live]
    return space.sde.eps * basis.T @ matrix @ basis


def _flow_matrix(hessian: Tensor) -> Tensor:
    by_state, by_momentum = hessian.chunk(2, -2)
    return torch.cat([by_momentum, -by_state], -2)


def _has_swing(hessian: Tensor) -> bool:
    rates = torch.linalg.eigvals(_flow_matrix(hessian).cpu())
    return bool(((rates.real.abs() < _NO_RATE) & (rates.imag.abs() > _DISCOUNT**0.5)).any())


def _in_full(space: Hamiltonian, part: Tensor) -> Tensor:
    return torch.zeros_like(space.scales).masked_scatter(space.live, part)


def _with_column(matrix: Tensor, direction: Tensor, image: Tensor) -> Tensor:
    """The nearest symmetric matrix that maps a unit vector to this image."""
    lack = image - matvec(matrix, direction)
    lack = lack - 0.5 * dot(lack, direction)[..., None] * direction
    outer = lack[..., :, None] * direction[..., None, :]
    return matrix + outer + outer.mT


def _unscaled(space: Hamiltonian, x: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """K and the `bends`."""
    matrix, sigma = feedback(space, curvature), space.sigma(x).matrix()
    with torch.enable_grad():
        copies = tracked(x[:, None].repeat(1, x.shape[-1], 1))
        current = space.problem.rewards(copies)[1].diagonal(dim1=-2, dim2=-1)
    slopes = gradient(current, copies).nan_to_num(0, 0, 0)
    return matrix, sigma.mT @ (matrix + 0.5 * (slopes + slopes.mT)) @ sigma


def _slope(bends: Tensor) -> float:
    return 0.5 * float(bends.diagonal(dim1=-2, dim2=-1).sum(-1).mean())
