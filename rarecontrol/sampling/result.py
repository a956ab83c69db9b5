"""What an estimate reports."""

import html
import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from rarecontrol.support.intervals import half_width
from rarecontrol.support.logs import as_text, exp_or_inf, in_brief
from rarecontrol.support.modules import ByValue

if TYPE_CHECKING:
    from rarecontrol.controls.base import Control

# A larger error in log A is given as a factor, and not as a percentage.
_LARGEST_PERCENTAGE = 0.2
# A standard error of log A beyond this says too little to be called reliable.
_USELESS = 0.5
_WAYS = {"interpreter": "the interpreter", "inductor": "Inductor's kernel", "torch": "plain torch"}


@dataclass(frozen=True)
class TimeStepError:
    """The error that the time step leaves in a chain's log A, from coupled finer chains.

    Attributes:
        error: log A at dt, less its limit as dt → 0.
        stderr: the uncertainty of `error`: sampling's, and what extrapolation may leave.
        extrapolated_log_value, extrapolated_log_stderr: that limit, and its whole uncertainty.
        asymptotic: whether the step is small enough to extrapolate from. If not, `reason` says
            why, and the uncertainties are infinite unless `rc.solve` solved the SDE separately.
    """

    error: float
    stderr: float
    extrapolated_log_value: float
    extrapolated_log_stderr: float
    asymptotic: bool = True
    reason: str | None = None

    @classmethod
    def unknown(cls, reason: str, error: float = math.nan) -> "TimeStepError":
        return cls(error, math.inf, math.nan, math.inf, False, reason)

    def exceeds(self, log_stderr: float) -> bool:
        """Whether the error is larger than this error bar, and is clearly there."""
        return abs(self.error) > max(log_stderr, 2 * self.stderr)

    @property
    def comparison(self) -> str:
        """The chain's value against the SDE's, in words."""
        if abs(self.error) < _LARGEST_PERCENTAGE:
            change = math.expm1(self.error)
            return f"{abs(change):.2%} {'above' if change > 0 else 'below'} the SDE's"
        side = "above" if self.error > 0 else "below"
        return f"a factor of {as_text(abs(self.error), 3)} {side} the SDE's"


@dataclass(frozen=True)
class Attempt:
    """A method that `rc.solve` tried, with its counted `work` and the `seconds` that it took."""

    name: str
    outcome: str
    work: float
    seconds: float = field(compare=False)


