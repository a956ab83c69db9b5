"""Local searches for instantons, many side by side, by L-BFGS.

An event's instanton minimises ½|η|² on F = 0, and a reward's minimises ½|η|² − F. Both have
η = λ∇F, with λ = 1 for a reward. Each step solves the quadratic model with the edge made flat, and
is judged by the augmented Lagrangian. The first model is the identity, so a flat F takes one step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.support.linear import dot
from rarecontrol.support.secants import Secant, solved

# Pairs of steps and changes that are kept, and the numbers that one of them may hold for a batch.
_PAIRS, _NUMBERS = 10, 2**21
# The first step's longest, in standard deviations, and the weight of the distance to the edge.
_FIRST_REACH, _PENALTY = 4.0, 4.0
# The share of the foretold gain that a step must make, and of the model's curvature that it keeps.
_ENOUGH, _LEAST_CURVATURE = 1e-3, 0.2
_STUCK = 1e-3


@dataclass(frozen=True)
class Optima:
    """Where some searches ended.

    Attributes:
        normals: (count, size).
        exponent: the log of each one's share, to leading order: −½|η|², plus a reward.
        multiplier: λ.
        residual: the distance from being stationary, in standard deviations.
    """

    normals: Tensor
    when: Tensor
    exponent: Tensor
    multiplier: Tensor
    residual: Tensor

    def __len__(self) -> int:
        return len(self.exponent)

    def rows(self, which: Tensor | slice) -> "Optima":
        return Optima(*(part[which] for part in vars(self).values()))

    def best_first(self) -> "Optima":
        return self.rows(self.exponent.argsort(descending=True, stable=True))

    @classmethod
    def joined(cls, parts: list["Optima"]) -> "Optima":
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))


def descend(
    function: PathFunction,
    starts: Tensor,
    when: Tensor,
    tolerance: float,
    iterations: int,
    is_done: Callable[[Optima, int], Tensor] | None = None,
) -> Optima:
    """Best first. A search also ends once `is_done` marks it, after so many steps. One that blows
    up at its start is dropped."""
    rows, ended = max(1, min(function.rows, _NUMBERS // function.size)), []
    for normals, k in zip(starts.split(rows), when.split(rows), strict=True):
        search = _Search.at(function, normals.double(), k)
        for iteration in range(iterations + 1):
            now = search.optima(function.has_edge)
            done = (now.residual <= tolerance) | (search.reach < _STUCK * tolerance)
            done |= iteration == iterations
            dropped = ~(now.residual + now.exponent).isfinite()
            done |= False if is_done is None else is_done(now, iteration)
            kept = now.rows(done & ~dropped)
            ended.append(replace(kept, normals=kept.normals.to(starts)))
            if (done | dropped).all():
                break
            search = search.rows(~(done | dropped)) if (done | dropped).any() else search
            search.advance(function)
    return Optima.joined(ended).best_first()


def carried(old: PathFunction, new: PathFunction, optima: Optima) -> Optima | None:
    """The same forcings as starts on a finer grid. None unless it is a halving of the old."""
    problem, (start, steps) = old.problem, old.parts(optima.normals.double())
    if problem.is_uneven or new.problem.scheme != problem.scheme:
        return None
    while problem.steps < new.problem.steps:
        halves = problem.stepper.halve(steps, torch.zeros_like(steps))
        problem, steps = problem.with_dt(problem.dt / 2), torch.stack(halves, 1).flatten(0, 1)
    if problem.steps != new.problem.steps:
        return None
    when = optima.when * (problem.steps // old.problem.steps)
    return replace(optima, normals=new.joined(start, steps).to(optima.normals), when=when)


@dataclass
class _Search:
    normals: Tensor
    when: Tensor
    value: Tensor
    slope: Tensor
    reach: Tensor
    pairs: list[Secant]

    @classmethod
    def at(cls, function: PathFunction, normals: Tensor, when: Tensor) -> Self:
        value, _, slope = function.with_slope(normals, when)
        assert slope is not None
        return cls(normals, when, value, slope, torch.full_like(value, _FIRST_REACH), [])

    def rows(self, which: Tensor) -> Self:
        own = [getattr(self, part.name)[which] for part in fields(self)[:-1]]
        return type(self)(*own, [(s[which], y[which], r[which]) for s, y, r in self.pairs])  # type: ignore[call-arg]

    def optima(self, has_edge: bool) -> Optima:
        eta, slope, action = self.normals, self.slope, 0.5 * dot(self.normals, self.normals)
        if not has_edge:
            residual, one = (eta - slope).norm(dim=-1), torch.ones_like(action)
            return Optima(eta, self.when, self.value - action, one, residual)
        size = slope.norm(dim=-1)
        multiplier, gap = dot(eta, slope) / size**2, self.value / size
        residual = (eta - multiplier[:, None] * slope).norm(dim=-1).hypot(gap)
        # As if it had gone the rest of the way to the edge.
        exponent = multiplier * self.value - action - 0.5 * gap**2
        return Optima(eta, self.when, exponent, multiplier, residual)

    def advance(self, function: PathFunction) -> None:
        eta, value, slope = self.normals, self.value, self.slope
        inward, uphill = solved(self.pairs, torch.stack([eta, slope]))
        multiplier, penalty = torch.ones_like(value), torch.zeros_like(value)
        if function.has_edge:
            multiplier = (dot(slope, inward) - value) / dot(slope, uphill)
            penalty = _PENALTY / dot(slope, uphill)
        direction = multiplier[:, None] * uphill - inward
        length = direction.norm(dim=-1)
        share = (self.reach / length).clamp(max=1)
        step, pull = share[:, None] * direction, multiplier[:, None] * slope - eta
        new_value, _, new_slope = function.with_slope(eta + step, self.when)
        assert new_slope is not None

        gain = multiplier * (new_value - value) - dot(step, eta + 0.5 * step)
        gain += 0.5 * penalty * (value**2 - new_value**2)
        foretold = dot(pull, step) + share * penalty * value**2
        size = new_slope.norm(dim=-1)
        sound = size.isfinite() & new_value.isfinite() & ((size > 0) | (not function.has_edge))
        better = sound & (gain > _ENOUGH * foretold)
        self._learn(step, step - multiplier[:, None] * (new_slope - slope), share[:, None] * pull)
        if not sound.all():
            self.pairs[-1] = tuple(part.nan_to_num(0, 0, 0) for part in self.pairs[-1])  # type: ignore[assignment]
            self.pairs[-1][2][~sound] = 0
        taken = share * length
        self.reach = torch.where(better, self.reach.maximum(2 * taken), taken / 3)
        self.normals = torch.where(better[:, None], eta + step, eta)
        self.slope = torch.where(better[:, None], new_slope, slope)
        self.value = torch.where(better, new_value, value)

    def _learn(self, step: Tensor, change: Tensor, modelled: Tensor) -> None:
        """With Powell's damping, which keeps the model convex."""
        met, expected = dot(step, change), dot(step, modelled)
        share = (1 - _LEAST_CURVATURE) * expected / (expected - met)
        share = share.where(met < _LEAST_CURVATURE * expected, 1.0)
        change = modelled.lerp(change, share[:, None])
        inverse = (1 / dot(step, change)).nan_to_num(0, 0, -math.inf).clamp(min=0)
        self.pairs = [*self.pairs[1 - _PAIRS :], (step, change, inverse)]
