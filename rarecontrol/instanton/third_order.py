"""The terms of the value's expansion that are cubic in x − φ, or linear in it and in ε."""

import torch
from torch import Tensor

from rarecontrol.instanton.path import Instanton
from rarecontrol.support.calculus import gradient, jacobian, tracked
from rarecontrol.support.linear import dot


def third_order(path: Instanton) -> tuple[Tensor, Tensor]:
    """Returns Q = ∇³g, (n + 1, d, d, d), and η, (n + 1, d), for g ∋ Q[z, z, z]/6 + ε η·z.

    The best drive is stationary, so its linear part alone carries the value to third order.
    η collects the slope in x of each step's −½ log det(stiffness), and of Itô's correction.
    """
    objective, d = path.objective, path.states.shape[-1]
    with torch.enable_grad():
        end = tracked(path.states[-1:])
        slope = gradient(objective.terminal(end), end, graph=True)
        cubic = jacobian(jacobian(slope, end, graph=True), end)[0]
        point = tracked(torch.cat([path.states[:-1], path.drive], -1)[:, None])
        moved, reward = objective.stage(point)
        first = jacobian(moved, point, graph=True)
        second = jacobian(first, point)[:, 0]
        slope = gradient(reward + dot(path.momentum[1:, None], moved), point, graph=True)
        third = jacobian(jacobian(slope, point, graph=True), point)[:, 0]
        ito_shift = objective.ito_shift(point)
        ito_slope = gradient(dot(path.momentum[1:, None], ito_shift), point)[:, 0]
    first = first.detach()[:, 0]
    bend = torch.einsum("kiab,kij,kjc->kabc", second, path.hessian[1:], first)
    third = third + bend + bend.permute(0, 2, 3, 1) + bend.permute(0, 3, 1, 2)
    compliance = torch.linalg.inv(path.stiffness) / objective.problem.dt

    cubics, linears = [cubic], [cubic.new_zeros(d)]
    for k in reversed(range(len(path.drive))):
        joint = third[k] + _pull_back(cubics[-1], first[k])
        follow = torch.cat([torch.eye(d).to(joint), path.gains[k]])
        source = ito_slope[k] + 0.5 * torch.einsum("ab,abc->c", compliance[k], joint[d:, d:])
        ahead = linears[-1] + path.hessian[k + 1] @ ito_shift[k, 0].detach()
        linears.append(ahead @ path.closed_loop[k] + source @ follow)
        cubics.append(_pull_back(joint, follow))
    return torch.stack(cubics[::-1]), torch.stack(linears[::-1])


def _pull_back(tensor: Tensor, matrix: Tensor) -> Tensor:
    for _ in range(3):
        tensor = torch.tensordot(tensor, matrix, dims=([0], [0]))
    return tensor
