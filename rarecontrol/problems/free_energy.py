"""Exponential expectations over a fixed horizon."""

from collections.abc import Callable

from torch import Tensor

from rarecontrol.problems.base import Outcome, Problem, State, Step
from rarecontrol.problems.functions import UserFunction
from rarecontrol.problems.sde import SDE
from rarecontrol.support import checks


class FreeEnergy(Problem):
    """A = E exp((∫ℓ dt + f(X_T))/ε), and the free energy Z = ε log A.

    Args:
        terminal: f, a function (..., d) -> (...).
        T: the horizon. The time step `dt` must divide it.
        running: ℓ, a function (t, x) -> (...), summed at the left end of each step.

    >>> sde = SDE(lambda t, x: x - x**3, sigma=1.0, x0=[-1.0], eps=0.01)
    >>> FreeEnergy(sde, terminal=lambda x: x[..., 0], T=4.0, dt=0.01).steps
    400
    """

    def __init__(
        self,
        sde: SDE,
        terminal: Callable[[Tensor], Tensor],
        T: float,
        dt: float,
        running: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(sde, dt, checks.positive("T", T))
        self.terminal = UserFunction("terminal", terminal, sde.x0, (), timed=False)
        self.running = (
            None if running is None else UserFunction("running", running, sde.x0, (), timed=True)
        )

    def reward(self, step: Step) -> Tensor | None:
        return None if self.running is None else self.dt * self.running(step.t, step.x)

    def outcome(self, state: State) -> Outcome:
        x, log_weight = state
        return Outcome(log_weight + self.final_value(x) / self.sde.eps_tensor)

    def final_value(self, x: Tensor) -> Tensor:
        return self.terminal(None, x)
