"""How a step compares with the SDE's own rates, at given points. It needs no derivatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.schemes import EXPONENTIAL
from rarecontrol.problems.schemes.base import Step

Field = Callable[[Tensor], Tensor]

# This much work on eigenvalues takes about a tenth of a second.
_WORK, _MOST_POINTS = 1e7, 512
# Beyond this dimension the extreme eigenvalues come from a Krylov space.
_DENSE, _KRYLOV = 64, 24
_ROUNDING = 1e-7
# Rate × dt at the edge of an explicit step's stability.
_EDGE = 2.0
# The log of the amplification, over a whole path, that counts as unstable.
_MOST_GROWTH = 1.0
# A step that is named keeps this far from the edge of stability.
_MARGIN = 2.0
_NUDGE, _POWER_STEPS = 1e-4, 4
_EXPLODED, _MOST_HALVINGS = 10.0, 40


class Points(NamedTuple):
    """Some states of a chain, (count, d), with the step number of each."""

    k: Tensor
    x: Tensor

    @classmethod
    def along(cls, states: Tensor, kept: Tensor | None = None) -> "Points":
        """From paths (steps, paths, d), where `kept` (steps, paths) is true."""
        k = torch.arange(len(states), device=states.device)[:, None].expand(states.shape[:2])
        kept = torch.ones_like(k, dtype=torch.bool) if kept is None else kept
        return cls(k[kept], states[kept])

    def thinned(self, most: int) -> "Points":
        rows = torch.linspace(0, len(self.k) - 1, min(most, len(self.k))).round().long()
        return Points(self.k[rows], self.x[rows])


def instability(problem: Problem, points: Points, steps: float) -> str | None:
    """Why paths of about so many `steps` through these points are unstable, if they are."""
    growth = steps * _excess_growth(problem, points)
    if not growth > _MOST_GROWTH:
        return None
    return (
        f"The step dt = {problem.dt:g} is unstable along the sampled paths: the {problem.scheme} "
        "scheme amplifies deviations that the SDE does not. It is stable at dt = "
        f"{_stable_step(problem, points, steps):.12g}. Leave dt out for a scheme and a step that "
        "are accurate too."
    )


def _stable_step(problem: Problem, points: Points, steps: float) -> float:
    # States that have already exploded would ask for a step that no sound path needs.
    k, x = points
    x0, scales = problem.sde.x0, problem.scales
    moved = ((problem.step(k.clamp(max=problem.steps - 1), x).y - x) / scales).abs().amax(-1)
    sound = (moved < _EXPLODED * (1 + ((x - x0) / scales).abs().amax(-1))) | (k == 0)
    for halvings in range(1, _MOST_HALVINGS):
        finer = problem.with_dt(problem.dt / 2**halvings)
        growth = _excess_growth(finer, Points(k[sound] * 2**halvings, x[sound]))
        if growth * steps * 2**halvings <= _MOST_GROWTH:
            break
    dt, horizon = finer.dt / _MARGIN, problem.horizon
    return round_down(dt) if horizon is None else horizon * round_down(dt / horizon)


def _excess_growth(problem: Problem, points: Points) -> float:
    """The mean log of the factor by which a step amplifies deviations beyond what the SDE does.

    Steps that damp all deviations count as 0.
    """
    if problem.scheme in EXPONENTIAL and problem.sde.dimension > _DENSE:
        # A short Krylov space misses a stiff drift's slow modes. Only the explicit part can fail.
        return float(
            (explicit_rates(problem, points) * problem.dt / _EDGE).clamp(min=1).log().mean()
        )
    step, reach = _steps_at(problem, points, nudged=True)
    stepper, sde = problem.stepper, problem.sde
    own = _eigenvalues(lambda x: stepper.noiseless(sde, step, x) - x, step.x, reach)
    true = _eigenvalues(lambda x: stepper.drift(sde, step.t, x), step.position, reach)
    growth = (1 + own).abs().amax(-1).log()
    excess = (growth - step.length * true.real.amax(-1)).clamp(min=0)
    return float(torch.where((growth > -_ROUNDING) & (excess > _ROUNDING), excess, 0.0).mean())


def explicit_rates(problem: Problem, points: Points, whole: bool = False) -> Tensor:
    """At each point, the fastest rate that the scheme must resolve, or the `whole` drift's.

    It is on the chain's own clock, so a step that is shorter than dt lowers it.
    """
    step, reach = _steps_at(problem, points)

    def field(x: Tensor) -> Tensor:
        sde = problem.sde
        return sde.drift(step.t, x) if whole else problem.stepper.explicit_drift(sde, step.t, x)

    return _eigenvalues(field, step.position, reach).abs().amax(-1) * (step.length / step.dt)


def rough_rates(problem: Problem, positions: Tensor) -> Tensor:
    """About the drift's fastest rate at each of many positions, by power iteration."""
    t, unit = positions.new_zeros(()), _NUDGE * problem.scales
    here, direction = problem.sde.drift(t, positions), probe_points(0 * unit, 1, 1.0)
    log_rate = positions.new_zeros(len(positions))
    for _ in range(_POWER_STEPS):
        direction = torch.nn.functional.normalize(direction, dim=-1, eps=1e-300)
        direction = (problem.sde.drift(t, positions + unit * direction) - here) / unit
        log_rate += direction.norm(dim=-1).log() / _POWER_STEPS
    return log_rate.exp().nan_to_num(0, 0, 0)


