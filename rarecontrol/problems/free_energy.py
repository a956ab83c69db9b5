"""Exponential expectations over a fixed horizon."""

from collections.abc import Callable

from torch import Tensor

from rarecontrol.problems.base import Problem, State
from rarecontrol.problems.schemes.base import Step
from rarecontrol.problems.sde import SDE
from rarecontrol.support import checks


class FreeEnergy(Problem):
    """A = E exp((∫ℓ dt + f(X_T))/ε), and the free energy Z = ε log A.

    Args:
        terminal: f, a function (..., d) -> (...).
        T: the horizon.
        dt: None for the SDE itself, or the step of a chain, which must divide T.
        running: ℓ, a function (t, x) -> (...). Euler's chain sums it at each step's left end,
            and the others by the trapezoid rule.
        scheme: "euler", "strang", "exponential", "spectral" or "etdrk4". With a dt the default is
            "euler", or one that steps the SDE's `linear` exactly.

    >>> sde = SDE(lambda t, x: x - x**3, sigma=1.0, x0=[-1.0], eps=0.01)
    >>> FreeEnergy(sde, terminal=lambda x: x[..., 0], T=4.0, dt=0.01).steps
    400
    """

    reports_Z = True

    def __init__(
        self,
        sde: SDE,
        terminal: Callable[[Tensor], Tensor],
        T: float,
        dt: float | None = None,
        running: Callable[[Tensor, Tensor], Tensor] | None = None,
        *,
        scheme: str | None = None,
    ) -> None:
        super().__init__(sde, dt, scheme, checks.positive("T", T))
        self.terminal = self.wrap("terminal", terminal, timed=False)
        self.running = None if running is None else self.wrap("running", running, timed=True)

    @property
    def watches_path(self) -> bool:
        return self.running is not None

    def reward(self, step: Step) -> Tensor | None:
        return None if self.running is None else self.earned(self.running, step)

    def log_payoff(self, state: State) -> Tensor:
        return self.final_value(state[0]) / self.sde.eps_tensor

    def final_value(self, x: Tensor) -> Tensor:
        end = self.final_position(x)
        return self.terminal(None, end) + self.unpaid(self.index(self.steps).squeeze(0), end)

    def unpaid(self, k: Tensor, position: Tensor) -> Tensor | float:
        return 0.0 if self.running is None else self.owed(self.running, k, position)
