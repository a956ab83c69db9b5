"""An SDE on a time grid, before any quantity is asked of it."""

import math
from collections.abc import Callable
from typing import Self, TypeVar

import torch
from torch import Tensor

from rarecontrol.errors import InputError
from rarecontrol.problems.functions import UserFunction
from rarecontrol.problems.schemes import SCHEMES, exponential_scheme
from rarecontrol.problems.schemes.base import Scheme, Step
from rarecontrol.problems.schemes.spacing import AtJumps, NearWells, Spacing
from rarecontrol.problems.schemes.uneven import UNEVEN
from rarecontrol.problems.schemes.walls import mapped_position, mapped_step
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.sealed import Sealed
from rarecontrol.support import checks, limits
from rarecontrol.support.capacity import fits_in_memory
from rarecontrol.support.entry import entry_point
from rarecontrol.support.maps import LinearMap
from rarecontrol.support.modules import shallow_copy

Function = TypeVar("Function", bound=UserFunction)

# Without a dt, data over time may end this share of the horizon before it.
_LAST_SHARE = 0.02
# With more steps than this, work on all of them at once is checked against the memory.
_MANY_STEPS = 100_000
# Jump times within this share of one another are one.
_SAME_TIME = 1e-13
# Between jump times, grids of our own halve one of at least so many steps or, without a horizon,
# are halved so often.
_COARSEST, _ENDLESS_HALVINGS = 12, 2


