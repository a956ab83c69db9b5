"""A sum of functions of one axis each, learned beside a network, and the step that suits it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rarecontrol.native.gate import is_tracing
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.nonlinearity import Axes
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.linear import DiagonalScale, RotatedScale, Scale, dot, matvec
from rarecontrol.support.skew import Skew

_TIME_MODES, _WAVES, _CELLS = 12, 56, 64
# An axis spans this much more than the paths that it was placed on.
_MARGIN = 1.1
# A path that goes this many times as far as the usual one met an unstable step.
_RUNAWAY = 10
# A step's variance stays between these multiples of the noise's.
_NARROWEST, _WIDEST = 0.2, 3.0
# The powers of the place within a cell, in terms of the five quartic B-splines that reach it.
_POWERS = [[1, 11, 11, 1, 0], [-4, -12, 12, 4, 0], [6, -6, -6, 6, 0], [-4, 12, -12, 4, 0]]
_POWERS += [[1, -4, 6, -4, 1]]


class Layout(NamedTuple):
    bent: int  # the number of axes that have a spline
    rotated: bool  # whether the axes are other than the drives
    plain: bool  # whether they are the state's own coordinates


class Cumulants(NamedTuple):
    """Of W/size, which has no unit, and so fits single precision."""

    value: Tensor
    slope: Tensor  # in each z_i
    variance: Tensor  # of the step along each axis, over the noise's
    third: Tensor | None  # derivative in each z_i, if any axis is bent


class Ridges(nn.Module):
    """W = size · Σ_i h_i(t, z_i), where each z_i has a noise of its own and spans [−1, 1].

    h_i is a spline on the axes that are bent, and quadratic on the others. Its coefficients are
    Chebyshev series in a time that slows down near the horizon. W generates the cumulants of the
    optimal step, so its first three derivatives give the shift, the twist and the skew.
    """

    centre: Tensor
    reading: Tensor  # z = reading · (x − centre); a vector stands for its diagonal matrix
    rotation: Tensor | None
    choice: Tensor  # (bent, d): the rows of the identity that pick the bent axes
    reach: Tensor  # the variance that one step's noise gives each z_i, times size/ε
    size: Tensor
    basis: Tensor  # (steps, time modes)
    shapes: Tensor  # (2 + waves, cells, 5): the powers in each cell of z, z²/2 and some sines

    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__()
        x0, d = problem.sde.x0, problem.sde.dimension
        self.layout, self.dt, identity = layout, problem.dt, torch.eye(d).to(x0)
        self.quadratics = nn.Parameter(x0.new_zeros(d * (layout.bent < d), _TIME_MODES, 2).float())
        self.splines = nn.Parameter(x0.new_zeros(layout.bent, _TIME_MODES, 2 + _WAVES).float())
        for parameter in self.parameters():
            parameter.requires_grad_(parameter.numel() > 0)
        self.register_buffer("centre", x0.clone())
        self.register_buffer("reading", torch.ones_like(x0) if layout.plain else identity.clone())
        self.register_buffer("rotation", identity if layout.rotated else None)
        self.register_buffer("choice", x0.new_zeros(layout.bent, d).float())
        self.register_buffer("reach", torch.ones_like(x0).float())
        self.register_buffer("size", x0.new_ones(()))
        self.register_buffer("basis", _time_modes(problem.steps).to(self.reach), persistent=False)
        self.register_buffer("shapes", _shapes().to(self.reach), persistent=False)

    def place(self, axes: Axes, states: Tensor, near: Tensor, size: float) -> None:
        """Span paths (steps, paths, d): those `near` along bent axes, and all along the others."""
        inverse = axes.frame.inverse()
        low, high = torch.where(axes.bent, _span(near @ inverse.T), _span(states @ inverse.T))
        radius = _MARGIN * (high - low) / 2
        reading = inverse / radius[:, None]
        self.centre.copy_(axes.frame @ (low + high) / 2)
        self.reading.copy_(reading.diagonal() if self.layout.plain else reading)
        if self.rotation is not None and axes.rotation is not None:
            self.rotation.copy_(axes.rotation)
        self.choice.copy_(torch.eye(len(low), device=low.device)[axes.bent])
        self.reach.copy_(size * self.dt / radius**2)
        self.size.fill_(size)

    def parts(self) -> list[tuple[Tensor, Tensor]]:
        """Each parameter that is in use, with the axis of each of its rows."""
        every = torch.arange(len(self.quadratics), device=self.choice.device)
        both = (self.quadratics, every), (self.splines, self.choice.argmax(1))
        return [(parameter, axes) for parameter, axes in both if len(axes)]

    def coordinates(self, x: Tensor) -> Tensor:
        x = x - self.centre
        return (x * self.reading if self.layout.plain else matvec(self.reading, x)).float()

    def spans(self, x: Tensor) -> Tensor:
        """Whether each state lies within the span of every spline."""
        return (self.coordinates(x).abs() * self.choice.sum(0) <= 1).all(-1)

    def forward(self, step: Step, strength: Tensor) -> tuple[Tensor, Tensor, Scale, Skew | None]:
        """W at the step's y, its gradient, the twist and the skew, all for strength · W."""
        value, slope, variance, third = self.cumulants(step, strength)
        twist: Scale = DiagonalScale(0.5 * variance.log().to(step.y))
        if self.rotation is not None:
            twist = RotatedScale(self.rotation, twist)
        skew, slope = None, self.size * slope.to(step.y)
        if third is not None:
            third = (third * (self.reach / variance) ** 1.5).to(step.y) * (
                step.eps / self.size
            ).sqrt()
            skew = Skew.with_cumulant(third, self.rotation)
        slope = slope * self.reading if self.layout.plain else slope @ self.reading
        return self.size * value.to(step.y), slope, twist, skew

    def cumulants(self, step: Step, strength: Tensor) -> Cumulants:
        k, z = step.k, self.coordinates(step.y)
        # The interpreter reads a table of all steps, which is made once, as it traces.
        tabled = (type(k) is Tensor and is_tracing()) or k.numel() > len(self.basis)
        rows = k if tabled else torch.arange(k.numel(), device=k.device).view_as(k)
        basis = strength.float() * (self.basis if tabled else self.basis[k.flatten()])
        third: Tensor | None = None
        if self.layout.bent == z.shape[-1]:
            heights, slope, bend, third = self._splines(basis, rows, z)
            value = heights.sum(-1)
        else:
            both = (basis @ self.quadratics.permute(2, 1, 0)) * (1 - self.choice.sum(0))
            pull, bend = both[0][rows], both[1][rows]
            slope = torch.addcmul(pull, bend, z)
            value = 0.5 * dot(z, pull + slope)
            if self.layout.bent:
                heights, *own = self._splines(basis, rows, matvec(self.choice, z))
                steep, curved, third = (part @ self.choice for part in own)
                value, slope, bend = value + heights.sum(-1), slope + steep, bend + curved
        return Cumulants(value, slope, _bounded(1 + self.reach * bend), third)

    def _splines(self, basis: Tensor, rows: Tensor, z: Tensor) -> tuple[Tensor, ...]:
        """Each h_i and three derivatives. Beyond its span it goes on as a straight line."""
        count, unit = self.layout.bent, _CELLS / 2
        weights = torch.tensordot(basis, self.splines.transpose(0, 1), 1)
        table = (weights @ self.shapes.flatten(1)).reshape(-1, 5)
        place = (z + 1) * unit
        inside = place.nan_to_num(0, 0, 0).clamp(0, _CELLS)
        cell = inside.detach().clamp(max=_CELLS - 1).floor()
        first = (rows.double()[..., None] * count + torch.arange(count, device=z.device)) * _CELLS
        index = (first + cell).long()
        # Indexing has the slower gradient, and is all that the interpreter knows.
        powers = nn.functional.embedding(index, table) if table.requires_grad else table[index]
        value, slope, bend, third = _derivatives(powers, inside - cell)
        return value + (place - inside) * slope, unit * slope, unit**2 * bend, unit**3 * third

    def sampled_shapes(self, points: int) -> Tensor:
        """(cells × points, 4, shapes): each shape and three derivatives, evenly along the span."""
        places = (torch.arange(points).to(self.shapes)[:, None] + 0.5) / points
        powers = self.shapes.transpose(0, 1)[:, None].expand(-1, points, -1, -1)
        parts = _derivatives(powers, places)
        return torch.stack([p * (_CELLS / 2) ** n for n, p in enumerate(parts)], 2).flatten(0, 1)


