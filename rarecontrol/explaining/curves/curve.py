"""What `rc.curve` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rarecontrol.support.intervals import half_width

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {"level": "c, for the set where the level function is ≥ c", "horizon": "horizon T"}


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """A probability at each of several levels or horizons. Arrays have one entry for each.

    Attributes:
        against: "level" or "horizon".
        at: the points, ascending.
        log_values, log_stderr, reliable: as for a result. Neighbours share paths, and err alike.
        reasons: why some points are not reliable.
        continuous: whether values are the SDE's own, and not those of the chain at `dt`.
    """

    against: str
    at: np.ndarray
    log_values: np.ndarray
    log_stderr: np.ndarray
    reliable: np.ndarray
    reasons: tuple[str, ...]
    notes: tuple[str, ...]
    dt: float
    scheme: str
    continuous: bool

    @property
    def values(self) -> np.ndarray:
        return np.exp(self.log_values)

    def band(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """It holds all points at once with at least this confidence, by Bonferroni's bound."""
        width = half_width(confidence, len(self.at)) * self.log_stderr
        logs = np.where(np.isfinite(width), self.log_values, 0.0)
        return np.exp(logs - width), np.exp(np.minimum(logs + width, 0))

    def plot(self) -> "Figure":
        """The curve and its 95% band, and below it the band relative to the curve."""
        from rarecontrol.support.canvas import canvas  # matplotlib is slow to import

        figure = canvas(7, 5.2, "" if self.reliable.all() else "NOT RELIABLE at the red crosses")
        top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        values, (low, high), doubtful = self.values, self.band(), ~self.reliable
        values = np.where(values > 0, values, np.nan)
        top.plot(self.at, values, ".-", label="estimate")
        top.fill_between(self.at, low, high, ~np.isnan(values), alpha=0.3, lw=0, label="95% band")
        top.plot(self.at[doubtful], values[doubtful], "rx")
        top.set(yscale="log", ylabel="probability")
        top.legend(frameon=False)
        bottom.fill_between(
            self.at, 100 * (low / values - 1), 100 * (high / values - 1), alpha=0.3, lw=0
        )
        bottom.axhline(0, lw=1)
        bottom.set(xlabel=_AXES[self.against], ylabel="band (%)")
        return figure

    def __repr__(self) -> str:
        chain = f"the {self.scheme} chain at dt = {self.dt:.6g}"
        source = f"the SDE's own values, from {chain}" if self.continuous else f"values of {chain}"
        rows = zip(self.at, self.values, self.log_stderr, self.reliable, strict=True)
        lines = [
            f"{point:>10.4g}  {value:.4e} ± {100 * stderr:.2g}%{'' if sure else '  NOT RELIABLE'}"
            for point, value, stderr, sure in rows
        ]
        heading = f"{self.against:>10}  probability ({source})"
        return "\n".join([heading, *lines, *self.reasons, *self.notes])
