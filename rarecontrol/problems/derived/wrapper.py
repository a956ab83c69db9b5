"""A problem that draws another one's paths, and reads more from them."""

from torch import Tensor

from rarecontrol.problems.base import Extra, Outcome, Problem, State
from rarecontrol.problems.schemes.base import Step


class Wrapper(Problem):
    """It is the `whole` problem, on the same grid, in all that a subclass leaves alone."""

    def __init__(self, whole: Problem) -> None:
        sde = whole.sde.with_burn_in(0.0)  # the horizon holds it already
        super().__init__(sde, whole.dt, whole.scheme, whole.horizon, whole.steps)
        self.take_grid(whole)
        self.whole, self.continuous = whole, whole.continuous
        self.stops_early, self.extra_normals = whole.stops_early, whole.extra_normals

    @property
    def time_scale(self) -> float:
        return self.whole.time_scale

    @property
    def path_cost(self) -> float:
        return self.whole.path_cost

    def step(self, k: Tensor, x: Tensor) -> Step:
        return self.whole.step(k, x)

    def position(self, k: Tensor, x: Tensor) -> Tensor:
        return self.whole.position(k, x)

    def start_at(self, x: Tensor) -> State:
        return self.whole.start_at(x)

    def advance(
        self, step: Step, state: State, drive: Tensor, log_weight: Tensor, extra: Extra
    ) -> State:
        return self.whole.advance(step, state, drive, log_weight, extra)

    def alive(self, state: State) -> Tensor:
        return self.whole.alive(state)

    def outcome(self, state: State) -> Outcome:
        return self.whole.outcome(state)

    def log_payoff(self, state: State) -> Tensor:
        return self.whole.log_payoff(state)

    def final_value(self, x: Tensor) -> Tensor:
        return self.whole.final_value(x)
