"""What `rc.quantile` and `rc.invert` return."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from rarecontrol.support.intervals import half_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Number:
    """A `value` with its standard error. The other attributes are as for a result."""

    value: float = math.nan
    stderr: float = math.inf
    reliable: bool = False
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    cut_short: bool = False
    method: str | None = None
    dt: float | None = None
    scheme: str | None = None
    continuous: bool = False

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        width = half_width(confidence) * self.stderr
        return self.value - width, self.value + width

    def _told(self, *figures: str) -> str:
        chain = f"It belongs to the {self.scheme} chain at dt = {self.dt or 0:.6g}, not to the SDE."
        verdict = "Reliable." if self.reliable else "NOT RELIABLE."
        about_the_step = [chain] * (self.dt is not None and not self.continuous)
        return "\n".join([*figures, verdict, *self.reasons, *self.notes, *about_the_step])

    def _axes(self) -> tuple["Figure", "Axes"]:
        from rarecontrol.support.canvas import canvas  # matplotlib is slow to import

        figure = canvas(7, 4.2, "" if self.reliable else "NOT RELIABLE")
        return figure, figure.subplots()

    def _mark(self, axes: "Axes", height: float, name: str) -> None:
        axes.axhline(height, color="grey", lw=0.8)
        if math.isfinite(self.value + self.stderr):
            label = f"{name} {plus_minus(self.value, self.stderr)}"
            axes.errorbar(self.value, height, xerr=1.96 * self.stderr, fmt="ro", label=label)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(framealpha=1)


@dataclass(frozen=True, eq=False, repr=False)
class Quantile(Number):
    """The highest level, `value`, that is reached with at least this `probability`.

    Attributes:
        shortfall, shortfall_stderr: E[level | level ≥ value].
        reached: P(level ≥ value), which at an atom exceeds `probability`.
        levels, log_values: log P(level ≥ c) at some c around it.
    """

    probability: float
    shortfall: float = math.nan
    shortfall_stderr: float = math.inf
    reached: float = math.nan
    levels: np.ndarray = field(default_factory=lambda: np.empty(0))
    log_values: np.ndarray = field(default_factory=lambda: np.empty(0))

    def plot(self) -> "Figure":
        """The probability against the level, with the quantile and the shortfall."""
        figure, axes = self._axes()
        axes.step(self.levels, np.exp(self.log_values), where="pre", label="weighted sample")
        if math.isfinite(self.shortfall):
            label = f"shortfall {plus_minus(self.shortfall, self.shortfall_stderr)}"
            axes.axvline(self.shortfall, color="red", ls=":", label=label)
        self._mark(axes, self.probability, "quantile")
        axes.set(xlabel="c", ylabel="P(level ≥ c)", yscale="log")
        return figure

    def __repr__(self) -> str:
        atom = f"It is an atom, and is reached with probability {self.reached:.3g}."
        return self._told(
            f"The quantile at {self.probability:g} is {plus_minus(self.value, self.stderr)}, and "
            f"the shortfall {plus_minus(self.shortfall, self.shortfall_stderr)} (one standard "
            "error).",
            *[atom] * (self.reached > 1.001 * self.probability),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Inversion(Number):
    """The number, `value`, at which a quantity A meets its `target`.

    Attributes:
        slope: of log A in the number, there. For a target of 0 that of A, and for a growth rate
            that of λ.
        others: roughly, the other numbers at which it does.
        searched: the least and the greatest number that was tried.
        numbers, values, stderrs: each estimate of A on the way, with its standard error.
    """

    target: float
    symbol: str = "A"
    slope: float = math.nan
    others: tuple[float, ...] = ()
    searched: tuple[float, float] = (math.nan, math.nan)
    numbers: np.ndarray = field(default_factory=lambda: np.empty(0))
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    stderrs: np.ndarray = field(default_factory=lambda: np.empty(0))

    def plot(self, name: str = "number") -> "Figure":
        """The estimates and the root, with 95% intervals, against the number of this `name`."""
        figure, axes = self._axes()
        seen = np.isfinite(self.values + self.stderrs)
        if seen.any():
            bars = 1.96 * self.stderrs[seen]
            axes.errorbar(self.numbers[seen], self.values[seen], bars, fmt=".", label="estimates")
        if math.isfinite(self.value + self.stderr):
            away = 10 * self.stderr * np.linspace(-1, 1, 21)
            tangent = self.target + self.slope * away
            if self.target and self.symbol == "A":
                tangent = self.target * np.exp(self.slope * away)
            axes.plot(self.value + away, tangent, "r:", label="fitted slope")
        self._mark(axes, self.target, "root")
        is_positive = self.symbol == "A" and self.target > 0 and (self.values[seen] > 0).all()
        axes.set(xlabel=name, ylabel=self.symbol, yscale="log" if is_positive else "linear")
        return figure

    def __repr__(self) -> str:
        if math.isnan(self.value):
            return self._told(f"No number was found at which {self.symbol} = {self.target:g}.")
        return self._told(
            f"{self.symbol} = {self.target:g} at {plus_minus(self.value, self.stderr)} "
            "(one standard error).",
            "Numbers from {:.3g} to {:.3g} were tried.".format(*self.searched),
        )


def plus_minus(value: float, stderr: float) -> str:
    """With as many digits as the error leaves."""
    is_inexact = value and 0 < stderr < math.inf and math.isfinite(value)
    digits = 2 + math.ceil(math.log10(1 + abs(value) / stderr)) if is_inexact else 6
    return f"{value:.{min(digits, 12)}g} ± {stderr:.2g}"