class Chain(Sealed):
    """The part of a problem that knows its clock, its grid and its step.

    `steps` is the horizon in steps or, where `horizon` is None, the limit on a path's length.
    Made without a dt, a problem is `continuous`: it stands for the SDE itself. Its `dt`, `steps`
    and `stepper` are then None, and the entry points work on a twin that has a grid.

    The chain's time and its horizon include the SDE's burn-in, whose `lead` steps earn nothing.
    Around `jump_times` and `near_wells`, steps are shorter than dt.
    """

    dt: float
    steps: int
    stepper: Scheme
    lead = 0
    halvings = 0  # of the steps between jump times
    near_wells: NearWells | None = None

    def __init__(
        self,
        sde: SDE,
        dt: float | None,
        scheme: str | None,
        horizon: float | None,
        max_steps: int = 1,
    ) -> None:
        super().__init__()
        if not isinstance(sde, SDE):
            raise InputError(f"sde must be an rc.SDE; received {type(sde).__name__}.")
        sde.refresh()
        self.T = self.horizon = None if horizon is None else checks.positive("T", horizon)
        self.last_step = None if dt is None else checks.time_step(dt)
        self.sde = sde
        self.fit_burn_in(sde.burn_in)
        self.sde = self.sde.with_functions(self.timed)
        self.max_steps = checks.count("max_steps", max_steps)
        self.continuous = dt is None
        if self.T and dt is not None:
            limits.steps(self.T, checks.time_step(dt), sde.dimension)
            dt = checks.whole_steps(self.T, checks.time_step(dt))[1]
        self._lay_grid(dt, scheme)

    def fit_burn_in(self, least: float) -> None:
        """Only while the problem is being made."""
        if least and self.T:
            # Then every step that divides T divides the burn-in too.
            self.sde = self.sde.with_burn_in(self.T * math.ceil(least / self.T - 1e-9))
            self.horizon = self.T + self.sde.burn_in
        elif least or self.sde.burn_in:
            self.sde = self.sde.with_burn_in(least)

    @entry_point
    def wrap(self, name: str, function: Callable[..., object], timed: bool) -> UserFunction:
        """A user's function of the state to one number, checked and on this problem's clock."""
        return self.timed(UserFunction(name, function, self.sde.x0, (), timed, self.sde.unit))

    @entry_point
    def timed(self, function: Function) -> Function:
        if self.T and not function.delay:
            slack = 1.001 * (self.last_step or _LAST_SHARE * self.T)
            function = function.until(self.T, slack, self.sde.x0)
        return function.delayed(self.sde.burn_in) if self.sde.burn_in else function

    def _lay_grid(self, dt: float | None, scheme: str | None, halvings: int = 0) -> None:
        self.scheme = None if scheme is None else checks.choice("scheme", scheme, SCHEMES)
        self._require_limit(dt)
        if self.is_uneven and self.scheme not in (None, *UNEVEN):
            raise InputError(
                f"jump_times need steps of unequal length, which the {self.scheme} scheme does not "
                'take. Use scheme="strang" or "euler", or leave it out.'
            )
        if dt is None:
            self.dt = self.steps = self.stepper = None  # type: ignore[assignment]
            return
        self.steps, self.dt = self.max_steps, checks.time_step(dt)
        if self.horizon is not None:
            limits.steps(self.horizon, self.dt, self.sde.dimension)
            self.steps, self.dt = checks.whole_steps(self.horizon, self.dt)
        self.scheme, self.lead = self.scheme or self._usual(), round(self.sde.burn_in / self.dt)
        self.halvings = halvings
        self._make_stepper()
        if (jumps := self._at_jumps) is not None:
            self.lead = self.nearest_step(self.sde.burn_in)
            self.steps = jumps.steps if self.horizon else self.steps

    def _usual(self) -> str:
        """The scheme of a dt that comes without one."""
        exact = self.sde.has_linear_part and self.sde.has_limit and not self.is_uneven
        return exponential_scheme(self.sde) if exact else "euler"

    def _make_stepper(self) -> None:
        spacing: Spacing | None = self.near_wells
        if knots := self.knots:
            limits.steps(knots[-1], self.dt, self.sde.dimension)
            spacing = AtJumps(knots, self.dt, self.halvings, self.sde.x0)
        if spacing is None:
            self.stepper = SCHEMES[str(self.scheme)](self.sde, self.dt)
        else:
            self.stepper = UNEVEN[str(self.scheme)](self.sde, self.dt, spacing)

    @property
    def knots(self) -> list[float]:
        """The times that every grid has a point on, from 0 to the horizon. Empty without a jump."""
        delay, end = self.sde.drift.delay, self.horizon or math.inf
        jumps = [delay + t for t in self.sde.jump_times if delay + t <= end * (1 + _SAME_TIME)]
        if not jumps or delay == math.inf:
            return []
        knots = [0.0]
        for t in sorted([delay, *jumps]):
            if knots[-1] < t * (1 - _SAME_TIME) and t < end * (1 - _SAME_TIME):
                knots.append(t)
        return [*knots, end] if self.horizon else knots

    @property
    def is_uneven(self) -> bool:
        """Whether its grids have steps of unequal length."""
        return bool(self.knots) or self.near_wells is not None

    @property
    def _at_jumps(self) -> AtJumps | None:
        spacing = getattr(self.stepper, "spacing", None)
        return spacing if isinstance(spacing, AtJumps) else None

    def _require_limit(self, dt: float | None) -> None:
        if not self.sde.has_limit and (dt is None or self.scheme not in (None, "euler")):
            raise InputError(
                "after_step moves a state again each time that it is applied, so the SDE has no "
                "limit as dt → 0. Give a dt for Euler's chain, or put the map into the drift."
            )

    def refit(self) -> None:
        """Derive again whatever rests on the user's functions, after one of them has changed."""
        self._require_limit(self.dt)
        if self.has_grid:
            self._make_stepper()

    @property
    def eps(self) -> float:
        return self.sde.eps

    @property
    def device(self) -> torch.device:
        return self.sde.x0.device

    @property
    def has_grid(self) -> bool:
        return self.dt is not None

    @property
    def drives(self) -> int:
        """The length m of a step's drive."""
        return self.stepper.drives

    def with_eps(self, eps: float) -> Self:
        """The same problem at another noise strength. It shares what does not depend on ε."""
        return self._with_sde(self.sde.with_eps(eps))

    def at_temperature(self, eps: float) -> Self:
        """As `with_eps`, but a random start widens with the noise."""
        return self._with_sde(self.sde.at_temperature(eps))

    @entry_point
    def _with_sde(self, sde: SDE) -> Self:
        twin = shallow_copy(self)
        twin.sde = sde
        return twin

    @entry_point
    def with_dt(self, dt: float | None, scheme: str | None = None) -> Self:
        """The same problem on another time grid, by default under the same scheme.

        None is the SDE itself, by default under whichever scheme suits it.
        """
        twin = self.on_grid(dt, scheme if dt is None else scheme or self.scheme)
        twin.continuous = dt is None
        return twin

    def coarsened(self, ratio: int) -> Self:
        """With a step `ratio` times as long, or just short of that to divide the horizon."""
        if self.horizon is None:
            return self.with_dt(ratio * self.dt)
        return self.with_dt(self.horizon / math.ceil(round(self.horizon / self.dt) / ratio))

    @entry_point
    def on_grid(self, dt: float | None, scheme: str | None, halvings: int | None = None) -> Self:
        """As `with_dt`, but a problem that stands for the SDE goes on doing so."""
        twin = shallow_copy(self)
        if self.has_grid and dt is not None:
            twin.max_steps = max(1, round(self.steps * self.dt / checks.time_step(dt)))
        twin._lay_grid(dt, scheme, self._halvings_at(dt) if halvings is None else halvings)
        return twin

    def _halvings_at(self, dt: float | None) -> int:
        """Half the dt must halve every step, even one between two close jumps, or extrapolation
        would not see its error. So grids of our own are halvings of a coarse one."""
        if dt is None or not self.knots:
            return 0
        dt = checks.time_step(dt)
        more = self.halvings + math.log2(self.dt / dt) if self.has_grid else -1.0
        if more > -0.5 and abs(more - round(more)) < 1e-6:
            return round(more)
        if not self.continuous:
            return 0
        if not self.horizon:
            return _ENDLESS_HALVINGS
        steps = round(self.horizon / dt)
        return max(j for j in range(steps.bit_length()) if not j or _is_many(steps / 2**j))

    @entry_point
    def with_knots(self, times: list[float]) -> Self:
        """With a point of every grid on these times too."""
        twin = shallow_copy(self)
        twin.sde = shallow_copy(self.sde)
        twin.sde.jump_times = tuple(sorted({*self.sde.jump_times, *times}))
        return twin.on_grid(self.dt, self.scheme)

    def evenly(self) -> Self:
        """With the step that it takes in its narrowest well everywhere."""
        if self.near_wells is None:
            return self
        return self.paced(None).on_grid(self.dt * self.near_wells.slowest, self.scheme)

    def take_grid(self, other: "Chain") -> None:
        """Only while the problem is being made."""
        self.stepper, self.steps, self.halvings = other.stepper, other.steps, other.halvings
        self.__dict__["near_wells"] = other.near_wells

    @entry_point
    def paced(self, near_wells: NearWells | None) -> Self:
        """With shorter steps near narrow wells. dt is then the step elsewhere."""
        twin = shallow_copy(self)
        twin.__dict__["near_wells"] = near_wells
        return twin.on_grid(self.dt, self.scheme)

    @entry_point
    def with_horizon(self, steps: int) -> Self:
        """The same problem, ended or cut off after this many steps."""
        twin = shallow_copy(self)
        twin.steps = steps
        twin.horizon = None if self.horizon is None else self.time_at(steps)
        return twin

    def with_step_limit(self, steps: int) -> Self:
        """Paths that no horizon ends are cut off after this many steps."""
        return self.with_horizon(steps) if self.horizon is None else self

    def times(self, k: Tensor) -> Tensor:
        """At which these steps begin."""
        jumps = self._at_jumps
        return k.to(self.sde.x0) * self.dt if jumps is None else jumps.times(k)

    def time_at(self, k: int) -> float:
        return k * self.dt if self._at_jumps is None else float(self.times(self.index(k)))

    def nearest_steps(self, t: Tensor) -> Tensor:
        jumps = self._at_jumps
        return (t / self.dt).round().long() if jumps is None else jumps.nearest(t)

    def nearest_step(self, t: float) -> int:
        if self._at_jumps is None or t < 0:
            return round(t / self.dt)
        return int(self.nearest_steps(self.sde.x0.new_tensor([t])))

    def index(self, k: int | Tensor) -> Tensor:
        """A step number in the form that `step` takes."""
        if isinstance(k, Tensor):
            return k
        return torch.full((1,), k, dtype=torch.long, device=self.device)

    def indices(self, stop: int | None = None) -> Tensor:
        """All step numbers, as a column that broadcasts against states (steps, paths, d)."""
        steps = self.steps if stop is None else stop
        if steps > _MANY_STEPS:
            size = 1000 * steps * self.sde.dimension
            fits_in_memory(
                f"Work on all {steps:,} steps at once", size, "Use a larger dt.", self.device
            )
        return torch.arange(steps, device=self.device)[:, None]

    def step(self, k: Tensor, x: Tensor) -> Step:
        return mapped_step(self.stepper, self.sde, k, x)

    def position(self, k: Tensor, x: Tensor) -> Tensor:
        """Where the SDE is when the chain's state at step k is x."""
        return mapped_position(self.stepper, self.sde, k, x)

    def final_position(self, x: Tensor) -> Tensor:
        return self.position(self.index(self.steps).squeeze(0), x)

    def final_sigma(self, x: Tensor) -> LinearMap:
        """How a drive moves these states at the horizon."""
        return self.stepper.sigma(self.sde, x.new_tensor(self.horizon), x)

    def positions(self, states: Tensor) -> Tensor:
        """Along one whole path of states, (steps + 1, d)."""
        return self.position(self.indices(len(states))[:, 0], states)

    def earned(self, rate: UserFunction, step: Step) -> Tensor:
        """What a step adds to ∫ rate dt: its own share, and what the last step left `owed`."""
        k, share = step.k, self.stepper.end_share
        if not self.stepper.even:
            own = (k >= self.lead) * rate(step.t, step.position) * ((1 - share) * step.length)
            return own + self.owed(rate, k, step.position)
        time = self.dt * (1 - share * (k == self.lead).double()) if share else self.dt
        time = (k >= self.lead).double() * time if self.lead else time
        earned: Tensor = time * rate(step.t, step.position)
        return earned

    def owed(self, rate: UserFunction, k: Tensor, position: Tensor) -> Tensor | float:
        """The part of ∫ rate dt that is read at the end of step k − 1."""
        if not self.stepper.end_share:
            return 0.0
        t, length = self.stepper.before(k, position)
        owed: Tensor = (k > self.lead) * rate(t, position) * (self.stepper.end_share * length)
        return owed


def _is_many(steps: float) -> bool:
    return steps.is_integer() and steps >= _COARSEST
