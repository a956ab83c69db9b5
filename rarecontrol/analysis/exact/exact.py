"""The entry points for exact figures."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from rarecontrol.analysis.exact.closed_form import closed_form, has_closed_form
from rarecontrol.analysis.exact.kernel import Moment, TooHardError
from rarecontrol.analysis.exact.refine import (
    Estimate,
    converged_moment,
    grid,
    landmarks,
    require_affordable,
    settled,
)
from rarecontrol.controls.base import Control
from rarecontrol.controls.custom import as_control
from rarecontrol.controls.expansions import g2
from rarecontrol.controls.plain import Plain
from rarecontrol.errors import RareControlWarning
from rarecontrol.problems.base import Problem, check_problem
from rarecontrol.problems.tail import TailProbability
from rarecontrol.support import checks
from rarecontrol.support.calculus import entry_point


class Exact:
    """Figures of the Euler chain, computed without sampling.

    Without a control, the second moment is computed only when it is first asked for.

    Attributes:
        log_value, value, Z: the quantity.
        log_rho, rel_error, R: the control's true variance. Infinite where there is none.
        converged: whether a wider and finer grid confirmed both. If not, `notes` says how.
    """

    def __init__(self, control: Control, seconds: float) -> None:
        self._control, self._seconds = control, seconds
        self._notes: list[str] = []
        problem = control.problem
        self.eps = problem.eps
        # A sharp edge or a second dimension limits what a grid of reasonable size resolves.
        rough = (
            problem.sde.dimension > 1 or problem.stops_early or isinstance(problem, TailProbability)
        )
        self._accuracy = max(1e-3, 3e-5 / self.eps) if rough else max(1e-5, 1e-7 / self.eps)
        self.log_value = self._moment(Moment(Plain(problem), 1), 0.0, (self._accuracy, 0.0))
        if not isinstance(control, Plain):
            _ = self.log_rho

    @property
    def value(self) -> float:
        return math.exp(self.log_value) if self.log_value < 709 else math.inf

    @property
    def Z(self) -> float:
        return self.eps * self.log_value

    @cached_property
    def log_rho(self) -> float:
        tolerance = (0.1 * self._accuracy, 2e-3)
        second = self._moment(Moment(self._control, 2), 2 * self.log_value, tolerance)
        return math.inf if second == math.inf else max(0.0, second - 2 * self.log_value)

    @property
    def rel_error(self) -> float:
        half = self.log_rho / 2
        return math.exp(half) * math.sqrt(-math.expm1(-self.log_rho)) if half < 709 else math.inf

    @property
    def R(self) -> float:
        return self.eps * self.log_rho

    @property
    def notes(self) -> tuple[str, ...]:
        """About the figures computed so far."""
        return tuple(self._notes)

    @property
    def converged(self) -> bool:
        return self.log_rho >= 0 and not self._notes

    def __repr__(self) -> str:
        rho = f", log_rho={self.log_rho:.6g}" if "log_rho" in vars(self) else ""
        return f"Exact(log_value={self.log_value:.10g}, Z={self.Z:.10g}{rho})"

    @entry_point
    def _moment(self, moment: Moment, baseline: float, tolerance: tuple[float, float]) -> float:
        problem = moment.problem
        if has_closed_form(moment):
            return closed_form(moment)
        _require_grid(problem)

        def compute() -> Estimate:
            return converged_moment(moment, self._seconds, baseline, tolerance)

        key = f"moment {moment.power} at {self.eps} in {self._seconds}"
        estimate = problem.remember(key, compute) if moment.untilted else compute()
        if not settled(estimate, baseline, tolerance):
            name = "value" if moment.power == 1 else "second moment"
            self._notes.append(
                f"The {name} keeps growing with the box (its log rose by {estimate.change:.3g} "
                "last): the figure is a lower bound, and the truth may be infinite."
                if estimate.change > 0.1
                else f"The {name} is unsettled: refining moved its log by {estimate.change:.2g}."
            )
            warnings.warn(self._notes[-1], RareControlWarning, stacklevel=4)
        return estimate.value


def _require_grid(problem: Problem) -> None:
    if problem.sde.dimension > (1 if problem.stops_early else 2):
        raise TooHardError(
            f"No exact method covers this in dimension {problem.sde.dimension}: grids reach d = 2 "
            "(d = 1 with stopping), and closed forms need a linear-quadratic problem and an affine "
            "control. Use rc.estimate for the value, and rc.adversary for hidden variance."
        )


@entry_point
def exact(
    problem: Problem,
    control: Control | Callable[..., Tensor] | None = None,
    *,
    seconds: float = 600,
) -> Exact:
    """The value, and the true second moment of a control, without sampling.

    Args:
        control: a control, a potential g(t, x), or None for plain Monte Carlo.
        seconds: refuse a moment whose grids are expected to take longer than this.

    >>> import rarecontrol as rc
    >>> round(exact(rc.named_problem("ou_linear", eps=0.1)).log_rho, 4)
    5.0251
    """
    return Exact(as_control(problem, control), checks.positive("seconds", seconds))


@entry_point
def optimal(problem: Problem, *, seconds: float = 600) -> Control:
    """The Gaussian steps with the optimal law's mean and covariance: the floor of a comparison."""
    check_problem(problem)
    moment = Moment(Plain(problem), 1)
    if has_closed_form(moment):
        return g2(problem, twisted=True)
    if problem.stops_early:
        raise TooHardError(
            "The optimal control is tabulated for fixed horizons only. Use rc.train."
        )
    _require_grid(problem)
    chosen = grid(moment, landmarks(moment), level=1)
    require_affordable(2 * chosen.cost, checks.positive("seconds", seconds))
    control = chosen.solve(record=True)[1]
    assert control is not None
    return control
