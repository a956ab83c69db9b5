"""What every quantity has in common: a chain on a time grid, and a way to score its paths."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from rarecontrol.errors import InputError
from rarecontrol.problems.fingerprint import fingerprint
from rarecontrol.problems.functions import UserFunction
from rarecontrol.problems.level import Level
from rarecontrol.problems.schemes import SCHEMES
from rarecontrol.problems.schemes.base import Scheme, Step
from rarecontrol.problems.schemes.walls import mapped_position, mapped_step
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.sigma import Sigma
from rarecontrol.problems.trace import digest
from rarecontrol.support import checks
from rarecontrol.support.calculus import entry_point
from rarecontrol.support.capacity import fits_in_memory
from rarecontrol.support.memory import Memory, Remembered, call_memory
from rarecontrol.support.modules import shallow_copy

# Per path: the chain's state (paths, d), the log-weight so far, then whatever the problem and the
# control track.
State = tuple[Tensor, ...]
Function = TypeVar("Function", bound=UserFunction)

# Without a dt, data over time may end this share of the horizon before it.
_LAST_SHARE = 0.02


class Outcome(NamedTuple):
    """Each path's contribution, sign · exp(log_size), and how the path ended."""

    log_size: Tensor
    sign: Tensor | None = None
    length: Tensor | None = None
    cut_off: Tensor | None = None
    log_tallies: tuple[Tensor, ...] = ()  # more contributions, which are summed on the side

    @property
    def tallies(self) -> list["Outcome"]:
        return [Outcome(log_size, cut_off=self.cut_off) for log_size in self.log_tallies]


