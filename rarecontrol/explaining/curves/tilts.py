"""A growth rate against a factor on its rewards, and the rate function that this gives."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rarecontrol.errors import BlowUpError, InputError, InstantonError, warn
from rarecontrol.instanton.orbits.survey import survey
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.solving.growth.result import GrowthResult
from rarecontrol.solving.solve import answer
from rarecontrol.support import budget, checks, seeds
from rarecontrol.support.intervals import half_width

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_TILTS = np.linspace(-1, 1, 9)
# A λ below this share of the curve's usual size is wanted only as well as one of that size.
_NEGLIGIBLE = 0.1
_SIGMAS = 4.0
_NOT_CONVEX = "λ must be convex in the tilt, and is not here. A run has missed the best paths."


@dataclass(frozen=True, eq=False, repr=False)
class TiltCurve:
    """λ(s) with both rewards multiplied by s, and its Legendre transform. Arrays run over s.

    The time average a = (∫ℓ dt + ∫j∘dX)/T has the chance exp(−T I(a)/ε), for large T. At a kink of
    λ the averages jump, and the straight line between is the convex hull of I.

    Attributes:
        at: the tilts s, ascending.
        values, stderr: λ, which may be infinite. `log_values` and `log_stderr` are over ε.
        averages, average_stderr: a = λ′(s).
        rate_function: I(a) = s a − λ at each of those. Its error is that of λ, to first order.
    """

    at: np.ndarray
    log_values: np.ndarray
    log_stderr: np.ndarray
    averages: np.ndarray
    average_stderr: np.ndarray
    reliable: np.ndarray
    reasons: tuple[str, ...]
    notes: tuple[str, ...]
    eps: float
    dt: float
    scheme: str
    continuous: bool
    against: str = "tilt"

    @property
    def values(self) -> np.ndarray:
        return self.eps * self.log_values

    @property
    def stderr(self) -> np.ndarray:
        return self.eps * self.log_stderr

    @property
    def rate_function(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(
                self.values == math.inf, math.inf, 0.0 + self.at * self.averages - self.values
            )

    def band(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """For λ. It holds all points at once with at least this confidence."""
        return self.values - self._width(confidence), self.values + self._width(confidence)

    def _width(self, confidence: float) -> np.ndarray:
        return half_width(confidence, len(self.at)) * self.stderr

    def plot(self) -> "Figure":
        """λ against the tilt, and the rate function against the time average."""
        from rarecontrol.support.canvas import canvas  # matplotlib is slow to import

        figure = canvas(10, 4, "" if self.reliable.all() else "NOT RELIABLE at the red crosses")
        left, right = figure.subplots(1, 2)
        known, errors = np.isfinite(self.values), self._width(0.95)
        for axes, x, y in (left, self.at, self.values), (right, self.averages, self.rate_function):
            axes.errorbar(x[known], y[known], errors[known], fmt=".-", label="with its 95% band")
            axes.plot(x[known & ~self.reliable], y[known & ~self.reliable], "rx")
            axes.grid(alpha=0.3)
        for number, tilt in enumerate(self.at[self.values == math.inf]):
            left.axvline(tilt, color="grey", ls=":", label=None if number else "λ is infinite")
        left.set(xlabel="tilt s", ylabel="growth rate λ(s)")
        left.legend(frameon=False)
        right.set(xlabel="time average a", ylabel="rate function I(a)")
        return figure

    def __repr__(self) -> str:
        columns = self.at, self.values, self.stderr, self.averages, self.rate_function
        lines = [
            f"{s:>8.4g}  {rate:>12.6g} ± {error:<8.2g}  {a:>11.5g}  {cost:>13.5g}"
            + "  NOT RELIABLE" * (not sure)
            for s, rate, error, a, cost, sure in zip(*columns, self.reliable, strict=True)
        ]
        heading = f"{'tilt':>8}  {'λ':>12}{'':11}  {'average':>11}  {'rate function':>13}"
        return "\n".join([heading, *lines, *self.reasons, *self.notes])


@np.errstate(invalid="ignore")
def against_tilt(
    problem: GrowthRate, at: Any, seed: int, rtol: float, seconds: float, progress: bool
) -> TiltCurve:
    """Each tilt has a search and a run of its own, since the best well changes with it."""
    tilts, found = _checked(at), list[GrowthResult]()
    with budget.of(seconds, progress) as whole:
        negligible = _NEGLIGIBLE * _usual_size(problem, tilts)
        for number, tilt in enumerate(tilts.tolist()):
            with budget.stage(f"tilt {tilt:.3g}", 1 / min(len(tilts) - number, 3)):
                own = problem.tilted(tilt, negligible)
                found.append(_solved(own, rtol, seeds.derive(seed, number)))
            found += [GrowthResult.blank(problem)] * (number + 1 - len(found))
    found += [GrowthResult.blank(problem)] * (len(tilts) - len(found))
    logs, errors, averages, spreads = np.array(
        [(r.log_value, r.log_stderr, r.average, r.average_stderr) for r in found]
    ).T
    if whole.interrupted and np.isnan(logs).all():
        raise KeyboardInterrupt
    logs[tilts == 0], errors[tilts == 0] = 0.0, 0.0
    reasons = [list(result.reasons) for result in found]
    for j in range(1, len(tilts) - 1):
        share = (tilts[j] - tilts[j - 1]) / (tilts[j + 1] - tilts[j - 1])
        contrast = np.array([share - 1, 1, -share])
        if contrast @ logs[j - 1 : j + 2] > _SIGMAS * math.hypot(*contrast * errors[j - 1 : j + 2]):
            for doubts in reasons[j - 1 : j + 2]:
                doubts.append(_NOT_CONVEX)
    if distinct := tuple(dict.fromkeys(doubts[0] for doubts in reasons if doubts)):
        count = sum(map(bool, reasons))
        warn(f"{count} of the curve's {len(tilts)} points are not reliable. {distinct[0]}")
    notes = (note for r, tilt in zip(found, tilts, strict=True) if tilt for note in r.notes)
    chain = min(found, key=lambda result: result.dt or math.inf)
    return TiltCurve(
        *(tilts, logs, errors, averages, spreads),
        reliable=np.array([not doubts for doubts in reasons]),
        reasons=distinct[:3],
        notes=tuple(dict.fromkeys(notes))[:3] + (budget.CUT_SHORT,) * whole.cut_within,
        eps=problem.eps,
        dt=chain.dt or math.nan,
        scheme=str(chain.scheme),
        continuous=problem.continuous,
    )


def _checked(at: Any) -> np.ndarray:
    tilts = _USUAL_TILTS if at is None else checks.finite_tensor("at", at).cpu().numpy()
    if tilts.ndim > 1 or not tilts.size:
        raise InputError("at must list the tilts, such as [-1, -0.5, 0, 0.5, 1].")
    return np.unique(tilts)


def _usual_size(problem: GrowthRate, tilts: np.ndarray) -> float:
    """The median of |λ| over the tilts, to first order in ε."""
    sizes = []
    for tilt in tilts[tilts != 0].tolist():
        try:
            found = survey(problem.tilted(tilt))
            sizes.append(abs(found.estimate(found.best)))
        except InstantonError:
            continue
    return float(np.median(sizes)) if sizes else 0.0


def _solved(problem: GrowthRate, rtol: float, seed: int) -> GrowthResult:
    try:
        result = answer(problem, rtol, seed)
    except BlowUpError as error:
        return GrowthResult.blank(problem, reasons=(str(error),))
    return result if isinstance(result, GrowthResult) else GrowthResult.blank(problem)
