"""The mean of an ordinary payoff."""

import math
from collections.abc import Callable
from functools import partial
from typing import Self

import torch
from torch import Tensor

from rarecontrol.problems.base import Outcome, Problem, State
from rarecontrol.problems.level import Level, project
from rarecontrol.problems.paying import find_paying_set
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.tail import smoothed_indicator
from rarecontrol.support import checks
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.entry import entry_point
from rarecontrol.support.maps import Diagonal
from rarecontrol.support.modules import shallow_copy

# Searches read a payoff this far inside the set where it pays, in the state's scales, and never
# as less than this.
_INSIDE, _LEAST_PAYOFF = 0.1, 1e-150


class Expectation(Problem):
    """A = E payoff(X_T). The payoff may be zero on nearly all paths, and may have both signs.

    Controls aim at E|payoff|, and each path keeps its sign.

    Args:
        payoff: a function (..., d) -> (...). To depend on the path, it reads coordinates that
            sum along it.
        T, dt, scheme: as for `FreeEnergy`.
    """

    splits = signed = True
    edge: Level | None
    units: Tensor

    def __init__(
        self,
        sde: SDE,
        payoff: Callable[[Tensor], Tensor],
        T: float,
        dt: float | None = None,
        *,
        scheme: str | None = None,
    ) -> None:
        super().__init__(sde, dt, scheme, checks.positive("T", T))
        self.payoff = self.wrap("payoff", payoff, timed=False)
        self._find_edge()
        self.log_unit, self.power = 0.0, 1.0

    def refit(self) -> None:
        super().refit()
        self._find_edge()

    def _find_edge(self) -> None:
        self.register_buffer("units", self.sde.scales(self.time_scale))
        pay = partial(self.payoff, None)
        paying = None if self.payoff.opaque else find_paying_set(pay, self.sde.x0, self.units)
        # Outside the module tree, since it is only a reading of the payoff.
        self.__dict__["edge"] = None if paying is None else Level("payoff", paying, self.sde)
        self.aims_at_edge = paying is not None

    @property
    def constraint(self) -> Callable[[Tensor], Tensor] | None:
        edge = self.edge
        if edge is None or not self.aims_at_edge:
            return None
        return lambda x: edge.height(self.final_position(x))

    @entry_point
    def unconstrained(self) -> Self:
        twin = shallow_copy(self)
        twin.aims_at_edge = False
        return twin

    @entry_point
    def in_units_of(self, log_unit: float) -> Self:
        twin = shallow_copy(self)
        twin.log_unit = log_unit
        return twin

    @entry_point
    def at_temperature(self, eps: float) -> Self:
        """The payoff is flattened as the noise grows, so that each route keeps its rank."""
        twin = super().at_temperature(eps)
        twin.power = self.power * self.eps / eps
        return twin

    def identity(self, label: object) -> tuple[object, ...]:
        """A payoff is not divided by ε, so its best path depends on ε."""
        return *super().identity(label), self.aims_at_edge, self.eps

    def heights(self, position: Tensor, t: Tensor | None = None) -> Tensor:
        return position[..., :0] if self.edge is None else self.edge.height(position)[..., None]

    def log_payoff(self, state: State) -> Tensor:
        return self._log_size(self._pay(self.final_position(state[0])))

    def outcome(self, state: State) -> Outcome:
        paid = self._pay(self.final_position(state[0]))
        return Outcome(state[1] + self._log_size(paid), paid.sign())

    def final_value(self, x: Tensor) -> Tensor:
        end, eps = self.final_position(x), self.sde.eps_tensor
        size = self._pay(end).abs().clamp(min=_LEAST_PAYOFF)
        if self.edge is None:
            return eps * size.log()
        scales = self.units
        edge = project(self.edge.height, end, Diagonal(scales).gram)
        normal = value_and_gradient(self.edge.height, edge)[1] * scales
        inward = _INSIDE * scales * torch.nn.functional.normalize(normal, dim=-1, eps=1e-150)
        nearby = self._pay(edge + inward).abs().nan_to_num(0, 0, math.inf)
        return eps * size.maximum(nearby).log() + smoothed_indicator(self, self.edge, x)

    def _log_size(self, paid: Tensor) -> Tensor:
        return self.power * (paid.abs().log() - self.log_unit)

    def _pay(self, position: Tensor) -> Tensor:
        paid: Tensor = self.payoff(None, position)
        return paid