class Problem(nn.Module, ABC):
    """An expectation over the paths of an SDE: when a path stops, what it earns, what it pays.

    `steps` is the horizon in steps or, where `horizon` is None, the limit on a path's length.
    Made without a dt, a problem is `continuous`: it stands for the SDE itself. Its `dt`, `steps`
    and `stepper` are then None, and the entry points work on a twin that has a grid.

    The chain's time and its horizon include the SDE's burn-in, whose `lead` steps earn nothing.
    """

    dt: float
    steps: int
    stepper: Scheme
    lead = 0

    stops_early = False
    extra_normals = 0
    is_probability = False
    splits = False  # whether splitting learns a score for it
    signed = False  # whether A may be negative
    sharp_edge = False  # whether a path's outcome jumps where it meets a set
    reports_Z = False  # whether Z = ε log A says more than A
    # What a unit of time adds to the outcome itself, where rewards add to its logarithm.
    time_rate = 0.0
    # The largest slope, in units of the noise, of a sharp payoff that `final_value` smooths.
    steepest = math.inf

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
        self.T = self.horizon = None if horizon is None else checks.positive("T", horizon)
        self.last_step = None if dt is None else checks.time_step(dt)
        self.sde = sde
        self.fit_burn_in(sde.burn_in)
        self.sde = self.sde.with_functions(self.timed)
        self.max_steps = checks.count("max_steps", max_steps)
        self.continuous = dt is None
        if self.T and dt is not None:
            dt = checks.whole_steps(self.T, checks.time_step(dt))[1]
        self._lay_grid(dt, scheme)
        self._memory = Memory()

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

    @entry_point
    def _lay_grid(self, dt: float | None, scheme: str | None) -> None:
        self.scheme = None if scheme is None else checks.choice("scheme", scheme, SCHEMES)
        if not self.sde.has_limit and (dt is None or self.scheme not in (None, "euler")):
            raise InputError(
                "after_step moves a state again each time that it is applied, so the SDE has no "
                "limit as dt → 0. Give a dt for Euler's chain, or put the map into the drift."
            )
        if dt is None:
            self.dt = self.steps = self.stepper = None  # type: ignore[assignment]
            return
        self.steps, self.dt = self.max_steps, checks.time_step(dt)
        if self.horizon is not None:
            self.steps, self.dt = checks.whole_steps(self.horizon, self.dt)
        self.scheme, self.lead = self.scheme or "euler", round(self.sde.burn_in / self.dt)
        self.stepper = SCHEMES[self.scheme](self.sde, self.dt)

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

    @property
    def time_scale(self) -> float:
        """About how long the paths that matter last."""
        assert self.horizon is not None
        return self.horizon

    @property
    def scales(self) -> Tensor:
        """The natural unit of each coordinate, (d,)."""
        return self.remember(f"scales at {self.eps}", lambda: self.sde.scales(self.time_scale))

    @property
    def path_cost(self) -> float:
        """Of a usual path, in Euler steps."""
        return self.steps * self.stepper.cost

    def with_eps(self, eps: float) -> Self:
        """The same problem at another noise strength. It shares what does not depend on ε."""
        return self._with_sde(self.sde.with_eps(eps))

    def heated(self, eps: float) -> Self:
        """As `with_eps`, but a random start widens with the noise."""
        return self._with_sde(self.sde.heated(eps))

    def _with_sde(self, sde: SDE) -> Self:
        twin = shallow_copy(self)
        twin.sde = sde
        return twin

    @property
    def watches_path(self) -> bool:
        """Whether anything is read before the horizon."""
        return self.stops_early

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
        return self.with_dt(self.horizon / math.ceil(self.steps / ratio))

    def on_grid(self, dt: float | None, scheme: str | None) -> Self:
        """As `with_dt`, but a problem that stands for the SDE goes on doing so."""
        twin = shallow_copy(self)
        if self.has_grid and dt is not None:
            twin.max_steps = max(1, round(self.steps * self.dt / checks.time_step(dt)))
        twin._lay_grid(dt, scheme)
        return twin

    def with_horizon(self, steps: int) -> Self:
        """The same problem, ended or cut off after this many steps."""
        twin = shallow_copy(self)
        twin.steps = steps
        twin.horizon = None if self.horizon is None else steps * self.dt
        return twin

    def with_step_limit(self, steps: int) -> Self:
        """Paths that no horizon ends are cut off after this many steps."""
        return self.with_horizon(steps) if self.horizon is None else self

    def memoryless(self) -> Self:
        """The nearest problem in which a path's prospects depend on its time and position alone."""
        return self

    def unconstrained(self) -> Self | None:
        """For a payoff that varies beyond its `constraint`, the problem as a plain reward."""
        return None

    def in_units_of(self, log_unit: float) -> Self:
        """With a payoff that has units divided by this one."""
        return self

    def index(self, k: int | Tensor) -> Tensor:
        """A step number in the form that `step` takes."""
        if isinstance(k, Tensor):
            return k
        return torch.full((1,), k, dtype=torch.long, device=self.device)

    def indices(self, stop: int | None = None) -> Tensor:
        """All step numbers, as a column that broadcasts against states (steps, paths, d)."""
        steps = self.steps if stop is None else stop
        if steps > 100_000:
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

    def shown_position(self, k: Tensor, x: Tensor, ending: Tensor) -> Tensor:
        """As `position`, for paths that have come to this `ending` by step k."""
        return self.position(k, x)

    def final_sigma(self, x: Tensor) -> Sigma:
        """How a drive moves these states at the horizon."""
        return self.stepper.sigma(self.sde, x.new_tensor(self.horizon), x)

    def positions(self, states: Tensor) -> Tensor:
        """Along one whole path of states, (steps + 1, d)."""
        return self.position(self.indices(len(states))[:, 0], states)

    def start(self, paths: int) -> State:
        """At x0. A control draws a random start."""
        return self.start_at(self.sde.x0.repeat(paths, 1))

    def start_at(self, x: Tensor) -> State:
        return x, x.new_zeros(len(x))

    def known_promise(self, x: Tensor, guess: Tensor) -> Tensor:
        """A guess at the log of what paths from the starts x are paid, held to what is sure."""
        return guess.clamp(max=0) if self.is_probability else guess

    def duration(self, k: Tensor) -> Tensor | float:
        """The time for which step k earns a running reward."""
        time = self.stepper.duration(k - self.lead) if self.lead else self.stepper.duration(k)
        return (k >= self.lead).double() * time if self.lead else time

    def reward(self, step: Step) -> Tensor | None:
        """ε times what a step adds to the log-outcome, or None where steps add nothing."""
        return None

    def unpaid(self, k: Tensor, position: Tensor) -> Tensor | float:
        """What paths have earned by the time of step k, and the steps so far have not added."""
        return 0.0

    def advance(
        self, step: Step, state: State, drive: Tensor, log_weight: Tensor, extra: "Extra"
    ) -> State:
        """The state after a step under this drive. `log_weight` already holds the drive's ratio."""
        reward = self.reward(step)
        return step.after(drive), log_weight if reward is None else log_weight + reward / step.eps

    def alive(self, state: State) -> Tensor:
        """Which paths have not stopped."""
        return torch.ones_like(state[1], dtype=torch.bool)

    def endings(self, state: State) -> tuple[Tensor, Tensor]:
        """Each finished path's length in steps, and 0, or the number of the set that stopped it."""
        ending = torch.zeros_like(state[1], dtype=torch.long)
        return ending + self.steps, ending

    def outcome(self, state: State) -> Outcome:
        """Score finished paths."""
        return Outcome(state[1] + self.log_payoff(state))

    @abstractmethod
    def log_payoff(self, state: State) -> Tensor:
        """What finished paths are paid, beyond what their steps have earned."""

    @abstractmethod
    def final_value(self, x: Tensor) -> Tensor:
        """ε log of the payoff at the horizon, smoothed to be finite. Never used to estimate."""

    @property
    def constraint(self) -> Callable[[Tensor], Tensor] | None:
        """A function of the last state, if the payoff is 0 where that is negative."""
        return None

    def heights(self, position: Tensor, t: Tensor | None = None) -> Tensor:
        """The level of each of the problem's sets, the target's first. Shape (..., sets)."""
        levels = [part.height(position, t) for part in self.modules() if isinstance(part, Level)]
        return torch.stack(levels, -1) if levels else position[..., :0]

    def closing_value(
        self, x: Tensor, k: Tensor, ending: Tensor, guess: Callable[[Tensor], Tensor], lost: Tensor
    ) -> Tensor:
        """What training credits to paths that it leaves at step k and state x, as ε log.

        `guess(x)` values those still running, and `lost` stands in for the log of a payoff of 0.
        """
        return self.final_value(x)

    def paid_at(self, k: int, x: Tensor) -> Tensor:
        """The states at which paths that finish at x, in step k, meet the end condition."""
        return x

    def certainty_equivalent(self, log_value: float) -> float | None:
        return None

    def fingerprint(self) -> Tensor:
        """The problem's functions at fixed points. Stored files hold it, so it never changes."""
        return fingerprint(self.sde, self.horizon, self.functions())

    def functions(self) -> list[UserFunction]:
        return [part for part in self.modules() if isinstance(part, UserFunction)]

    def remember(self, name: str, compute: Callable[[], Remembered]) -> Remembered:
        """Cache what does not depend on ε, for as long as the user's functions stay the same."""
        return self._memory.recall(self.identity(name), compute)

    def remembers(self, name: str) -> bool:
        return self.identity(name) in self._memory

    def identity(self, label: object) -> tuple[object, ...]:
        """A key that changes with the label, the grid, the device or the functions."""
        sde, key = self.sde, (label, self.scheme, self.dt, self.steps, self.device, self.digest())
        # A start's law, and Stratonovich's part of the drift, make the best path depend on ε.
        return (*key, sde.eps, sde.start_heat) if sde.law or sde.is_stratonovich else key

    def digest(self, rounded: bool = False) -> str:
        """Of all but ε and the grid. `rounded`, it is the same on another machine."""
        names = [part.digest(self.sde.x0, self.horizon, rounded) for part in self.functions()]
        values = call_memory().recall((self, "fingerprint"), self.fingerprint)
        return digest([type(self).__name__, *names], [values], rounded)


class Extra(NamedTuple):
    """What only stopped problems use of a step: spare normals, and a martingale's increment."""

    normals: Tensor
    martingale: Tensor | None
