"""The entry points for exact figures."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import cast

from torch import Tensor

from rarecontrol.analysis.exact.closed_form import closed_form, has_closed_form
from rarecontrol.analysis.exact.growth import exact_growth
from rarecontrol.analysis.exact.kernel import Moment, TooHardError
from rarecontrol.analysis.exact.refine import (
    Estimate,
    converged_moment,
    grid,
    landmarks,
    method_for,
    require_affordable,
    settled,
)
from rarecontrol.controls.base import Control
from rarecontrol.controls.expansions import g2
from rarecontrol.controls.plain import Plain
from rarecontrol.errors import warn
from rarecontrol.problems.arguments import check_ending
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.step_size import (
    StepSize,
)
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.grid import bind, with_grid
from rarecontrol.support import checks
from rarecontrol.support.entry import entry_point
from rarecontrol.support.logs import exp_or_inf
from rarecontrol.support.memory import memo

# What a better grid may change in log A: this much, plus this share of it.
_SMOOTH, ROUGH = (1e-5, 1e-7), (1e-3, 3e-5)
_ROUNDING = 1e-11  # of a closed form, as a share of 1 + |log A|
_VARIANCE_ACCURACY = 2e-3  # as a share of log ρ
_STEP_ACCURACY, _MOST_HALVINGS = 1e-3, 5
# A log that rises by more than this with the box is growing, and not just unsettled.
_GROWING = 0.1


class Exact:
    """Figures computed without sampling.

    Without a control, the second moment is computed only when it is first asked for.

    Attributes:
        log_value, value, Z: the quantity. Without a dt, that of ever finer chains, extrapolated.
        log_rho, rel_error, R: the control's true variance. Infinite where there is none.
        converged: whether a wider and finer grid confirmed both. If not, `notes` says how.
        doubt: how far the last refinement moved `log_value`, if that did not settle; else 0.
        log_error: the accuracy to which `log_value` was checked, or `doubt` if that is larger.
        dt, scheme: the chain that the variance belongs to.
    """

    def __init__(self, control: Control, seconds: float) -> None:
        self._control, self._seconds = control, seconds
        self._notes: list[str] = []
        self.doubt, self._tolerance = 0.0, _STEP_ACCURACY * control.problem.continuous
        problem = control.problem
        self.eps, self.dt, self.scheme = problem.eps, problem.dt, problem.scheme
        self.log_value = self._limit(problem) if problem.continuous else self._value(problem)
        self.log_error = max(self._tolerance, self.doubt, _ROUNDING * (1 + abs(self.log_value)))
        if not isinstance(control, Plain):
            _ = self.log_rho

    @property
    def value(self) -> float:
        return exp_or_inf(self.log_value)

    @property
    def Z(self) -> float:
        return self.eps * self.log_value

    @cached_property
    def log_rho(self) -> float:
        problem = self._control.problem
        square = 2 * (self._value(problem) if problem.continuous else self.log_value)
        second = self._moment(Moment(self._control, 2), square)
        return math.inf if second == math.inf else max(0.0, second - square)

    @property
    def rel_error(self) -> float:
        return exp_or_inf(self.log_rho / 2) * math.sqrt(-math.expm1(-self.log_rho))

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

    def _value(self, problem: Problem) -> float:
        return self._moment(Moment(Plain(problem), 1), 0.0)

    def _limit(self, problem: Problem) -> float:
        """Halve dt until two extrapolations to dt = 0 agree."""
        chain = problem if problem.stepper.gaussian else problem.with_dt(problem.dt, "euler")
        lever, value, limit = StepSize(chain).lever, self._value(chain), math.inf
        change = math.inf
        for halvings in range(1, _MOST_HALVINGS + 1):
            if self._notes or not math.isfinite(value):
                break
            try:
                coarser, value = value, self._value(chain.with_dt(chain.dt / 2**halvings))
            except TooHardError:
                if halvings == 1:
                    raise
                break
            earlier, limit = limit, value + lever * (value - coarser)
            change = min(abs(limit - earlier), abs(value - coarser))
            if change < _STEP_ACCURACY:
                return limit
        if math.isfinite(value) and math.isfinite(change):
            self.doubt = max(self.doubt, change)
            self._warn(f"The limit dt → 0 is unsettled: its log is known to about {change:.2g}.")
        elif math.isfinite(value):
            self.doubt = math.inf
            self._warn(f"The value is the chain's at dt = {chain.dt:g}: no limit could be taken.")
        return limit if math.isfinite(limit) and math.isfinite(value) else value

    def _warn(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)
            warn(note)

    @entry_point
    def _moment(self, moment: Moment, baseline: float) -> float:
        problem = moment.problem
        if has_closed_form(moment):
            return closed_form(moment)
        # A sharp edge or a second dimension limits what a grid of reasonable size resolves.
        smooth = method_for(problem).smooth and not problem.sharp_edge
        tolerance = _SMOOTH if smooth else ROUGH
        if moment.power == 2:
            tolerance = 0.1 * (tolerance[0] + tolerance[1] * abs(baseline)), _VARIANCE_ACCURACY

        settings = self._seconds, baseline, tolerance
        if moment.untilted:
            estimate = _untilted_moment(problem, moment.power, *settings)
        else:
            estimate = converged_moment(moment, *settings)
        if moment.power == 1:
            allowed = tolerance[0] + tolerance[1] * abs(estimate.value)
            self._tolerance = max(self._tolerance, allowed)
        if not settled(estimate, baseline, tolerance):
            name = "value" if moment.power == 1 else "second moment"
            bounded = moment.untilted and problem.is_probability
            if moment.power == 1:
                self.doubt = max(self.doubt, abs(estimate.change))
            self._warn(
                f"The {name} keeps growing with the box (its log rose by {estimate.change:.3g} "
                "last): the figure is a lower bound, and the truth may be infinite."
                if estimate.change > _GROWING and not bounded
                else f"The {name} is unsettled: refining moved its log by {estimate.change:.2g}."
            )
        return estimate.value


@memo
def _untilted_moment(
    problem: Problem, power: int, seconds: float, baseline: float, tolerance: tuple[float, float]
) -> Estimate:
    return converged_moment(Moment(Plain(problem), power), seconds, baseline, tolerance)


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
    if isinstance(problem, GrowthRate):
        if control is not None:
            raise TooHardError("No exact method gives a growth rate's variance. Leave out control.")
        return cast(Exact, exact_growth(problem, checks.positive("seconds", seconds)))
    bound = bind(problem, control)
    bound.require_steps("rc.exact")
    return Exact(bound, checks.positive("seconds", seconds))


@entry_point
def optimal(problem: Problem, *, seconds: float = 600) -> Control:
    """The Gaussian steps with the optimal law's mean and covariance: the floor of a comparison."""
    check_ending(problem, "rc.optimal")
    problem = with_grid(problem)
    moment = Moment(Plain(problem), 1)
    if has_closed_form(moment):
        return g2(problem, twisted=True)
    method_for(problem)
    chosen = grid(moment, landmarks(moment), level=1)
    require_affordable(chosen.recording_cost, checks.positive("seconds", seconds))
    control = chosen.solve(record=True)[1]
    if control is None:
        raise TooHardError("The value is infinite, so no control is optimal. Check the rewards.")
    return control
