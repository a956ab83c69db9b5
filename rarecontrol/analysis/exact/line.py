"""Backward quadrature in one dimension, in the log domain.

The trapezoid rule integrates a Gaussian to rounding once the spacing is below its width. Each
point integrates over a band of nodes, which follows the peak of the integrand.
"""

import math

import torch
from torch import Tensor

from rarecontrol.analysis.exact.kernel import (
    Kernel,
    Moment,
    TooHardError,
    best_step,
    kernel,
    last_step_of_tail,
    noise_widths,
)
from rarecontrol.controls.gridded import Gridded

_EDGE_DROP = 20.0
_NOTHING = -1e30


class Line:
    """A grid over `box` = (2, 1), with `fineness` nodes to the narrowest step along `core`."""

    smooth = True  # whether a smooth payoff converges to many digits

    def __init__(self, moment: Moment, box: Tensor, core: Tensor, fineness: float) -> None:
        self.moment, problem = moment, moment.problem
        if problem.drives > 1 and not moment.untilted:
            raise TooHardError("In one dimension the second moment needs a single noise.")
        self.x0 = problem.sde.x0
        narrowest, widest = noise_widths(problem, core)
        low, high = box.flatten().tolist()
        self.spacing = min(narrowest, float(core.max() - core.min() + 12 * widest) / 200) / (
            1.2 * fineness
        )
        self.origin = math.ceil((float(self.x0) - low) / self.spacing)
        self.points = self.origin + math.ceil((high - float(self.x0)) / self.spacing) + 1
        self.half_band = math.ceil(9 * widest / self.spacing)
        self.cost = self.points * problem.steps * (0.25 * self.half_band + moment.control.cost)
        self.recording_cost = 2 * self.cost

    def solve(self, record: bool = False) -> tuple[float, Gridded | None]:
        moment, problem = self.moment, self.moment.problem
        x = (self.x0 + self.spacing * (torch.arange(self.points).to(self.x0) - self.origin))[
            :, None
        ]
        log_value = moment.power * problem.final_value(x) / problem.eps
        lead, fields = torch.zeros(self.points, dtype=torch.long, device=x.device), []
        step = kernel(moment, problem.steps - 1, x)
        for k in reversed(range(problem.steps)):
            step = step if moment.stationary and k > 0 else kernel(moment, k, x)
            log_value, lead, law = self._integrate(step, x, log_value, lead, record)
            if k == problem.steps - 1 and problem.constraint is not None:
                log_value = last_step_of_tail(problem.constraint, step)
            if law is not None:
                fields.append(law)
        if not record:
            return float(log_value[self.origin]), None
        scale = 2 / float(x[-1] - x[0])
        to_grid, origin = (
            x.new_tensor([[scale], [0.0]]),
            x.new_tensor([-1 - scale * float(x[0]), 0]),
        )
        return float(log_value[self.origin]), Gridded(
            problem, torch.stack(fields[::-1])[:, None], to_grid, origin
        )

    def _integrate(
        self, step: Kernel, x: Tensor, ahead: Tensor, lead: Tensor, record: bool
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """`lead` is how many nodes each band's centre lies from where the drift leads."""
        half, points = self.half_band, self.points
        windows = torch.nn.functional.pad(
            ahead.nan_to_num(_NOTHING, neginf=_NOTHING), (half, half), value=_NOTHING
        )
        windows = windows.unfold(0, 2 * half + 1, 1)
        root = step.root[..., 0, :].expand(points, -1)
        width = root.norm(dim=-1).clamp(min=0.8 * self.spacing)
        unit = self.spacing / width
        place = ((step.step.y[:, 0] - x[0]) / self.spacing).nan_to_num(-1e6).clamp(-1e6, 1e6)
        linear = step.linear[:, 0] * root[:, 0].sign()
        precision = torch.ones_like(unit) if step.precision is None else step.precision[:, 0, 0]
        offsets = torch.arange(-half, half + 1).to(x)
        powers = torch.stack([torch.ones_like(offsets), offsets, offsets**2])

        def integrand(rows: Tensor | slice, centre: Tensor) -> Tensor:
            normal, a, b, h = (
                (centre - place[rows]) * unit[rows],
                precision[rows],
                linear[rows],
                unit[rows],
            )
            terms = [normal * (b - 0.5 * a * normal), (b - a * normal) * h, -0.5 * a * h * h]
            return torch.addmm(windows[centre], torch.stack(terms, -1), powers)

        nearest = place.round().long()
        centre = (nearest + lead).clamp(0, points - 1)
        values = integrand(slice(None), centre)
        top = values.amax(1)
        lopsided = torch.maximum(values[:, 0], values[:, -1]) > top - _EDGE_DROP
        rows = (lopsided & (top > 0.5 * _NOTHING)).nonzero().flatten()
        while len(rows):
            move = values[rows].argmax(1) - half
            rows, move = rows[move != 0], move[move != 0]
            centre[rows] += move
            values[rows] = integrand(rows, centre[rows])
            better = values[rows].amax(1)
            climbing = better > top[rows]
            top[rows] = better
            rows = rows[climbing]
        sums = (values - top[:, None]).clamp_(min=-60).exp_() @ powers.T
        mean = sums[:, 1] / sums[:, 0]
        log_value = top + (sums[:, 0] * unit).log() + step.constant - 0.5 * math.log(2 * math.pi)
        law = None
        if record:
            problem = self.moment.problem
            direction = torch.nn.functional.normalize(root, dim=-1)
            shift = (centre + mean - place) * unit * math.sqrt(problem.eps / problem.dt)
            widening = (sums[:, 2] / sums[:, 0] - mean**2) * unit**2 - 1
            outer = direction[:, :, None] * direction[:, None]
            covariance = torch.eye(root.shape[1]).to(x) + widening[:, None, None] * outer
            law = best_step(problem, shift[:, None] * direction, covariance)
        return log_value, centre + mean.nan_to_num(0).round().long() - nearest, law