@dataclass(frozen=True)
class Result:
    """An estimate of the quantity A, with its error and a verdict.

    Attributes:
        log_value: log A. It is −∞ when no path contributed.
        log_stderr: its standard error, which is also the relative standard error of A.
        rel_error: √(ρ − 1), the relative error of one path, as sampled.
        reliable: whether the error bar can be trusted.
        reasons: why not, in plain words.
        notes: what else is worth knowing, such as a step whose error exceeds the bar.
        checked: what the estimate was held against, to look for mass that it missed.
        effective_paths: (Σw)²/Σw².
        pareto_shape: the tail index of the largest weights.
        mean_path_length: in units of time.
        cut_off: paths that the step limit ended.
        seconds: spent sampling, without compilation and checks.
        certainty_equivalent: −(1/α) log A, for a risk-sensitive problem.
        time_step: the error of the chain at `dt`, where it was measured.
        method, explanation, control: from `rc.solve`, what it chose and why.
        dt, scheme: the chain that was sampled.
        continuous: whether A is the SDE's own value, with the step's error taken out and what
            is left of it in `log_stderr`. Otherwise A is the chain's value.
        stable: whether the step was stable along the sampled paths.
        rate: 1/A, for a mean time from `rc.solve`. Its relative error is `log_stderr` too.
        eyring_kramers: that law's estimate of a long mean time, where it applies.
        sign: that of A, which only a payoff can make −1. All logs are then those of |A|.
        cancels: whether A is so near 0, for a payoff of both signs, that its interval holds 0 or
            nearly does.
        ran_in: what took the steps: "interpreter", "inductor" or "torch".
        obstacle: why a faster way that was tried did not.
        dropped: each shortcut that disagreed with the user's own functions, and was not used.
        cut_short: whether the time budget or Ctrl-C ended some of the work. Only then can a
            result depend on the machine's speed.
        attempts: from `rc.solve`, each method that it tried, and what that cost.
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
    dt: float | None = None
    scheme: str | None = None
    continuous: bool = False
    stable: bool = True
    checked: tuple[str, ...] = ()
    rate: float | None = None
    eyring_kramers: float | None = None
    sign: int = 1
    cancels: bool = False
    ran_in: str | None = field(default=None, compare=False)
    obstacle: str | None = field(default=None, compare=False)
    dropped: tuple[str, ...] = field(default=(), compare=False)
    cut_short: bool = False
    attempts: tuple[Attempt, ...] = ()

    def __post_init__(self) -> None:
        if self.reliable and not self.cancels and not self.log_stderr <= _USELESS:
            reason = "The error bar is too wide to tell the size of A. Raise seconds, or paths."
            object.__setattr__(self, "reliable", False)
            object.__setattr__(self, "reasons", (*self.reasons, reason))

    @property
    def brief(self) -> str:
        return in_brief(self.sign, self.log_value, self.log_stderr)

    @property
    def value(self) -> float:
        """A itself, which may underflow or overflow where `log_value` does not."""
        return self.sign * exp_or_inf(self.log_value)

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
        if self.cancels:
            return _around(self.value, abs(self.value) * self.log_stderr, confidence)
        low, high = (self.sign * exp_or_inf(end) for end in self.log_interval(confidence))
        return min(low, high), max(low, high)

    def Z_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        low, high = self.log_interval(confidence)
        return self.eps * low, self.eps * high

    def R_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """For the part of R that the run can see; hidden variance lies above it."""
        low, high = _around(self.R, self.eps * self.log_rho_stderr, confidence)
        return max(low, 0.0), high

    def __str__(self) -> str:
        lines = [
            self._headline(),
            *([] if self.rate is None else [self._about_the_rate()]),
            ("Reliable, with a reservation:" if self.notes else "Reliable.")
            if self.reliable
            else "NOT RELIABLE.",
            *self.reasons,
            *self.notes,
            *([f"Checked against {'; '.join(self.checked)}."] if self.checked else []),
            *([] if self.dt is None else [self._about_the_step()]),
            *([] if self.ran_in is None else [self.about_the_speed]),
            *self.dropped,
        ]
        times = ", ".join(f"{each.name} {each.seconds:.3g} s" for each in self.attempts)
        return "\n".join(filter(None, [*lines, self.explanation, times and f"Time: {times}."]))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        value, *rest = map(html.escape, str(self).splitlines())
        colour = "" if self.reliable else ' style="color: #c62828"'
        lines = "".join(f"<div>{line}</div>" for line in rest)
        return f"<div{colour}><div><b>{value}</b></div>{lines}</div>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"control": ByValue(self.control)}

    def __copy__(self) -> "Result":
        return replace(self)

    @property
    def _minus(self) -> str:
        return "-" * (self.sign < 0)

    @property
    def about_the_speed(self) -> str:
        because = f" ({self.obstacle})" if self.obstacle else ""
        return f"The steps ran in {_WAYS[str(self.ran_in)]}{because}."

    def compared(self, gap: TimeStepError) -> str:
        """Its chain's value against the SDE's, in words."""
        return gap.comparison

    def _headline(self) -> str:
        if not math.isfinite(self.log_value):
            return f"No estimate from {self.paths:,} paths"
        return (
            f"A = {self._minus}{as_text(self.log_value, 6)} ± {100 * self.log_stderr:.2g}%, "
            f"Z = {self.Z:.7g} ± {self.eps * self.log_stderr:.2g} (one standard error; "
            f"{self.paths:,} paths, rel_error {self.rel_error:.3g})"
        )

    def _about_the_rate(self) -> str:
        rate = f"The rate 1/A is {as_text(-self.log_value, 6)}."
        if self.eyring_kramers is None:
            return rate
        return (
            f"{rate} The Eyring–Kramers law, without sampling, gives A ≈ {self.eyring_kramers:.4g}."
        )

    def _about_the_step(self) -> str:
        chain, gap = f"the {self.scheme} chain at dt = {self.dt:.6g}", self.time_step
        if gap is None or not math.isfinite(gap.stderr):
            cause = "was not measured" if gap is None else f"is unknown: {gap.reason}"
            return f"This is the value of {chain}, not of the SDE. The step's error {cause}."
        error = f"{gap.error:.3g} ± {gap.stderr:.2g}"
        if self.continuous:
            return (
                f"This is the SDE's own value, extrapolated from {chain} (error {error} in log A)."
            )
        return (
            f"This is the value of {chain}. The step adds {error} to log A; the SDE's value is "
            f"{self._minus}{as_text(gap.extrapolated_log_value, 4)} ± "
            f"{100 * gap.extrapolated_log_stderr:.2g}%."
        )


def _around(centre: float, stderr: float, confidence: float) -> tuple[float, float]:
    width = half_width(confidence) * stderr
    return (centre - width, centre + width) if math.isfinite(stderr) else (-math.inf, math.inf)
