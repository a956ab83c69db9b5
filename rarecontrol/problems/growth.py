"""The long-time growth rate of an exponential moment."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from rarecontrol.errors import InputError
from rarecontrol.problems.base import Extra, Problem, State
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.findings.units import Units, units_at
from rarecontrol.problems.functions import UserFunction, takes_time
from rarecontrol.problems.schemes.base import Step, WrappedStep
from rarecontrol.problems.sde import SDE
from rarecontrol.support.entry import entry_point
from rarecontrol.support.linear import dot
from rarecontrol.support.memory import memo
from rarecontrol.support.modules import shallow_copy

_GAUSS_NODES = 0.5 - 12**-0.5, 0.5 + 12**-0.5
_PATH_STEPS = 32


class GrowthRate(Problem):
    """λ = lim (ε/T) log E exp((∫ℓ dt + ∫j∘dX)/ε), as T → ∞. A result's `Z` is λ.

    No function may depend on the time, and a random start counts as its middle.

    Args:
        running: ℓ, a function (t, x) -> (...).
        current: j, a function (..., d) -> (..., d). Its integral is Stratonovich's, and leaves
            out the jumps that `after_step` makes, such as the wrapping of an angle.
        dt: None for the SDE itself, or the step of a chain.

    >>> ring = SDE(lambda t, x: 0.5 + x.sin(), sigma=1.0, x0=[0.0], eps=0.2)
    >>> GrowthRate(ring, current=lambda x: 0.5 + 0 * x).horizon is None
    True
    """

    reports_Z = is_rate = True
    tilt = 1.0  # multiplies both rewards
    negligible = 0.0  # a λ below this is wanted only as well as one of this size
    homes: Tensor  # where paths begin, (count, d)

    def __init__(
        self,
        sde: SDE,
        running: Callable[..., Tensor] | None = None,
        current: Callable[..., Tensor] | None = None,
        dt: float | None = None,
        *,
        scheme: str | None = None,
    ) -> None:
        fixed = sde.started_at(sde.x0) if isinstance(sde, SDE) else sde
        super().__init__(fixed, dt, scheme, None, _PATH_STEPS)
        if running is None and current is None:
            raise InputError("A growth rate needs a reward. Give running=, current= or both.")
        x0, unit = self.sde.x0, self.sde.unit
        self.register_buffer("homes", x0[None], persistent=False)
        self.running = self.current = None
        if running is not None:
            self.running = self.wrap("running", running, takes_time(running))
        if current is not None:
            timed = takes_time(current)
            self.current = UserFunction("current", current, x0, (len(x0),), timed, unit)
        self._require_autonomy()

    def refit(self) -> None:
        super().refit()
        self._require_autonomy()

    def _require_autonomy(self) -> None:
        x = probe_points(self.sde.x0, 2, 0.1)
        t = torch.cat([x.new_zeros(1), torch.logspace(-6, 9, 200).to(x)])[:, None]
        for part in (part for part in self.functions() if not part.autonomous):
            values = part(t, x.expand(len(t), -1, -1)).nan_to_num(0)
            if self.sde.jump_times or (values != values[0]).any():
                raise InputError(
                    f"{part.name} depends on the time, and a growth rate needs functions of x "
                    "alone. For a periodic forcing, add its phase to the state, with no noise."
                )

    @entry_point
    def tilted(self, tilt: float, negligible: float = 0.0) -> Self:
        twin = shallow_copy(self)
        twin.tilt, twin.negligible = tilt, negligible
        return twin

    @entry_point
    def started_from(self, homes: Tensor) -> Self:
        twin = shallow_copy(self)
        twin.register_buffer("homes", homes, persistent=False)
        return twin

    @entry_point
    def without_grid(self) -> Self:
        """For what is found about the SDE itself, and so serves every grid."""
        twin = shallow_copy(self)
        twin.dt = twin.steps = twin.stepper = twin.scheme = None  # type: ignore[assignment]
        return twin

    def identity(self, label: object) -> tuple[object, ...]:
        return *super().identity(label), self.tilt

    def rewards(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """ℓ and j at these positions, tilted."""
        t = x.new_zeros(())
        x = self.sde.inside(t, x)
        running = 0 * x[..., 0] if self.running is None else self.tilt * self.running(t, x)
        return running, 0 * x if self.current is None else self.tilt * self.current(t, x)

    @property
    @memo
    def units(self) -> Units:
        return units_at(self.sde, self.rewards, self.sde.x0)

    @property
    def time_scale(self) -> float:
        return self.without_grid().units.time

    @property
    def scales(self) -> Tensor:
        return self.without_grid().units.scales

    @property
    def path_time(self) -> float:
        """A run is counted in stretches of this length, which are its `paths`."""
        return self.steps * self.dt

    @property
    def errs_at_first_order(self) -> bool:
        """Under any scheme: at a wall, or by the area that a step's noises enclose, which none
        draws."""
        sde = self.sde
        has_curl = sde.noise_reads_state or (self.current is not None and self.current.reads_state)
        return sde.after_step is not None or (has_curl and sde.noise_dimension > 1)

    def start(self, paths: int) -> State:
        return self.start_at(self.homes[torch.arange(paths) * len(self.homes) // paths])

    def start_at(self, x: Tensor) -> State:
        """A path also carries ∫ℓ dt + ∫j∘dX, without the tilt."""
        return *super().start_at(x), x.new_zeros(len(x))

    def step(self, k: Tensor, x: Tensor) -> Step:
        # Every step is a later one: the first of a second-order scheme is short.
        step = super().step(k.clamp(min=1), x)
        return step if self.current is None else _StepAlongCurrent(*step.parts, step, self)

    def position(self, k: Tensor, x: Tensor) -> Tensor:
        return super().position(k.clamp(min=1), x)

    def reward(self, step: Step) -> Tensor:
        return self.tilt * self._before_the_kick(step)

    def kick_reward(self, step: Step, drive: Tensor) -> Tensor | None:
        return None if self.current is None else self.tilt * self._in_the_kick(step, drive)

    def unpaid(self, k: Tensor, position: Tensor) -> Tensor | float:
        if self.running is None:
            return 0.0
        return self.tilt * self.owed(self.running, k.clamp(min=1), position)

    def advance(
        self, step: Step, state: State, drive: Tensor, log_weight: Tensor, extra: Extra
    ) -> State:
        earned = self._before_the_kick(step)
        earned = earned if self.current is None else earned + self._in_the_kick(step, drive)
        return step.after(drive), log_weight + self.tilt / step.eps * earned, state[2] + earned

    def log_payoff(self, state: State) -> Tensor:
        return self.final_value(state[0])

    def final_value(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])

    def closing_value(
        self, x: Tensor, k: Tensor, ending: Tensor, guess: Callable[[Tensor], Tensor], lost: Tensor
    ) -> Tensor:
        return guess(x)

    def _before_the_kick(self, step: Step) -> Tensor:
        if self.running is None:
            return self._along(step.x, step.y)
        earned = self.earned(self.running, step)
        return earned if self.current is None else earned + self._along(step.x, step.y)

    def _in_the_kick(self, step: Step, drive: Tensor) -> Tensor:
        end = step.unmapped(drive)
        if (wall := self.sde.after_step) is not None:
            end = torch.where(wall.contact(step.end, end).at_wall, step.after(drive), end)
        return self._along(step.y, end)

    def _along(self, start: Tensor, end: Tensor) -> Tensor:
        """∫j·dx on a straight line."""
        assert self.current is not None
        t, move = start.new_zeros(()), end - start
        nodes = (self.sde.inside(t, start + s * move) for s in _GAUSS_NODES)
        first, second = (self.current(t, x) for x in nodes)
        return 0.5 * dot(first + second, move)

    def tolerance(self, rtol: float, log_value: float) -> float:
        """The standard error of λ/ε that `rtol` asks for."""
        return rtol * max(abs(log_value), self.negligible / self.eps, math.ulp(0.0))


@dataclass(frozen=True)
class _StepAlongCurrent(WrappedStep):
    """A potential steers it by p = ∇g + j."""

    problem: GrowthRate

    def steer(self, momentum: Tensor) -> Tensor:
        return self.free.steer(momentum + self.problem.rewards(self.y)[1])
