"""Potentials of x alone, for a growth rate: expansions around its rest points and loops."""

import math

import torch
from torch import Tensor

from rarecontrol.controls.base import Control, Jet, Potential, Proposal
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.tabulated import Tabulated
from rarecontrol.errors import InstantonError, place
from rarecontrol.instanton.orbits.orbit import Orbit
from rarecontrol.instanton.orbits.survey import Survey, survey
from rarecontrol.problems.findings.periods import wave_numbers, wrapped
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.problems.schemes import EXPONENTIAL
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.linear import AxesScale, dot, matvec

# Bounds on the logs of a twist, as for a network.
_NARROWEST, _WIDEST = -0.3, 0.8
# Of a loop's nodes, every so manieth is expanded.
_THINNING = 2
# A node's reach, as a share of the way to its neighbour on a loop and to another orbit.
_ALONG, _BETWEEN = 0.6, 0.2
# Taming sets in at about so many times the usual size of the quadratic term.
_UNTAMED = 10.0
_FEW_COORDINATES = 3


class Stationary(Tabulated):
    """g = Σ π_k (g_k + θ_k·z + ½ z·K_k z), over nodes φ_k with z = x − φ_k and π_k ∝ exp(−½|z|²).

    `metric` is the unit of |z|. An angle enters by its sine and cosine, so that g is periodic.
    With `tame`, the quadratic term grows only linearly beyond about that size.
    """

    kind = "stationary"
    on_grid = False
    tame: float | None
    periodic: bool
    states: Tensor
    levels: Tensor
    momentum: Tensor
    hessian: Tensor
    waves: Tensor
    metric: Tensor
    axes: Tensor
    bends: Tensor

    @property
    def cost(self) -> float:  # type: ignore[override]
        return float(len(self.states))

    def jet(self, step: Step) -> Jet:
        with torch.set_grad_enabled(torch.is_grad_enabled() and step.y.requires_grad):
            value, momentum = value_and_gradient(self.potential, step.y)
        reward, scale = self.problem.reward(step), None
        if hasattr(self, "axes") and self.problem.scheme not in EXPONENTIAL:
            bends = self.bends[0] if len(self.bends) == 1 else self._shares(step.y) @ self.bends
            scale = AxesScale(self.axes, (0.5 * step.dt * bends).clamp(_NARROWEST, _WIDEST))
        return Jet(value if reward is None else value + reward, momentum, scale)

    def proposal(self, step: Step) -> Proposal:
        return super().proposal(step)._replace(value=None)

    def value(self, k: int | Tensor, x: Tensor) -> Tensor:
        """With the mean gain of the kick that is to come, which a network learns for itself."""
        jet = self.jet(step := self.problem.step(self.problem.index(k), x))
        forcing = step.steer(jet.momentum)
        return jet.value + 0.5 * kick_lag(self, step.dt) * dot(forcing, forcing)

    def value_at(self, t: float, position: Tensor) -> Tensor:
        return self.potential(position)

    def potential(self, x: Tensor) -> Tensor:
        values = self.patches(x)
        return values[..., 0] if len(self.states) == 1 else dot(self._shares(x), values)

    def patches(self, x: Tensor) -> Tensor:
        """Each node's own expansion, (..., nodes)."""
        z, aside = self._offsets(x)
        values = self.levels + dot(self.momentum, z)
        if not hasattr(self, "hessian"):
            return values
        if z.shape[-1] <= _FEW_COORDINATES:
            bend = dot(z, matvec(self.hessian, z))
        else:  # a product with all at once would copy them for each path
            pairs = zip(self.hessian, z.unbind(-2), strict=True)
            bend = torch.stack([dot(own, matvec(matrix, own)) for matrix, own in pairs], -1)
        if aside is not None:
            bend = bend + dot(self.hessian.diagonal(dim1=-2, dim2=-1), aside.square())
        if self.tame is not None:
            bend = bend * (1 + (bend / self.tame).square()) ** -0.25
        return values + 0.5 * bend

    def _shares(self, x: Tensor) -> Tensor:
        z, aside = self._offsets(x)
        squares = z.square() if aside is None else z.square() + aside.square()
        return (-0.5 * dot(squares, self.metric.square())).softmax(-1)

    def _offsets(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """From each node: along the tangent of an angle's circle, and towards its middle."""
        z = x.unsqueeze(-2) - self.states
        if not self.periodic:
            return z, None
        angle, is_angle = z * self.waves, self.waves > 0
        radius = 1 / self.waves.where(is_angle, 1.0)
        return (radius * angle.sin()).where(is_angle, z), radius * (1 - angle.cos())


class AlongCurrent(Plain):
    """The potential g = 0, which still steers by p = j."""

    kind = "along current"

    def proposal(self, step: Step) -> Proposal:
        return self.jet(step).proposal(step)


class Restepped(Control):
    """A twisted potential, with the shift that suits a step other than the one it was `fitted` to.

    The best shift grows with the step as the twist does, to first order.
    """

    on_grid = False

    def __init__(self, potential: Potential, fitted: float) -> None:
        super().__init__(potential.problem)
        self.potential, self.fitted, self.cost = potential, fitted, potential.cost

    def proposal(self, step: Step) -> Proposal:
        own = self.potential.proposal(step)
        if own.scale is None or own.shift is None:
            return own
        share = 2 * kick_lag(self, step.dt - self.fitted) / step.dt
        return own._replace(shift=own.shift + share * (own.scale.apply(own.shift) - own.shift))


def kick_lag(control: Control, dt: float) -> float:
    """The part of a step's noise, as a time, that the drift has run ahead of before the kick."""
    return (1 - control.problem.stepper.end_share) * dt


def stationary_g1(problem: GrowthRate) -> Stationary:
    found = survey(problem)
    return _joined(problem, found, [found.best], curved=False, twisted=False, tamed=False)


def stationary_g2(problem: GrowthRate, twisted: bool, tamed: bool) -> Stationary:
    found = survey(problem)
    if not found.best.regular:
        raise InstantonError(
            f"The best orbit, through {place(found.best.states[0])}, is no strict and smooth "
            "optimum, so g2 does not exist. Use rc.mixture or rc.train."
        )
    return _joined(problem, found, [found.best], True, twisted, tamed)


def stationary_mixture(problem: GrowthRate, twisted: bool) -> Stationary:
    found = survey(problem)
    orbits = [found.best, *(found.orbits[j] for j in found.contenders[1:])]
    return _joined(problem, found, orbits, True, twisted, tamed=True)


def _joined(
    problem: GrowthRate,
    found: Survey,
    orbits: list[Orbit],
    curved: bool,
    twisted: bool,
    tamed: bool,
) -> Stationary:
    def nodes(name: str) -> Tensor:
        return torch.cat([getattr(orbit, name)[::_THINNING] for orbit in orbits])

    space, states = found.space, nodes("states")
    counts = torch.tensor([len(orbit.states[::_THINNING]) for orbit in orbits])
    owner = torch.repeat_interleave(counts).to(states.device)
    offsets = wrapped(states[:, None] - states, space.periods)
    units = offsets.abs().amax((0, 1)) + space.scales
    gaps = (offsets / units).norm(dim=-1)
    neighbours = (owner[1:] == owner[:-1]).nonzero().flatten()
    reaches = [_ALONG * gaps[neighbours, neighbours + 1].max()] if len(neighbours) else []
    reaches += [_BETWEEN * gaps[owner[:, None] != owner].min()] if len(orbits) > 1 else []
    tables = {name: nodes(name) for name in ("states", "levels", "momentum")}
    tables["waves"] = wave_numbers(space.periods)
    tables["metric"] = space.live / (units * min(map(float, reaches), default=1.0))
    tame = None
    if curved:
        tables["hessian"] = hessian = nodes("hessian")
    if tamed and not found.is_exact:
        usual = max(float(orbit.hessian[0].diagonal().abs() @ orbit.spread**2) for orbit in orbits)
        moves = offsets[neighbours, neighbours + 1].abs()
        along = dot(moves, matvec(hessian[neighbours].abs(), moves)).tolist()
        tame = _UNTAMED * (problem.eps + usual / 2 + 2 * max(along, default=0.0))
    if twisted:
        axes = torch.linalg.eigh(orbits[0].bends.mean(0))[1]
        bends = (axes.T @ nodes("bends") @ axes).diagonal(dim1=-2, dim2=-1)
        tables |= {"axes": axes.T, "bends": bends}
    control = Stationary(problem, tables, tame=tame, periodic=bool(tables["waves"].any()))
    for number in range(1, len(orbits)):
        # Each orbit's level is such that g has no jump on the way to the nearest better one.
        pair = gaps.masked_fill((owner[:, None] != number) | (owner >= number), math.inf).argmin()
        own, other = divmod(int(pair), len(states))
        values = control.patches(states[other] + offsets[own, other] / 2)
        control.levels += (owner == number) * (values[other] - values[own])
    return control
