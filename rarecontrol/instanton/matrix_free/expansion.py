"""The value around one instanton of a large problem, with a Riccati matrix of low rank.

K is exact on the span W of the state's answers to the leading eigenvectors, and zero across it:
K ≈ K P + P K − P K P, for the projector P on W. So it is Uᵀ S U, with the rows of U from W and K W.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.errors import InstantonError
from rarecontrol.instanton.matrix_free.laplace import Laplace
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.path import sum_to_go
from rarecontrol.problems.base import Problem
from rarecontrol.support.calculus import gradient, tracked, value_and_gradient
from rarecontrol.support.capacity import fits_in_memory
from rarecontrol.support.linear import dot
from rarecontrol.support.maps import LinearMap

# Eigenvectors count from this |μ| on, up to so many, and as far as so many numbers hold them.
_LEAST_BEND, _MOST_RANK, _NUMBERS = 1e-3, 32, 2**23
_NUDGE = 1e-4
# The penalty on the level, in units of λ²/2I, that is tried in turn until the sweep is regular.
_PENALTIES = (0.0, 1.0, 10.0, 100.0, 1e4)
_LEAST_STIFFNESS = 0.02


class LowRank(NamedTuple):
    """The symmetric matrix rowsᵀ · core · rows."""

    rows: Tensor
    core: Tensor

    def times(self, z: Tensor) -> Tensor:
        return z @ self.rows.T @ self.core @ self.rows


class _NotRegularError(InstantonError):
    pass


@dataclass
class Expansion:
    """Tables over the steps, in the units of ε log A, named as the controls name them."""

    found: Laplace

    def __post_init__(self) -> None:
        function, optimum = self.found.function, self.found.optimum
        self.problem: Problem = function.problem
        start, normals = function.parts(optimum.normals)
        self.start = start[0] if function.start_size else None
        self.drive = math.sqrt(self.problem.eps / self.problem.dt) * normals[:, 0]
        self.states, self.scales = self.found.states, self.problem.scales
        self.multiplier = (
            self.problem.eps * float(optimum.multiplier) if function.has_edge else None
        )

    def first_order(self) -> dict[str, Tensor]:
        objective, momenta = Objective(self.problem, self._terminal(0.0)), []
        momenta.append(value_and_gradient(objective.terminal, self.states[-1:])[1][0])
        for k in reversed(range(self.problem.steps)):
            stage = self._stage(k, lambda z: z @ momenta[-1])
            momenta.append(value_and_gradient(stage, self.states[k : k + 1])[1][0])
        rewards = objective.rewards(self.states[:, None], self.drive[:, None])[:, 0]
        value_to_go = sum_to_go(rewards) + objective.terminal(self.states[-1:])
        momentum = torch.stack(momenta[::-1])
        return {"states": self.states, "momentum": momentum, "value_to_go": value_to_go}

    def second_order(self) -> dict[str, Tensor]:
        tables, spans = self.first_order(), self.spans()
        action = 0.5 * self.problem.eps * float(self.found.optimum.normals.square().sum())
        for share in _PENALTIES if self.multiplier else _PENALTIES[:1]:
            try:
                penalty = share * (self.multiplier or 0.0) ** 2 / (2 * action or 1.0)
                return tables | self._sweep(tables["momentum"], spans, penalty)
            except _NotRegularError:
                continue
        raise InstantonError(
            "The Riccati matrix blows up: the path is no strict maximum of the action, as under a "
            "continuous symmetry. Use rc.g1, or rc.solve."
        )

    def spans(self) -> Tensor:
        """W at each step, as orthonormal rows in the state's own scales. They vary smoothly."""
        problem, (values, vectors, *_) = self.problem, self.found.spectrum
        eta, d = self.found.optimum.normals, problem.sde.dimension
        rank = min(int((values.abs() > _LEAST_BEND).sum()), _MOST_RANK, d // 2)
        rank = min(rank, max(_NUMBERS // (problem.steps * d), 4))
        size = 8 * 12 * (rank + 1) * problem.steps * d
        fits_in_memory("A second-order expansion", size, "Use a larger dt.", problem.device)
        directions = torch.cat([torch.nn.functional.normalize(eta, dim=-1), vectors[:rank]])
        moved = self.found.function.states(eta + _NUDGE * directions) - self.states[:, None]
        spans, sizes = torch.linalg.qr((moved / self.scales).mT)
        signs = torch.where(sizes.diagonal(dim1=-2, dim2=-1) < 0, -1.0, 1.0)
        rows: Tensor = signs[..., None] * spans.mT
        return rows

    def _sweep(self, momentum: Tensor, spans: Tensor, penalty: float) -> dict[str, Tensor]:
        problem, end, dt = self.problem, self.states[-1], self.problem.dt
        hessian = self._on_span(self._terminal(penalty), end, spans[-1])
        level, normal = LowRank(hessian.rows[:0], hessian.core[:0, :0]), 0 * end
        if self.multiplier is not None:
            assert problem.constraint is not None
            level = self._on_span(problem.constraint, end, spans[-1])
            normal = momentum[-1] / self.multiplier
        steps: list[dict[str, Tensor]] = []
        ends = [
            {"rows": hessian.rows, "core": hessian.core, "level_rows": level.rows, "normal": normal}
        ]
        for k in reversed(range(problem.steps)):
            step = problem.step(problem.index(k), self.states[k : k + 1])
            ahead, axes, logs = _after_the_best_drive(hessian, step.sigma, dt)
            # The closed loop carries the level's slope and curvature back.
            carried = torch.cat([normal[None], ends[-1]["level_rows"]])
            reach = step.sigma.transposed(carried)
            carried = carried + dt * ahead.times(step.sigma.apply(reach))
            whitened = reach[0] + (reach[0] @ axes.T * logs.expm1()) @ axes
            steps.append(
                {
                    "drifted": step.y[0],
                    "core_ahead": ahead.core,
                    "twist_axes": axes,
                    "twist_logs": logs,
                    "normal_ahead": carried[0],
                    "axis": whitened,
                }
            )
            copies = self.states[k].repeat(len(carried), 1)
            carried = value_and_gradient(self._stage(k, partial(dot, carried), False), copies)[1]

            def value(z: Tensor, k: int = k, ahead: LowRank = ahead) -> Tensor:
                return dot(z, momentum[k + 1] + 0.5 * ahead.times(z))

            hessian, normal = (
                self._on_span(self._stage(k, value), self.states[k], spans[k]),
                carried[0],
            )
            ends.append(
                {
                    "rows": hessian.rows,
                    "core": hessian.core,
                    "level_rows": carried[1:],
                    "normal": normal,
                }
            )
        tables = _stacked(steps) | _stacked(ends)
        tables |= {"slope_to_go": sum_to_go(tables["twist_logs"].sum(-1)), "level_core": level.core}
        shares = dt * dot(tables["axis"], tables["axis"])
        spread = sum_to_go(shares)
        # Noise that does not act on h directly leaves the last steps with no spread at all.
        spread = spread.clamp(min=1e-3 * float(spread[spread > 0].min()) if spread.any() else 1.0)
        axis = torch.nn.functional.normalize(tables["axis"], dim=-1, eps=1e-300)
        return tables | {"spread": spread, "share": shares / spread[:-1], "axis": axis}

    def _terminal(self, penalty: float) -> Callable[[Tensor], Tensor]:
        height, multiplier = self.problem.constraint, self.multiplier
        if height is None or multiplier is None:
            return self.problem.final_value
        return lambda x: (multiplier - 0.5 * penalty * height(x)) * height(x)

    def _stage(
        self, k: int, later: Callable[[Tensor], Tensor], earns: bool = True
    ) -> Callable[[Tensor], Tensor]:
        """What step k earns, and a function of how far it ends from the instanton."""

        def value(x: Tensor) -> Tensor:
            step = self.problem.step(self.problem.index(k), x)
            reward = self.problem.reward(step) if earns else None
            total = later(step.skeleton(self.drive[k : k + 1]) - self.states[k + 1])
            return total if reward is None else total + reward

        return value

    @torch.enable_grad()
    def _on_span(self, function: Callable[[Tensor], Tensor], x: Tensor, span: Tensor) -> LowRank:
        """Of its Hessian at x."""
        copies, along = tracked(x.repeat(len(span), 1)), span * self.scales
        images = gradient(gradient(function(copies), copies, graph=True) * along, copies).detach()
        inside, one = images @ along.T, torch.eye(len(span)).to(x)
        core = torch.cat(
            [torch.cat([-(inside + inside.T) / 2, one], 1), torch.cat([one, 0 * one], 1)]
        )
        return LowRank(torch.cat([span / self.scales, images]), core)


def _after_the_best_drive(
    hessian: LowRank, sigma: LinearMap, dt: float
) -> tuple[LowRank, Tensor, Tensor]:
    """K (I − dt D K)⁻¹, and the axes and log-factors of the drive's best spread."""
    axes, reach = torch.linalg.qr(sigma.transposed(hessian.rows).T)
    bends, turn = torch.linalg.eigh(dt * reach @ hessian.core @ reach.T)
    if not (bends < 1 - _LEAST_STIFFNESS).all():
        raise _NotRegularError
    gain = hessian.core @ reach.T @ turn
    ahead = LowRank(hessian.rows, hessian.core + dt * (gain / (1 - bends)) @ gain.T)
    return ahead, (axes @ turn).T, -0.5 * (-bends).log1p()


def _stacked(backwards: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.stack([each[name] for each in backwards[::-1]]) for name in backwards[0]}
