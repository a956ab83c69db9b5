"""A control read from tables on a grid, in one or two dimensions."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from rarecontrol.controls.base import Control, Proposal
from rarecontrol.problems.base import Problem
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.linear import diagonal_axes, matvec, stretch_and_shear


class Gridded(Control):
    """Interpolates the best Gaussian step, and holds the edge's value beyond the grid.

    `table` is (steps, rows, columns, fields): the shift, then the logs that `stretch_and_shear`
    takes. `to_grid` · x + `origin` maps the grid onto [−1, 1]², columns first. Later steps
    than it has read its last.
    """

    kind = "gridded"
    cost = 4.0
    table: Tensor
    to_grid: Tensor
    origin: Tensor
    diagonals: Tensor

    def __init__(self, problem: Problem, table: Tensor, to_grid: Tensor, origin: Tensor) -> None:
        super().__init__(problem)
        for name, value in (("table", table), ("to_grid", to_grid), ("origin", origin)):
            self.register_buffer(name, value.to(problem.device))
        self.register_buffer("diagonals", diagonal_axes(problem.drives).to(self.origin), False)

    def proposal(self, step: Step) -> Proposal:
        m, (steps, rows, columns, fields) = self.problem.drives, self.table.shape
        place = (matvec(self.to_grid, step.x) + self.origin).nan_to_num(0, 0, 0).clamp(-1, 1)
        flat = self.table.reshape(-1, fields)
        corners = [(step.k.clamp(max=steps - 1) * (rows * columns), torch.ones_like(place[..., 0]))]
        for axis, (size, stride) in enumerate([(columns, 1), (rows, columns)]):
            if size > 1:
                position = (place[..., axis] + 1) * (0.5 * (size - 1))
                cell = position.detach().floor().clamp(max=size - 2)
                sides = ((0, 1 + cell - position), (1, position - cell))
                corners = [
                    (index + (cell.long() + side) * stride, weight * share)
                    for index, weight in corners
                    for side, share in sides
                ]
        values = torch.stack([flat[index] * weight[..., None] for index, weight in corners]).sum(0)
        return Proposal(values[..., :m], stretch_and_shear(values[..., m:], self.diagonals))

    def describe(self) -> dict[str, Any]:
        return {"tables": dict(self.state_dict())}

    @classmethod
    def restore(cls, problem: Problem, saved: dict[str, Any], network: nn.Module | None) -> Self:
        return cls(problem, **saved["tables"])
