"""What an estimate reports."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING

from rarecontrol.errors import InputError

if TYPE_CHECKING:
    from rarecontrol.controls.base import Control


@dataclass(frozen=True)
class TimeStepError:
    """The error that the time step leaves in `log_value`, from coupled runs at dt and dt/2.

    Attributes:
        error: log A at dt, less its limit as dt → 0, for a scheme of first order.
        stderr: the statistical error of `error`.
        extrapolated_log_value: `log_value` − `error`.
        extrapolated_log_stderr: both statistical errors together.
    """

    error: float
    stderr: float
    extrapolated_log_value: float
    extrapolated_log_stderr: float


@dataclass(frozen=True)
class Result:
    """An estimate of the quantity A on the Euler chain, with its error and a verdict.

    Attributes:
        log_value: log A. It is −∞ when no path contributed.
        log_stderr: its standard error, which is also the relative standard error of A.
        rel_error: √(ρ − 1), the relative error of one path, as sampled.
        reliable: whether the error bar can be trusted.
        reasons: why not, in plain words.
        notes: what else is worth knowing, such as a check that could not be made.
        effective_paths: (Σw)²/Σw².
        pareto_shape: the tail index of the largest weights.
        mean_path_length: in units of time.
        cut_off: paths that the step limit ended.
        seconds: spent sampling, without compilation and checks.
        certainty_equivalent: −(1/α) log A, for a risk-sensitive problem.
        time_step: on request, the error due to dt.
        method, explanation, control: from `rc.solve`, what it chose and why.
    """

    log_value: float
    log_stderr: float
    rel_error: float
    reliable: bool
    reasons: tuple[str, ...]
    notes: tuple[str, ...]
    eps: float
    paths: int
    effective_paths: float
    pareto_shape: float
    log_rho_stderr: float
    mean_path_length: float
    cut_off: int
    seconds: float = field(compare=False)
    certainty_equivalent: float | None = None
    time_step: TimeStepError | None = None
    method: str | None = None
    explanation: str | None = None
    control: "Control | None" = field(default=None, compare=False, repr=False)

    @property
    def value(self) -> float:
        """A itself, which may underflow or overflow where `log_value` does not."""
        return _exp(self.log_value)

    @property
    def Z(self) -> float:
        """ε log A."""
        return self.eps * self.log_value

    @property
    def log_rho(self) -> float:
        return math.log1p(self.rel_error**2)

    @property
    def R(self) -> float:
        """ε log ρ, as sampled."""
        return self.eps * self.log_rho

    def log_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """For log A. Unbounded when no path contributed."""
        return _around(self.log_value, self.log_stderr, confidence)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """For A."""
        low, high = self.log_interval(confidence)
        return _exp(low), _exp(high)

    def Z_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        low, high = self.log_interval(confidence)
        return self.eps * low, self.eps * high

    def R_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """For the part of R that the run can see; hidden variance lies above it."""
        low, high = _around(self.R, self.eps * self.log_rho_stderr, confidence)
        return max(low, 0.0), high

    def __str__(self) -> str:
        size = f"{self.value:.6g}" if abs(self.log_value) < 700 else f"exp({self.log_value:.8g})"
        lines = [
            f"A = {size} ± {100 * self.log_stderr:.2g}%, Z = {self.Z:.7g} ± "
            f"{self.eps * self.log_stderr:.2g} (one standard error; {self.paths:,} paths, "
            f"rel_error {self.rel_error:.3g})"
            if math.isfinite(self.log_value)
            else f"No estimate from {self.paths:,} paths",
            ("Reliable, with a reservation:" if self.notes else "Reliable.")
            if self.reliable
            else "NOT RELIABLE.",
            *self.reasons,
            *self.notes,
        ]
        if self.time_step is not None:
            lines.append(
                f"The time step adds {self.time_step.error:.3g} ± {self.time_step.stderr:.2g} to "
                f"log A; without it log A = {self.time_step.extrapolated_log_value:.7g}."
            )
        return "\n".join(lines + ([self.explanation] if self.explanation else []))


def _exp(value: float) -> float:
    return math.exp(value) if value < 709 else math.inf


def _around(centre: float, stderr: float, confidence: float) -> tuple[float, float]:
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1; received {confidence!r}.")
    if not math.isfinite(stderr):
        return -math.inf, math.inf
    width = NormalDist().inv_cdf(0.5 + confidence / 2) * stderr
    return centre - width, centre + width
