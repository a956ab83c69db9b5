"""Paths that stop at a boundary, with crossings between steps accounted for."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rarecontrol.errors import InputError
from rarecontrol.problems.base import Extra, Outcome, Problem, State, Step
from rarecontrol.problems.level import Level
from rarecontrol.problems.sde import SDE

MAX_STEPS = 1_000_000


class StoppedState(NamedTuple):
    x: Tensor
    log_weight: Tensor
    ending: Tensor  # 0 while running, then the number of the boundary that was hit
    length: Tensor  # in steps
    martingale: Tensor
    distances: Tensor  # (paths, boundaries)


class StoppedProblem(Problem):
    """An expectation up to the first entry into a set {h ≥ 0}.

    The first of `levels` is the target; a path that enters another scores zero. Between two
    steps a path is a Brownian bridge, which touches a flat boundary at distances a and b
    from its ends with probability exp(−2ab/(ε dt)). Stopping with that probability leaves an
    error of order dt. A control changes the law of the ends only, so weights stay exact.
    """

    stops_early = True

    def __init__(
        self,
        sde: SDE,
        levels: dict[str, object],
        dt: float,
        horizon: float | None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        super().__init__(sde, dt, horizon, max_steps)
        self.levels = [Level(name, function, sde) for name, function in levels.items()]  # type: ignore[arg-type]
        self.registered_levels = nn.ModuleList(self.levels)
        self.extra_normals = len(self.levels)
        for level in self.levels:
            height = float(level.height(sde.x0).detach())
            if not height < 0:
                raise InputError(
                    f"x0 already lies in the set of {level.name}: {level.name}(x0) = {height:g}, "
                    "and paths stop where it is ≥ 0. Move x0, or flip the function's sign."
                )

    def distances(self, t: Tensor, x: Tensor) -> Tensor:
        sigma = self.sde.sigma(t, x)
        distances = torch.stack([level.distance(sigma, x) for level in self.levels], -1)
        if self.sde.sigma_function is None or len(self.levels) == 1:
            return distances
        # Inside one set σ may be undefined, and the distance to the other no longer matters.
        return torch.where(distances.isnan() & (distances <= 0).any(-1, True), 1e30, distances)

    def crossing_probability(self, before: Tensor, after: Tensor) -> Tensor:
        """Of a step between these distances. It is 1 where the step ends inside the set."""
        exponent = -2 * before.clamp(min=0) * after.clamp(min=0) / (self.sde.eps_tensor * self.dt)
        return exponent.clamp(min=-700).exp()

    def start(self, paths: int) -> State:
        x, zero = super().start(paths)
        distances = self.distances(zero.new_zeros(()), x)
        return x, zero, zero.clone(), zero.clone(), zero.clone(), distances

    def advance(
        self, step: Step, state: State, moved: Tensor, log_weight: Tensor, extra: Extra
    ) -> State:
        old = StoppedState(*state)
        running = old.ending == 0
        distances = self.distances(step.t + self.dt, moved)
        uniform = 0.5 * torch.erfc(extra.normals * math.sqrt(0.5))
        crossed = uniform <= self.crossing_probability(old.distances, distances)
        ending = old.ending
        for j in reversed(range(len(self.levels))):
            ending = torch.where(running & crossed[..., j], j + 1.0, ending)
        # A path that blew up must stop too, or it would run on to the step limit.
        broken = running & distances.isnan().any(-1)
        martingale = old.martingale
        if extra.martingale is not None:
            martingale = torch.where(running, martingale + extra.martingale, martingale)
        return (
            torch.where(running[..., None], moved, old.x),
            torch.where(broken, math.nan, torch.where(running, log_weight, old.log_weight)),
            torch.where(broken, 1.0, ending),
            old.length + running,
            martingale,
            torch.where(running[..., None], distances, old.distances),
        )

    def target_value(self, x: Tensor) -> Tensor:
        """ε log of the payoff on reaching the target at x."""
        return x.new_zeros(x.shape[:-1])

    def final_value(self, x: Tensor) -> Tensor:
        return self.target_value(x)

    def log_payoff(self, state: StoppedState) -> Tensor:
        value = self.target_value(state.x) / self.sde.eps_tensor
        return torch.where(state.ending == 1, value, -math.inf)

    def outcome(self, state: State) -> Outcome:
        end = StoppedState(*state)
        log_size, sign = end.log_weight + self.log_payoff(end), None
        if end.martingale.any():
            value = log_size.exp() - end.martingale
            log_size, sign = value.abs().log(), value.sign()
        cut_off = end.ending == 0 if self.horizon is None else None
        return Outcome(log_size, sign, end.length * self.dt, cut_off)
