"""What every quantity has in common: a way to score the paths of a chain."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from rarecontrol.problems.chain import Chain
from rarecontrol.problems.findings.fingerprint import fingerprint
from rarecontrol.problems.functions import UserFunction
from rarecontrol.problems.level import Level
from rarecontrol.problems.model.recording import digest
from rarecontrol.problems.schemes.base import Step
from rarecontrol.problems.sde import SDE
from rarecontrol.support.entry import entry_point
from rarecontrol.support.logs import exp_or_inf
from rarecontrol.support.memory import Memory, Remembered, call_memory, memo
from rarecontrol.support.modules import shallow_copy

# Per path: the chain's state (paths, d), the log-weight so far, then whatever the problem and the
# control track.
State = tuple[Tensor, ...]


class Outcome(NamedTuple):
    """Each path's contribution, sign · exp(log_size), and how the path ended."""

    log_size: Tensor
    sign: Tensor | None = None
    length: Tensor | None = None
    cut_off: Tensor | None = None
    log_side_sums: tuple[Tensor, ...] = ()  # more contributions, which are summed on the side

    @property
    def side_sums(self) -> list["Outcome"]:
        return [Outcome(log_size, cut_off=self.cut_off) for log_size in self.log_side_sums]


class Problem(Chain, ABC):
    """An expectation over the paths of an SDE: when a path stops, what it earns, what it pays."""

    stops_early = False
    extra_normals = 0
    is_probability = False
    splits = False  # whether splitting learns a score for it
    signed = False  # whether A may be negative
    sharp_edge = False  # whether a path's outcome jumps where it meets a set
    reports_Z = False  # whether Z = ε log A says more than A
    is_rate = False  # whether its paths have no end, and log A is what a unit of time adds
    # What a unit of time adds to the outcome itself, where rewards add to its logarithm.
    time_rate = 0.0
    # The mean outcome of a kind of path that is known to exist, however seldom it is drawn.
    outlier = 0.0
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
        super().__init__(sde, dt, scheme, horizon, max_steps)
        self._memory, self._fitted = Memory(), self.sde.revision

    @property
    def time_scale(self) -> float:
        """About how long the paths that matter last."""
        assert self.horizon is not None
        return self.horizon

    @property
    @memo
    def scales(self) -> Tensor:
        """The natural unit of each coordinate, (d,)."""
        return self.sde.scales(self.time_scale)

    @property
    def path_cost(self) -> float:
        """Of a usual path, in Euler steps."""
        return self.steps * self.stepper.cost

    @property
    def about_the_step_limit(self) -> str:
        """For a result whose paths were cut off: the limit that was met, and the remedy."""
        if self.steps < self.max_steps:
            return f"a trial's own limit of {self.steps:,} steps. Raise seconds, or use a larger dt"
        return f"the limit of {self.steps:,} steps. Raise max_steps, or shorten paths by a control"

    @property
    def watches_path(self) -> bool:
        """Whether anything is read before the horizon."""
        return self.stops_early

    def memoryless(self) -> Self:
        """The nearest problem in which a path's prospects depend on its time and position alone."""
        return self

    def unconstrained(self) -> Self | None:
        """For a payoff that varies beyond its `constraint`, the problem as a plain reward."""
        return None

    def in_units_of(self, log_unit: float) -> Self:
        """With a payoff that has units divided by this one."""
        return self

    @entry_point
    def with_outlier(self, outlier: float) -> Self:
        twin = shallow_copy(self)
        twin.outlier = outlier
        return twin

    def outlier_share(self, paths: float, log_value: float) -> float:
        """What one `outlier` more among so many paths would add to their mean, as a share of it."""
        return self.outlier / paths * exp_or_inf(-log_value) if self.outlier else 0.0

    def shown_position(self, k: Tensor, x: Tensor, ending: Tensor) -> Tensor:
        """As `position`, for paths that have come to this `ending` by step k."""
        return self.position(k, x)

    def start(self, paths: int) -> State:
        """At x0. A control draws a random start."""
        return self.start_at(self.sde.x0.repeat(paths, 1))

    def start_at(self, x: Tensor) -> State:
        return x, x.new_zeros(len(x))

    def known_importance(self, x: Tensor, guess: Tensor) -> Tensor:
        """A guess at the log of what paths from the starts x are paid, held to what is sure."""
        return guess.clamp(max=0) if self.is_probability else guess

    def reward(self, step: Step) -> Tensor | None:
        """ε times what a step adds to the log-outcome, or None where steps add nothing."""
        return None

    def kick_reward(self, step: Step, drive: Tensor) -> Tensor | None:
        """What it adds beyond that, where this depends on the drive."""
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

    @entry_point
    def refresh(self) -> None:
        """Follow what the user has changed since their last call to us, or else refuse it."""
        self.sde.refresh()
        for part in self.functions():
            part.refresh(self.sde.x0, self.sde.unit)
        if (revision := self._revision()) != self._fitted:
            self.refit()
            self._fitted = revision

    def _revision(self) -> tuple[object, ...]:
        """Empty of the quantity's own functions for as long as those are as they were built."""
        own = [part for part in self.functions() if part not in self.sde.functions()]
        return *self.sde.revision, *(part.model.revision for part in own if part.model.revision)

    def recall(self, label: Hashable, at_eps: bool, find: Callable[[], Remembered]) -> Remembered:
        """For `memo`."""
        return self._memory.recall(self.identity((label, at_eps and self.eps)), find)

    def identity(self, label: object) -> tuple[object, ...]:
        """A key that changes with the label, the grid, the device or the functions."""
        sde, grid = self.sde, (self.scheme, self.dt, self.steps, self.near_wells)
        # What was found through a cache that has since been dropped is void.
        dropped = frozenset(found for part in self.functions() for found in part.model.findings)
        key = label, *grid, self.device, self.digest(), dropped
        # A start's law, and Stratonovich's part of the drift, make the best path depend on ε.
        return (*key, sde.eps, sde.start_widening) if sde.law or sde.is_stratonovich else key

    def digest(self, rounded: bool = False) -> str:
        """Of all but ε and the grid. `rounded`, it is the same on another machine."""
        names = [part.digest(self.sde.x0, self.horizon, rounded) for part in self.functions()]
        values = call_memory().recall((self, "fingerprint"), self.fingerprint)
        return digest([type(self).__name__, *names], [values], rounded)


class Extra(NamedTuple):
    """What only stopped problems use of a step: spare normals, and a martingale's increment."""

    normals: Tensor
    martingale: Tensor | None