def round_down(dt: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(dt))
    return power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= dt)


def _steps_at(problem: Problem, points: Points, nudged: bool = False) -> tuple[Step, Tensor]:
    """Also how far one step moves each coordinate. A difference over that reach sees a kink as
    the chain does, where a derivative would be infinite."""
    d = problem.sde.dimension
    cost = d**3 if d <= _DENSE else d * _KRYLOV**2
    k, x = points.thinned(max(2, min(_MOST_POINTS, int(_WORK / cost))))
    # The first step of a second-order scheme is a short one.
    later = k.clamp(min=1).clamp(max=problem.steps - 1)
    noise = math.sqrt(problem.eps * problem.dt) * problem.step(later, x).sigma.strengths()
    # A start often lies exactly on a cusp, which paths never meet again.
    x = torch.where((k == 0)[:, None], x + noise.nan_to_num(0, 0, 0), x) if nudged else x
    step = problem.step(later, x)
    reach = (noise + (step.y - x).abs()).nan_to_num(0, 0, 0)
    reach = 0.5 * reach + 1e-4 * problem.scales + 1e-8 * x.abs()
    if d > _DENSE:
        # Ritz values, unlike eigenvalues, suffer from uneven units.
        reach = problem.scales * (reach / problem.scales).mean(-1, keepdim=True)
    return step, reach


def _eigenvalues(field: Field, x: Tensor, reach: Tensor) -> Tensor:
    def apply(direction: Tensor) -> Tensor:
        change = field(x + reach * direction) - field(x - reach * direction)
        return (change / (2 * reach)).nan_to_num(0, 0, 0)

    d = x.shape[-1]
    if d <= _DENSE:
        return torch.linalg.eigvals(apply(torch.eye(d).to(x)[:, None]).transpose(0, 1))
    basis = torch.nn.functional.normalize(probe_points(0 * x[0], len(x), 1.0), dim=-1)[..., None]
    images = apply(basis[..., 0])[..., None]
    for _ in range(_KRYLOV - 1 if images.any() else 0):
        fresh = torch.linalg.qr(torch.cat([basis, images[..., -1:]], -1))[0][..., -1]
        basis = torch.cat([basis, fresh[..., None]], -1)
        images = torch.cat([images, apply(fresh)[..., None]], -1)
    return torch.linalg.eigvals(basis.mT @ images)
