"""Paths that stop at a boundary, with crossings between steps accounted for."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from rarecontrol.errors import InputError
from rarecontrol.problems.base import Extra, Outcome, Problem, State
from rarecontrol.problems.findings.time_scale import time_to_touch
from rarecontrol.problems.level import FAR, Level, project
from rarecontrol.problems.schemes.base import Step
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.starts.stationary import bars
from rarecontrol.support.entry import entry_point
from rarecontrol.support.memory import memo
from rarecontrol.support.modules import shallow_copy

MAX_STEPS = 1_000_000
# Testing the boundaries multiplies the cost of a step by about this.
_BOUNDARY_COST = 3
_STARTS = 4096
# Rounding must not leave a point of the edge outside its set.
_JUST_PAST = 1 + 1e-6


class StoppedState(NamedTuple):
    x: Tensor
    log_weight: Tensor
    ending: Tensor  # 0 while running, then the number of the boundary that was hit
    length: Tensor  # in steps
    martingale: Tensor
    distances: Tensor  # (paths, boundaries)
    time: Tensor  # since any burn-in, where steps are uneven

    @classmethod
    def of(cls, state: State) -> "StoppedState":
        return cls(*state[: len(cls._fields)])


class StoppedProblem(Problem):
    """An expectation up to the first entry into a set {h ≥ 0}.

    The first of `levels` is the target; a path that enters another scores zero. Between two
    steps a path is a Brownian bridge, which touches a flat boundary at distances a and b
    from its ends with probability exp(−2ab/(ε dt)). Stopping with that probability keeps the
    scheme's order. A control changes the law of the ends only, so weights stay exact.

    No path stops during a burn-in. One that enters a set beyond the start's basin begins again.
    """

    stops_early = sharp_edge = True

    def __init__(
        self,
        sde: SDE,
        levels: dict[str, object],
        dt: float | None,
        scheme: str | None,
        horizon: float | None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        super().__init__(sde, dt, scheme, horizon, max_steps)
        self._set_levels(levels)
        self.extra_normals = len(self.levels)
        self._fit_levels(sde)

    def refit(self) -> None:
        super().refit()
        self._fit_levels(self.sde)

    def _fit_levels(self, sde: SDE) -> None:
        if sde.law is not None:
            self._centre_outside()
        self.barring = self._barring(sde)
        sde = self.sde
        for level in self.levels:
            height = float(level.height(sde.x0).detach())
            if height >= 0 and sde.burn_in and level is not self.levels[0]:
                continue  # paths leave it before they count
            if not height < 0:
                raise InputError(
                    f"x0 already lies in the set of {level.name}: {level.name}(x0) = {height:g}, "
                    "and paths stop where it is ≥ 0. Move x0, or flip the function's sign."
                )
            level.require_slope(sde, self.horizon or self.max_steps * (self.dt or 1e-3))
        self._find_curvature()

    def _barring(self, sde: SDE) -> list[int]:
        return [j for j, level in enumerate(self.levels) if sde.burn_in and bars(sde, level)]

    @entry_point
    def raised(self, height: float) -> Self:
        """With the target {h ≥ height}."""
        twin, (target, *others) = shallow_copy(self), self.levels
        twin.registered_levels = nn.ModuleList([target.raised(height), *others])
        twin.barring = twin._barring(self.sde)
        return twin

    @entry_point
    def _set_levels(self, levels: dict[str, object]) -> None:
        made = (Level(name, function, self.sde) for name, function in levels.items())  # type: ignore[arg-type]
        self.registered_levels = nn.ModuleList(map(self.timed, made))

    @property
    def levels(self) -> list[Level]:
        return list(self.registered_levels)  # type: ignore[arg-type]

    def _centre_outside(self) -> None:
        """Scales and searches begin at x0, so it must be a start from which paths do run."""
        if (self.heights(self.sde.x0) < 0).all():
            return
        starts = self.sde.typical_starts(_STARTS)
        depths = self.heights(starts).amax(-1)
        if (outside := depths < 0).any():
            self.sde = self.sde.with_burn_in(0.0)
            self.sde.register_buffer("x0", starts[outside][depths[outside].median(0).indices])

    def on_grid(self, dt: float | None, scheme: str | None, halvings: int | None = None) -> Self:
        twin = super().on_grid(dt, scheme, halvings)
        twin._find_curvature()
        return twin

    @entry_point
    def _find_curvature(self) -> None:
        """A second-order scheme needs distances of second order, which cost twice as much. A thin
        set needs a look between the steps."""
        sde = self.sde
        self.thin = [self.has_grid and h.is_thin(sde, self.dt) for h in self.levels]
        self.refined = self.has_grid and self.stepper.order > 1
        if self.refined and not sde.noise_reads_state:
            self.refined = any(level.is_curved(sde, self.scales) for level in self.levels)

    @property
    @memo
    def time_scale(self) -> float:
        touch = time_to_touch(self.sde, self.levels[0], self.dt)
        return min(touch + self.sde.burn_in, self.horizon or math.inf)

    @property
    def path_cost(self) -> float:
        steps = min(self.steps, self.time_scale / self.dt)
        return steps * (self.stepper.cost + _BOUNDARY_COST - 1)

    def distances(self, k: Tensor, x: Tensor, mapped: bool = True) -> Tensor:
        """From the states at step k to each set, (..., boundaries), before any jump in time."""
        return self._distances(self.stepper.before(k, x)[0], k, x, mapped)

    def _distances(self, t: Tensor, k: Tensor, x: Tensor, mapped: bool = True) -> Tensor:
        position = self.position(k, x) if mapped else self.stepper.position(self.sde, k, x)
        if position is not x:
            # The drift need not be defined inside a set. Outside, the next step shows a NaN.
            position = torch.where(position.isnan(), x, position)
        distances = torch.stack(
            [
                h.distance(lambda x: self.sde.sigma(t, x), t, position, self.refined)
                for h in self.levels
            ],
            -1,
        )
        if self.sde.sigma_function is None or len(self.levels) == 1:
            return distances
        # Inside one set σ may be undefined, and the distance to the other no longer matters.
        return torch.where(distances.isnan() & (distances <= 0).any(-1, True), FAR, distances)

    def crossing_probability(self, before: Tensor, after: Tensor, length: Tensor | float) -> Tensor:
        """Of a step between these distances. It is 1 where the step ends inside the set."""
        variance = self.sde.eps_tensor * (
            length[..., None] if isinstance(length, Tensor) else length
        )
        exponent = -2 * before.clamp(min=0) * after.clamp(min=0) / variance
        return exponent.clamp(min=-700).exp()

    def start_at(self, x: Tensor) -> State:
        zero = x.new_zeros(len(x))
        distances = self._distances(self.stepper.time(self.index(0), x), self.index(0), x)
        ending = zero.clone() if self.sde.law is None else self._ending(distances <= 0, zero)
        return x, zero, ending, zero.clone(), zero.clone(), distances, zero.clone()

    def _ending(self, entered: Tensor, before: Tensor) -> Tensor:
        for j in reversed(range(len(self.levels))):
            before = torch.where(entered[..., j], j + 1.0, before)
        return before

    def known_importance(self, x: Tensor, guess: Tensor) -> Tensor:
        if not self.is_probability:
            return guess
        inside = self.heights(x) >= 0
        return guess.clamp(max=0).where(~inside.any(-1), -math.inf).where(~inside[..., 0], 0.0)

    def advance(
        self, step: Step, state: State, drive: Tensor, log_weight: Tensor, extra: Extra
    ) -> State:
        old = StoppedState.of(state)
        running = old.ending == 0
        moved, log_weight = super().advance(step, state, drive, log_weight, extra)
        distances = nearest = self.distances(step.k + 1, moved)
        if self.sde.after_step is not None:
            # A wrap can carry a path out of the set that it has just entered.
            nearest = distances.fmin(self.distances(step.k + 1, step.unmapped(drive), False))
        # A set, or the noise that measures the way there, may have jumped since the last step.
        before = self._distances(step.t, step.k, step.x) if self.knots else old.distances
        if any(self.thin):
            nearest = torch.where(self._passed(step, moved, before, nearest), 0.0, nearest)
        uniform = 0.5 * torch.erfc(extra.normals * math.sqrt(0.5))
        crossed = uniform <= self.crossing_probability(before, nearest, step.length)
        counts = running
        if self.lead:
            counts = running & (step.k >= self.lead)
            moved, distances = self._barred(step, crossed, moved, distances)
            begins_inside = (distances <= 0) & (step.k + 1 == self.lead)[..., None]
            crossed = torch.where(counts[..., None], crossed, begins_inside)
        ending = self._ending(running[..., None] & crossed, old.ending)
        # A path that blew up must stop too, or it would run on to the step limit.
        broken = running & distances.isnan().any(-1)
        martingale, time = old.martingale, old.time
        if not self.stepper.even:
            share = 1 - self.stepper.end_share * (ending != 0).to(time)
            time = torch.where(counts, time + share * step.length, time)
        if extra.martingale is not None:
            martingale = torch.where(counts, martingale + extra.martingale, martingale)
        return (
            torch.where(running[..., None], moved, old.x),
            torch.where(broken, math.nan, torch.where(running, log_weight, old.log_weight)),
            torch.where(broken, 1.0, ending),
            old.length + running,
            martingale,
            torch.where(running[..., None], distances, old.distances),
            time,
        )

    def _passed(self, step: Step, moved: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """Whether the chord of a step lies in each set at the place that its ends point to."""
        end, shares = self.position(step.k + 1, moved), (before / (before + after)).unbind(-1)
        t, passed = (step.t + step.end) / 2, []
        for level, thin, share in zip(self.levels, self.thin, shares, strict=True):
            middle = step.position + share[..., None] * (end - step.position)
            passed.append(level.height(middle, t) >= 0 if thin else share > math.inf)
        return torch.stack(passed, -1)

    def _barred(
        self, step: Step, crossed: Tensor, moved: Tensor, distances: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The states and distances, with paths that have left the basin too early back at x0."""
        if not self.barring:
            return moved, distances
        left = torch.stack([crossed[..., j] for j in self.barring]).any(0) & (step.k < self.lead)
        home = self.sde.x0.expand(len(step.k), -1)
        return (
            torch.where(left[..., None], home, moved),
            torch.where(left[..., None], self.distances(step.k + 1, home), distances),
        )

    def alive(self, state: State) -> Tensor:
        return StoppedState.of(state).ending == 0

    def endings(self, state: State) -> tuple[Tensor, Tensor]:
        """A path that began in a set counts as one step long."""
        end = StoppedState.of(state)
        return end.length.maximum(end.ending.sign()).long(), end.ending.long()

    def elapsed(self, state: State) -> Tensor:
        """To second order, a path stops in the middle of its last step."""
        end = StoppedState.of(state)
        return self._ticked(end) if self.stepper.even else end.time

    def _ticked(self, end: StoppedState) -> Tensor:
        """The same on the chain's own clock."""
        steps = end.length - self.lead - self.stepper.end_share * (end.ending != 0)
        return steps.clamp(min=0) * self.dt

    def onto_target(self, x: Tensor, k: Tensor | None = None) -> Tensor:
        """A near point of the target's boundary, in the direction that the noise takes, for paths
        that have stopped after k steps."""
        t = None if k is None else self._stopping_time(k.long(), x)
        sigma = self.sde.sigma(x.new_zeros(()), self.sde.x0)
        return project(lambda x: self.levels[0].height(x, t), x, sigma.gram)

    def _stopping_time(self, k: Tensor, x: Tensor) -> Tensor:
        t, length = self.stepper.before(k, x)
        return t - self.stepper.end_share * length

    def shown_position(self, k: Tensor, x: Tensor, ending: Tensor) -> Tensor:
        """A path that touched the target between two steps is shown there."""
        position = self.position(k, x)
        position = torch.where(position.isnan(), x, position)
        t, target = self._stopping_time(k.long(), x), self.levels[0]
        touch = position.lerp(self.onto_target(position, k), _JUST_PAST)
        height = target.height(position, t)
        touched = (ending == 1) & (height < 0) & (target.height(touch, t).abs() < -height / 2)
        return torch.where(touched[..., None], touch, position)

    def paid_at(self, k: int, x: Tensor) -> Tensor:
        return self.stepper.state(self.sde, self.index(k), self.onto_target(x, self.index(k)))

    def target_value(self, x: Tensor, k: Tensor | None = None) -> Tensor:
        """ε log of the payoff on reaching the target at x."""
        return x.new_zeros(x.shape[:-1])

    def final_value(self, x: Tensor) -> Tensor:
        return self.target_value(x)

    def closing_value(
        self, x: Tensor, k: Tensor, ending: Tensor, guess: Callable[[Tensor], Tensor], lost: Tensor
    ) -> Tensor:
        # The SDE need not be defined where a path has stopped, and a masked NaN is still NaN.
        value = guess(torch.where(ending[:, None] == 0, x, self.sde.x0))
        if self.horizon is not None:
            value = torch.where(k >= self.steps, self.final_value(x), value)
        value = torch.where(ending == 0, value, lost)
        return torch.where(ending == 1, self.target_value(x, k), value)

    def log_payoff(self, state: State) -> Tensor:
        end = StoppedState.of(state)
        value = self.target_value(end.x, end.length) / self.sde.eps_tensor
        return torch.where(end.ending == 1, value, -math.inf)

    def outcome(self, state: State) -> Outcome:
        end = StoppedState.of(state)
        log_size, sign = end.log_weight + self.log_payoff(end), None
        if end.martingale.any():
            value = log_size.exp() - end.martingale
            log_size, sign = value.abs().log(), value.sign()
        cut_off = end.ending == 0 if self.horizon is None else None
        # A path's cost goes by its steps, which near a well say little of its time.
        length = self.elapsed(end) if self.near_wells is None else self._ticked(end)
        return Outcome(log_size, sign, length, cut_off)