def _span(paths: Tensor) -> Tensor:
    """(2, d): the least and the greatest of each coordinate, without the paths that ran away."""
    lengths = (paths - paths[0]).abs().amax((0, 2))
    usual = paths[:, lengths <= _RUNAWAY * lengths.median()].flatten(0, 1)
    return torch.stack([usual.amin(0), usual.amax(0)])


def _bounded(variance: Tensor) -> Tensor:
    """It bends away below twice the least, and nears that slowly, so its slope never vanishes."""
    short = (2 * _NARROWEST - variance).clamp(min=0)
    return (variance + short.square() / (_NARROWEST + short)).clamp(max=_WIDEST)


def _derivatives(powers: Tensor, s: Tensor) -> list[Tensor]:
    """A polynomial and its first three derivatives at s, by Horner's scheme."""
    terms, found = list(powers.unbind(-1)), []
    for order in range(4):
        for j in range(len(terms) - 2, order - 1, -1):
            terms[j] = torch.addcmul(terms[j], s, terms[j + 1])
        found.append(terms[order] if order < 2 else math.factorial(order) * terms[order])
    return found


def _time_modes(steps: int) -> Tensor:
    left, orders = torch.arange(steps, 0, -1).double(), torch.arange(_TIME_MODES)
    place = (left - 1) / steps + left.log() / math.log(max(steps, 2)) - 1
    return (place.acos()[:, None] * orders).cos() / (1 + orders)


def _shapes() -> Tensor:
    knots = (torch.arange(_CELLS + 4).double() - 1.5) / _CELLS
    orders, z = torch.arange(1, _WAVES + 1).double()[:, None], 2 * knots[None] - 1
    weights = torch.cat([z, z**2 / 2, (math.pi * orders * knots).sin() / orders**1.5])
    return weights.unfold(1, 5, 1) @ torch.tensor(_POWERS).double().T / 24
