"""Along which axes a problem is nonlinear, and how far those axes act each by itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.findings.structure import is_traceable
from rarecontrol.support.calculus import gradient, jacobian, tracked
from rarecontrol.support.memory import memo_for_every_eps

_PROBES, _SWEEPS = 16, 8
# Each probe holds a d × d matrix.
_MOST_DIMENSIONS = 512
# A part that is this much smaller than the whole is rounding.
_ROUNDING = 1e-6
# The linear parts count this little, so they choose only the axes that the nonlinear leave open.
_LINEAR_WEIGHT = 0.03


@dataclass(frozen=True)
class Axes:
    """Coordinates u, with x = frame · u, in which the drift and the rewards are least coupled.

    Attributes:
        frame: σ times the `rotation`, so that each axis has a unit noise of its own. Where σ is
            not constant and invertible, it only scales the state's own coordinates.
        rotation: of the drives. None if the axes are the drives themselves.
        own_noises: whether each axis has a noise of its own.
        bent: for each axis, whether it is other than linear-quadratic.
        share: of what is not linear-quadratic, the part that lies within single axes.
        coupled: whether any axis acts on another, even linearly.
    """

    frame: Tensor
    rotation: Tensor | None
    own_noises: bool
    bent: Tensor
    share: float
    coupled: bool


@memo_for_every_eps
def find_axes(problem: Problem) -> Axes | None:
    """For a fixed horizon, from probes near and far. None if autograd has no second derivatives
    of the functions, or if there are too many dimensions."""
    sde = problem.sde
    if problem.stops_early or sde.dimension > _MOST_DIMENSIONS or not is_traceable(problem):
        return None
    sigma = _invertible_sigma(problem)
    frame = problem.scales.diag() if sigma is None else sigma
    try:
        linear, changes, misses = _probed(problem, frame)
    except RuntimeError:
        return None
    rotation = None if sigma is None else _rotation(torch.cat([changes, _LINEAR_WEIGHT * linear]))
    if rotation is not None:
        linear, changes = (rotation.T @ each @ rotation for each in (linear, changes))
        frame, misses = frame @ rotation, misses @ rotation
    share = 1 - _off_diagonal(changes) / max(float(changes.square().sum()), _ROUNDING)
    coupled = _off_diagonal(torch.cat([linear, changes])) > _ROUNDING**2
    return Axes(
        frame, rotation, sigma is not None, (misses.abs() > _ROUNDING).any(0), share, coupled
    )


def _invertible_sigma(problem: Problem) -> Tensor | None:
    sde = problem.sde
    if sde.sigma_function is not None or problem.drives != sde.dimension:
        return None
    sigma = problem.stepper.sigma(sde, sde.x0.new_zeros(()), sde.x0).matrix().detach()
    # Rows of length 1, so that the coordinates' units do not decide the rank.
    rows = (sigma / sigma.norm(dim=-1, keepdim=True)).nan_to_num(0.0)
    return sigma if torch.linalg.matrix_rank(rows) == sde.dimension else None


def _probed(problem: Problem, frame: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of the drift and of each reward's gradient, in the frame, and each relative to its size:
    the slope near the start, its change from there to a probe, and how far the function at the
    probe lies from that tangent. The last shows a kink too."""
    x0, inverse = problem.sde.x0, frame.inverse()
    radii = torch.logspace(-0.5, 1, _PROBES).to(x0)[:, None]
    close, distant = probe_points(0 * x0, 2 * _PROBES, 1.0, problem.scales).chunk(2)
    k = torch.linspace(0, problem.steps - 1, _PROBES, device=x0.device).long()[:, None]
    found = []
    with torch.enable_grad():
        u = tracked(torch.stack([0.1 * close, radii * distant], 1) @ inverse.T)
        x, gap = x0 + u @ frame.T, u.detach().diff(dim=1)
        step = problem.step(k, x)
        rewards = problem.final_value(x), problem.reward(step)
        fields = [problem.sde.drift(step.t, x) @ inverse.T]
        fields += [gradient(each, u, graph=True) for each in rewards if each is not None]
        for field in fields:
            near, far = jacobian(field, u).nan_to_num(0.0, 0.0, 0.0).unbind(1)
            values = field.detach().nan_to_num(0.0, 0.0, 0.0)
            miss = values.diff(dim=1) - gap @ near.mT
            miss = _beyond_rounding(miss, values)[:, 0]
            found.append((_beyond_rounding(near, near), _beyond_rounding(far - near, near), miss))
    linear, changes, misses = (torch.cat(each) for each in zip(*found, strict=True))
    return linear, changes, misses


def _beyond_rounding(parts: Tensor, wholes: Tensor) -> Tensor:
    """Each matrix scaled to the norm 1, or to 0 if it is but the rounding of its whole."""
    size, whole = (each.norm(dim=(-2, -1), keepdim=True) for each in (parts, wholes))
    return torch.where(size > _ROUNDING * whole, parts / size, 0.0)


def _off_diagonal(matrices: Tensor) -> float:
    return float((matrices - matrices.diagonal(0, -2, -1).diag_embed()).square().sum())


def _rotation(matrices: Tensor) -> Tensor | None:
    """One that makes all of them nearly diagonal, if it halves what lies off their diagonals.

    Matrices that commute share the eigenvectors of any mixture of them. For those that nearly do,
    each sweep turns every pair of axes by the angle that is best to first order.
    A few matrices of low rank always nearly commute, so half of them are kept back to judge by.
    """
    fitted, kept_back = matrices[::2], matrices[1::2]
    if (before := _off_diagonal(kept_back)) <= _ROUNDING**2:
        return None
    symmetric = (fitted + fitted.mT)[fitted.flatten(1).any(1)]
    weights = probe_points(symmetric.new_zeros(len(symmetric)), 1, 1.0)[0]
    rotation: Tensor = torch.linalg.eigh(torch.tensordot(weights, symmetric, 1))[1]
    for _ in range(_SWEEPS):
        turned = rotation.T @ symmetric @ rotation
        if _off_diagonal(turned) <= _ROUNDING**4:
            break
        diagonal = turned.diagonal(0, -2, -1)
        gaps = diagonal[:, None] - diagonal[..., None]
        angles = (turned * gaps).sum(0) / (
            (gaps.square() + 4 * turned.square()).sum(0) + _ROUNDING**2
        )
        rotation = rotation @ torch.linalg.matrix_exp(angles)
    return rotation if _off_diagonal(rotation.T @ kept_back @ rotation) < before / 2 else None
