"""A finer chain, driven through the steps of a coarser one."""

import math

import torch
from torch import Tensor, nn

from rarecontrol.problems.base import Extra, Outcome, Problem, State
from rarecontrol.problems.schemes import SCHEMES
from rarecontrol.problems.schemes.base import Scheme, Step
from rarecontrol.support.maps import Diagonal


class Subdivided(Problem):
    """The value of the chain at dt/2^halvings, under any control of the chain at dt.

    The control draws a whole step's drive. Spare normals fill in the Brownian bridge, untilted,
    so the weight stays exact. The first normals mean the same at every depth, which couples the
    chains.
    """

    def __init__(
        self, coarse: Problem, halvings: int, stepper: Scheme | None = None, feedback: bool = True
    ) -> None:
        """`stepper` replaces the fine chain's own. Only a control with `feedback` reads where the
        coarse step leads, which costs as much as three fine ones."""
        sde = coarse.sde.with_burn_in(0.0)  # the horizon holds it already
        super().__init__(sde, coarse.dt, coarse.scheme, coarse.horizon, coarse.steps)
        self.take_grid(coarse)
        self.parts, self.stops_early, self.feedback = 2**halvings, coarse.stops_early, feedback
        self.fine = coarse.with_dt(coarse.dt / self.parts)
        # Rounded on each grid by itself, a burn-in would end at different times.
        self.fine.lead = coarse.lead * self.parts
        if stepper is not None:
            self.fine.stepper = stepper
        kind = SCHEMES[str(coarse.scheme)]
        self.halvers = nn.ModuleList(kind(self.sde, self.dt / 2**j) for j in range(halvings))
        self.width = coarse.drives + coarse.extra_normals
        self.extra_normals = self.parts * self.width - coarse.drives

    @property
    def path_cost(self) -> float:
        return self.fine.path_cost / self.parts

    def step(self, k: Tensor, x: Tensor) -> Step:
        if not self.feedback:
            t = self.stepper.time(k, x)
            return Step(k, t, x, x, x, Diagonal(x.new_zeros(1)), self.sde.eps_tensor, self.dt)
        position = self.fine.position(self.parts * k, x)
        return super().step(k, self.stepper.state(self.sde, k, position))

    def advance(
        self, step: Step, state: State, drive: Tensor, log_weight: Tensor, extra: Extra
    ) -> State:
        size = (step.eps / step.dt).sqrt()
        first, *spares = torch.cat([drive / size, extra.normals], -1).split(self.width, -1)
        m = self.drives
        normals = [(first[..., :m], first[..., m:])]
        for stepper in self.halvers:
            assert isinstance(stepper, Scheme)
            halves = []
            for (normal, rest), spare in zip(normals, spares, strict=False):
                early, late = stepper.halve(normal, spare[..., :m])
                halves += [(early, rest), (late, spare[..., m:])]
            normals, spares = halves, spares[len(normals) :]
        size, martingale = size * math.sqrt(self.parts), extra.martingale
        for j, (normal, rest) in enumerate(normals):
            part = self.fine.step(self.parts * step.k + j, state[0])
            state = self.fine.advance(
                part, state, size * normal, log_weight, Extra(rest, martingale)
            )
            log_weight, martingale = state[1], None
        return state

    def start(self, paths: int) -> State:
        return self.fine.start(paths)

    def start_at(self, x: Tensor) -> State:
        return self.fine.start_at(x)

    def alive(self, state: State) -> Tensor:
        return self.fine.alive(state)

    def outcome(self, state: State) -> Outcome:
        return self.fine.outcome(state)

    def log_payoff(self, state: State) -> Tensor:
        return self.fine.log_payoff(state)

    def final_value(self, x: Tensor) -> Tensor:
        return self.fine.final_value(x)
