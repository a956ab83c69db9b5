"""A growth rate's control, read from a table in one or two dimensions."""

import torch
from torch import Tensor

from rarecontrol.controls.base import Control, Potential, Proposal
from rarecontrol.controls.gridded import interpolate
from rarecontrol.problems.findings.periods import wrapped
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.linear import diagonal_axes, stretch_and_shear

# Along each side, by the dimension.
NODES = {1: 2048, 2: 192}
MOST_DRIVES = 2


class StationaryTable(Control):
    """The steps of `steering` and the values of `potential`, for their problem alone.

    Beyond the `box` (2, d) it holds the edge's. Any table gives exact weights.
    """

    on_grid = False
    steps: Tensor
    values: Tensor
    box: Tensor
    periods: Tensor
    diagonals: Tensor

    def __init__(
        self, steering: Control, potential: Potential, box: Tensor, periods: Tensor
    ) -> None:
        super().__init__(problem := steering.problem)
        m, nodes = problem.drives, NODES[len(periods)]
        axes = [torch.linspace(low, high, nodes).to(box) for low, high in box.T.tolist()]
        x = torch.stack(torch.meshgrid(axes, indexing="xy"), -1).flatten(0, -2)
        own, zero = steering.proposal(problem.step(problem.index(1), x)), x.new_zeros(len(x), m)
        fields = [zero if own.shift is None else zero + own.shift]
        if own.scale is not None:
            factor = torch.stack([own.scale.apply(zero + e) for e in torch.eye(m).to(x)], -1)
            sizes = factor.norm(dim=-1)
            correlation = (factor[:, 0] * factor[:, -1]).sum(-1, True) / sizes.prod(-1, True)
            fields += [sizes.log(), *([0.5 * correlation.atanh()] if m > 1 else [])]
        tables = {"steps": torch.cat(fields, -1), "values": potential.value(1, x)[:, None]}
        for name, table in tables.items():
            self.register_buffer(name, table.nan_to_num(0, 0, 0).view(1, -1, nodes, table.shape[1]))
        self.register_buffer("box", box)
        self.register_buffer("periods", periods)
        self.register_buffer("diagonals", diagonal_axes(m).to(x))
        self.wraps = bool(periods.any())

    def proposal(self, step: Step) -> Proposal:
        fields, m = self._read(self.steps, step.k, step.x), self.problem.drives
        if fields.shape[-1] == m:
            return Proposal(fields)
        return Proposal(fields[..., :m], stretch_and_shear(fields[..., m:], self.diagonals))

    def value(self, k: Tensor, x: Tensor) -> Tensor:
        return self._read(self.values, k, x)[..., 0]

    def _read(self, table: Tensor, k: Tensor, x: Tensor) -> Tensor:
        low, high = self.box
        away = x - (low + high) / 2
        place = (wrapped(away, self.periods) if self.wraps else away) * (2 / (high - low))
        return interpolate(table, k, place)
