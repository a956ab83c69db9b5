"""Backward recursion in two dimensions, for constant noise, in the log domain.

On axes along which the noise is independent, a step's Gaussian is two one-dimensional blurs.
The blurred log-value is smooth, and is interpolated where each step's mean lands. A twist
changes the covariance by O(dt), which its local quadratic model accounts for.
"""

import math

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn import functional

from rarecontrol.analysis.exact.kernel import (
    Kernel,
    Moment,
    TooHardError,
    best_step,
    kernel,
    last_step_of_tail,
    product,
)
from rarecontrol.controls.gridded import Gridded
from rarecontrol.support.linear import matvec

_TILE = 24
_LEAST_POINTS = 100
_TABLE_POINTS = 100
# A node's stencil takes about a kilobyte, however few the steps are.
_MOST_NODES = 4e6


class Plane:
    """A grid over `box` = (2, 2), with `fineness` nodes to one step's noise."""

    smooth = False

    def __init__(self, moment: Moment, box: Tensor, core: Tensor, fineness: float) -> None:
        self.moment, problem = moment, moment.problem
        if problem.sde.sigma_function is not None:
            raise TooHardError("In two dimensions the grid needs a constant sigma.")
        root = kernel(moment, 0, core[:1]).root
        self.covariance = root @ root.T
        # `axes` takes a state to the grid's coordinates, and `frame` back, in units of the box.
        units = box[1] - box[0]
        scaled = self.covariance / units / units[:, None]
        variances, rotation = torch.linalg.eigh(scaled)
        if scaled[0, 1] == 0:
            variances, rotation = scaled.diagonal(), torch.eye(2).to(root)
        self.axes, self.frame = rotation / units[:, None], rotation.T * units
        widths = torch.where(variances > 1e-14 * variances.max(), variances, 0.0).sqrt()
        corners = torch.cartesian_prod(*box.T) @ self.axes
        self.low, extent = corners.amin(0), corners.amax(0) - corners.amin(0)
        spacing = torch.where(widths > 0, 1.25 * widths, math.inf).minimum(extent / _LEAST_POINTS)
        self.spacing = spacing / fineness
        self.widths = (widths / self.spacing).tolist()
        self.shape = [math.ceil(cells) + 1 for cells in (extent / self.spacing).tolist()]
        self.cost = (
            math.prod(self.shape)
            * problem.steps
            * (4 if moment.stationary else 20 + 2 * moment.control.cost)
        )
        if math.prod(self.shape) > _MOST_NODES:
            self.cost = math.inf
        self.recording_cost = 2 * self.cost

    def solve(self, record: bool = False) -> tuple[float, Gridded | None]:
        moment, problem = self.moment, self.moment.problem
        nodes = torch.cartesian_prod(*(torch.arange(size).to(self.low) for size in self.shape))
        x = (self.low + nodes * self.spacing) @ self.frame
        log_value = moment.power * problem.final_value(x) / problem.eps
        strides = [math.ceil(size / _TABLE_POINTS) for size in self.shape]
        kept = x.view(*self.shape, 2)[:: strides[0], :: strides[1]]
        fields, stencil = [], None
        for k in reversed(range(problem.steps)):
            blurred = self._blur(log_value.view(self.shape))
            if record:
                fields.append(self._best_step(blurred, kernel(moment, k, kept.flatten(0, 1))))
            if k == 0:
                x, stencil = problem.sde.x0[None], None
            if stencil is None or not moment.stationary:
                step = kernel(moment, k, x)
                mass, mean, covariance = step.gaussian()
                stencil = self._stencil(mean, 6 if moment.stationary else 4)
            log_value = mass + self._read(blurred, stencil)
            if step.precision is not None:
                log_value = log_value + self._twist(blurred, mean, covariance - self.covariance)
            if k == problem.steps - 1 and problem.constraint is not None:
                log_value = last_step_of_tail(problem.constraint, step)
        if not record:
            return float(log_value), None
        extent = (kept[-1, -1] - kept[0, 0]) @ self.axes
        to_grid, origin = (2 * self.axes / extent).T, -1 - 2 * self.low / extent
        table = torch.stack(fields[::-1]).unflatten(1, kept.shape[:2])
        return float(log_value), Gridded(problem, table, to_grid.flip(0), origin.flip(0))

    def _blur(self, log_value: Tensor) -> Tensor:
        log_value = log_value.nan_to_num(-1e6, neginf=-1e6)
        for width in reversed(self.widths):
            log_value = (_blur_rows(log_value, width) if width > 0 else log_value).T
        return log_value.contiguous()

    def _place(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """In grid units, moved onto the grid; and a penalty for lying beyond it."""
        place = ((x @ self.axes - self.low) / self.spacing).nan_to_num(-1e3).clamp(-1e3, 1e6)
        inside = place.clamp(min=0).minimum(place.new_tensor(self.shape) - 1)
        return inside, (place - inside).abs().sum(-1)

    def _stencil(self, x: Tensor, order: int) -> tuple[Tensor, ...]:
        """Lagrange interpolation: the nodes, their weights, the cell, and the penalty."""
        place, beyond = self._place(x)
        first = (
            (place.floor() - (order // 2 - 1))
            .clamp(min=0)
            .minimum(place.new_tensor(self.shape) - order)
        )
        taps = torch.arange(order).to(x)
        middle = (order - 1) / 2
        weights = (
            torch.linalg.vander(place - first - middle, N=order)
            @ torch.linalg.vander(taps - middle).inverse()
        )
        block = (taps[:, None] * self.shape[1] + taps).flatten().int()
        corner = (first[:, 0] * self.shape[1] + first[:, 1]).int()
        cell = place.floor().minimum(place.new_tensor(self.shape) - 2).long()
        products = (weights[:, 0, :, None] * weights[:, 1, None]).flatten(1)
        return (
            corner[:, None] + block,
            products,
            cell[:, 0] * (self.shape[1] - 1) + cell[:, 1],
            beyond,
        )

    @staticmethod
    def _read(grid: Tensor, stencil: tuple[Tensor, ...]) -> Tensor:
        nodes, weights, cells, beyond = stencil
        rows = np.arange(0, nodes.numel() + 1, nodes.shape[1], dtype=np.int32)
        parts = weights.flatten().cpu().numpy(), nodes.flatten().cpu().numpy(), rows
        values = (
            scipy.sparse.csr_array(parts, shape=(len(nodes), grid.numel()))
            @ grid.flatten().cpu().numpy()
        )
        # High-order interpolation overshoots at cliffs, so the cell's own corners bound it.
        ceiling = torch.maximum(grid[:-1], grid[1:])
        ceiling = torch.maximum(ceiling[:, :-1], ceiling[:, 1:]).flatten()[cells] + 0.5
        return torch.from_numpy(values).to(grid).minimum(ceiling) - beyond

    def _jet(self, blurred: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and Hessian of the blurred log-value at x."""
        spacing = self.spacing.tolist()
        first = torch.gradient(blurred, spacing=spacing)
        second = [part for slope in first for part in torch.gradient(slope, spacing=spacing)]
        place = 2 * self._place(x)[0] / (x.new_tensor(self.shape) - 1) - 1
        read = functional.grid_sample(
            torch.stack([*first, *second])[None], place.flip(-1)[None, None], align_corners=True
        )[0, :, 0].T
        hessian = product(product(self.axes, read[:, 2:].unflatten(1, (2, 2))), self.axes.T)
        return read[:, :2] @ self.axes.T, hessian

    def _twist(self, blurred: Tensor, mean: Tensor, extra: Tensor) -> Tensor:
        """log E exp(quadratic model) for an `extra` covariance, which may be negative."""
        slope, hessian = self._jet(blurred, mean)
        a, b, c, d = (torch.eye(2).to(mean) - product(extra, hessian)).flatten(-2).unbind(-1)
        determinant = a * d - b * c
        u, v = matvec(extra, slope).unbind(-1)
        gain = (slope[:, 0] * (d * u - b * v) + slope[:, 1] * (a * v - c * u)) / determinant
        # The model fails only on cliffs, far from any path that matters.
        return torch.where(
            (determinant - 1).abs() < 0.5, 0.5 * (gain.clamp(-4, 4) - determinant.log()), 0.0
        )

    def _best_step(self, blurred: Tensor, step: Kernel) -> Tensor:
        problem = self.moment.problem
        slope, hessian = self._jet(blurred, step.step.y)
        covariance = torch.eye(step.root.shape[1]).to(slope) + step.root.T @ hessian @ step.root
        return best_step(
            problem, math.sqrt(problem.eps / problem.dt) * slope @ step.root, covariance
        )


def _blur_rows(log_value: Tensor, width: float) -> Tensor:
    """Each tile is scaled by its own largest entry, so the range of log-values is not limited."""
    half, columns = math.ceil(11 * width), log_value.shape[1]
    padded = functional.pad(log_value, (half, half + -columns % _TILE), value=-1e30)
    tiles = padded.unfold(1, _TILE + 2 * half, _TILE)
    top = tiles.amax(-1, keepdim=True)
    gaps = torch.arange(_TILE + 2 * half).to(top)[:, None] - torch.arange(_TILE).to(top) - half
    weights = torch.where(gaps.abs() <= half, -0.5 * (gaps / width) ** 2, -math.inf).softmax(0)
    sums = (tiles - top).clamp_(min=-600).exp_() @ weights
    blurred = torch.where(sums > 1e-250, sums.log() + top, -math.inf).flatten(1)[:, :columns]
    # Far down a cliff the sum underflows, and the point's own value is a safe lower bound.
    return blurred.maximum(log_value + weights.max().log())
