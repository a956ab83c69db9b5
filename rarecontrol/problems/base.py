"""What every quantity has in common: an Euler chain, and a way to score its paths."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from rarecontrol.errors import InputError
from rarecontrol.problems.functions import UserFunction, probe_points
from rarecontrol.problems.sde import SDE, Sigma
from rarecontrol.support import checks
from rarecontrol.support.modules import shallow_copy

Remembered = TypeVar("Remembered")

# Per path: the position (paths, d), the log-weight so far, then whatever the problem tracks.
State = tuple[Tensor, ...]


@dataclass(frozen=True)
class Step:
    """Step k of the chain, X' = y + dt σ v, from the states x.

    y = x + dt b(t, x) is where the drift alone leads. The drive v has the law
    N(0, (ε/dt) I) without a control. k and t broadcast against the batch of x.
    """

    k: Tensor
    t: Tensor
    x: Tensor
    y: Tensor
    sigma: Sigma
    eps: Tensor
    dt: float

    def after(self, drive: Tensor) -> Tensor:
        return torch.add(self.y, self.sigma.apply(drive), alpha=self.dt)


class Outcome(NamedTuple):
    """Each path's contribution, sign · exp(log_size), and how the path ended."""

    log_size: Tensor
    sign: Tensor | None = None
    length: Tensor | None = None
    cut_off: Tensor | None = None


class Problem(nn.Module, ABC):
    """An expectation over the Euler chain of an SDE.

    `steps` is the horizon in steps or, where `horizon` is None, the limit on a path's length.
    """

    stops_early = False
    extra_normals = 0
    # The largest slope, in units of the noise, of a sharp payoff that `final_value` smooths.
    steepest = math.inf

    def __init__(self, sde: SDE, dt: float, horizon: float | None, max_steps: int = 1) -> None:
        super().__init__()
        if not isinstance(sde, SDE):
            raise InputError(f"sde must be an rc.SDE; received {type(sde).__name__}.")
        self.sde = sde
        self.dt = checks.positive("dt", dt)
        self.horizon = None if horizon is None else checks.positive("T", horizon)
        if self.horizon is None:
            self.steps = checks.count("max_steps", max_steps)
        else:
            self.steps = _whole_steps(self.horizon, self.dt)
        self._memory: dict[Any, Any] = {}

    @property
    def eps(self) -> float:
        return self.sde.eps

    @property
    def device(self) -> torch.device:
        return self.sde.x0.device

    def with_eps(self, eps: float) -> Self:
        """The same problem at another noise strength. Instantons are not searched again."""
        twin = shallow_copy(self)
        twin.sde = self.sde.with_eps(eps)
        return twin

    def with_dt(self, dt: float) -> Self:
        """The same problem on another time grid."""
        twin = shallow_copy(self)
        twin.dt = checks.positive("dt", dt)
        if self.horizon is None:
            twin.steps = max(1, round(self.steps * self.dt / twin.dt))
        else:
            twin.steps = _whole_steps(self.horizon, twin.dt)
        return twin

    def with_horizon(self, steps: int) -> Self:
        """The same problem, ended or cut off after this many steps."""
        twin = shallow_copy(self)
        twin.steps = steps
        twin.horizon = None if self.horizon is None else steps * self.dt
        return twin

    def index(self, k: int) -> Tensor:
        """A step number in the form that `step` takes."""
        return torch.full((1,), k, dtype=torch.long, device=self.device)

    def indices(self, stop: int | None = None) -> Tensor:
        """All step numbers, as a column that broadcasts against states (steps, paths, d)."""
        steps = self.steps if stop is None else stop
        if steps > 100_000:
            size = 1000 * steps * self.sde.dimension
            checks.fits_in_memory(f"Work on all {steps:,} steps at once", size, "Use a larger dt.")
        return torch.arange(steps, device=self.device)[:, None]

    def step(self, k: Tensor, x: Tensor) -> Step:
        t = k.to(x.dtype) * self.dt
        y = torch.add(x, self.sde.drift(t, x), alpha=self.dt)
        return Step(k, t, x, y, self.sde.sigma(t, x), self.sde.eps_tensor, self.dt)

    def start(self, paths: int) -> State:
        x0 = self.sde.x0
        return x0.repeat(paths, 1), x0.new_zeros(paths)

    def reward(self, step: Step) -> Tensor | None:
        """ε times what a step adds to the log-outcome, or None where steps add nothing."""
        return None

    def advance(
        self, step: Step, state: State, moved: Tensor, log_weight: Tensor, extra: "Extra"
    ) -> State:
        """The state after a step that leads to `moved` with the new `log_weight`."""
        return moved, log_weight

    @abstractmethod
    def outcome(self, state: State) -> Outcome:
        """Score finished paths."""

    @abstractmethod
    def final_value(self, x: Tensor) -> Tensor:
        """ε log of the payoff at the horizon, smoothed to be finite. Never used to estimate."""

    def fingerprint(self) -> Tensor:
        """The problem's functions at fixed points, to tell whether two problems are the same."""
        x0 = self.sde.x0
        points = torch.cat([probe_points(x0, 8, spread) for spread in (0.02, 0.4, 1.5, 4, 15)])
        times = torch.linspace(0, self.horizon or 1.0, len(points)).to(x0)
        parts = [x0]
        if self.sde.sigma_function is None:
            parts.append(self.sde.sigma(times, points).transposed(points))
        parts += [part(times, points) for part in self.modules() if isinstance(part, UserFunction)]
        return torch.cat([part.detach().flatten() for part in parts]).nan_to_num(0, 1e300, -1e300)

    def remember(self, name: str, compute: Callable[[], Remembered]) -> Remembered:
        """Cache what does not depend on ε, for as long as the user's functions stay the same."""
        key = self.identity(name)
        if key not in self._memory:
            self._memory[key] = compute()
        result: Remembered = self._memory[key]
        return result

    def remembers(self, name: str) -> bool:
        return self.identity(name) in self._memory

    def identity(self, label: object) -> tuple[object, ...]:
        """A key that changes with the label, the grid, the device or the functions."""
        return label, self.dt, self.steps, self.device, self.fingerprint().cpu().numpy().tobytes()


class Extra(NamedTuple):
    """What only stopped problems use of a step: spare normals, and a martingale's increment."""

    normals: Tensor
    martingale: Tensor | None


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            "problem must be a quantity such as rc.FreeEnergy(sde, ...); "
            f"received {type(problem).__name__}."
        )


def _whole_steps(horizon: float, dt: float) -> int:
    steps = round(horizon / dt)
    if steps < 1 or abs(steps * dt - horizon) > 1e-9 * horizon:
        raise InputError(
            f"dt = {dt:g} does not divide T = {horizon:g}. Choose dt = T/n for a whole n, "
            f"such as dt = {horizon / max(steps, 1):.12g}."
        )
    return steps
