"""The cheapest path to a corner of an event, where Newton's method stalls on the kink.

Each path that is tried adds its level's tangent plane, and the next one is the cheapest beyond the
latest planes.
"""

from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from rarecontrol.instanton.newton import Ascent, rest_drive, same_path
from rarecontrol.instanton.rolling import roll_out
from rarecontrol.instanton.starts import action
from rarecontrol.problems.base import Problem
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot

_ROUNDS, _OLD_PLANES, _RETREAT = 32, 10, 0.1
# A path has settled once a round moves its drive by less than this share.
_SETTLED = 0.005
# A lead stops short of the event, so its action may be too low by this factor.
_FLATTERY = 1.15


def into_corners(problem: Problem, leads: list[Ascent]) -> list[Ascent]:
    """The distinct paths on which the leads settle, and the leads that settle on none."""
    if problem.constraint is None or not leads:
        return leads
    drive = torch.stack([lead.drive for lead in leads], 1)
    settled = drive.new_zeros(len(leads), dtype=torch.bool)
    normals, offsets, gaps = list[Tensor](), list[Tensor](), list[Tensor]()
    for _ in range(_ROUNDS):
        normal, gap = _tangent_planes(problem, drive)
        normals, gaps = [normal, *normals[:_OLD_PLANES]], [gap, *gaps[:_OLD_PLANES]]
        # A bent level misjudges a distant face, so each plane retreats to where it was taken.
        offsets = [dot(normal, _rows(drive)) + gap] + [
            offset - _RETREAT * old.abs() for offset, old in zip(offsets, gaps[1:], strict=False)
        ]
        planes = torch.cat([torch.stack(normals, 1), torch.stack(offsets, 1)[..., None]], -1)
        moved = torch.stack([_nearest(each).view_as(drive[:, 0]) for each in planes], 1)
        settled |= _rows(moved - drive).norm(dim=1) < _SETTLED * _rows(drive).norm(dim=1)
        drive = torch.where(settled[:, None], drive, moved)
        if settled.all():
            break
    states, values = roll_out(problem, drive)[0], -action(problem, drive)
    kept: list[Ascent] = []
    for j, lead in enumerate(leads):
        if settled[j] and values[j] > _FLATTERY * lead.value:
            lead = replace(lead, states=states[:, j], drive=drive[:, j], value=float(values[j]))
        if not any(same_path(other.drive, lead.drive, rest_drive(problem)) for other in kept):
            kept.append(lead)
    return kept


def _rows(drive: Tensor) -> Tensor:
    return drive.transpose(0, 1).flatten(1)


@torch.enable_grad()
def _tangent_planes(problem: Problem, drive: Tensor) -> tuple[Tensor, Tensor]:
    """For each path, the unit normal of its level among drives, and how far the event seems."""
    assert problem.constraint is not None
    point = tracked(drive)
    height = problem.constraint(roll_out(problem, point)[0][-1])
    slope = _rows(gradient(height, point))
    size = slope.norm(dim=1)
    return slope / size[:, None], -height.detach() / size


def _nearest(planes: Tensor) -> Tensor:
    """The shortest vector beyond all rows (normal, offset), by its dual. NaN if there is none."""
    matrix = planes.T.cpu().numpy().copy()
    unit, last = np.abs(matrix[-1]).max(), np.eye(1, len(matrix), len(matrix) - 1)[0]
    if not (np.isfinite(matrix).all() and unit > 0):
        return torch.full_like(planes[0, :-1], torch.nan)
    matrix[-1] /= unit
    residual = planes.new_tensor(matrix @ scipy.optimize.nnls(matrix, last)[0] - last)
    return -unit * residual[:-1] / residual[-1]
