"""What runs on several chains say together: λ/ε, its error, and the doubts about it."""

import math
from collections.abc import Sequence

import numpy as np

from rarecontrol.problems.findings.step_size import StepSize
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.result import TimeStepError
from rarecontrol.solving.growth.reading import MOST_DRIFT, Reading, beyond_chance
from rarecontrol.solving.time_step import LARGEST_DISAGREEMENT, extrapolation

_SIGMAS, _LARGEST_SKEWNESS = 4.0, 0.5
# A step that is four times as long makes the weights vary so many times as much, if it is to blame.
_NOISY_STEP = 8.0
# Three chains leave an eighth of the third order, which on our own grid is about the first's error.
_THIRD_ORDER = 1 / 8

_TOO_FEW = (
    "The populations are too small for weights that vary so much, and their bias may be far larger "
    "than it seems. Use a better control, or more paths."
)
FEW_EVENTS = (
    "A handful of events decides the error bar, so it is itself uncertain. Use a better control, "
    "or more paths."
)
_NO_ORDER = (
    "The time step's error is unknown: halving the step does not shrink it as the scheme's order "
    "would. Give a smaller dt."
)


class Chains:
    """`value` is the first chain's, or with two finer ones the SDE's.

    Args:
        readings: of the first chain, of smaller populations on it, and of any finer chains.
        depth: how often the problem's step was halved to give the first chain's.

    Attributes:
        by_size, by_step: the parts of `stderr` that a longer run would leave.
        drift: the largest share of their lineages that populations lose, as `MOST_DRIFT`.
    """

    time_step: TimeStepError | None = None
    by_step = 0.0

    def __init__(self, problem: GrowthRate, readings: Sequence[Reading], depth: int) -> None:
        self.problem, self.depth = problem, depth
        self.first, self._smaller, *finer = readings
        self._full_sized = [self.first, *finer]
        columns = Reading(*np.array(self._full_sized).T)
        self._values, self._noises = columns.value, np.hypot(columns.noise, columns.unseen)
        self.drift, self._transient = float(np.max(columns.drift)), float(np.max(columns.transient))
        self.by_size = math.hypot(float(np.max(columns.bias)), self._excess)
        limit, left, in_order = self._extrapolated() if finer else (np.ones(1), 0.0, True)
        self.value = self._mean(limit)
        self.stderr = math.hypot(self._noise(limit), self.by_size, self._transient, left)
        self.average = float(np.dot(limit, columns.average))
        self.average_stderr = float(np.linalg.norm(limit * columns.average_noise))
        if finer:
            gap = np.eye(3)[0] - limit
            error, noise = self._mean(gap), math.hypot(self._noise(gap), left)
            known = TimeStepError(error, noise, self.value, self.stderr)
            self.time_step = known if in_order else TimeStepError.unknown(_NO_ORDER, error)

    @property
    def on_the_first(self) -> tuple[float, float]:
        """The first chain's own λ/ε, and its error."""
        return self.first.value, math.hypot(self.first.stderr, self._excess)

    @property
    def breaks_the_law(self) -> bool:
        """Whether the smaller populations fall short by more than a bias of 1/size explains."""
        full, smaller = self.first, self._smaller
        return full.value - smaller.value > _SIGMAS * math.hypot(full.stderr, smaller.stderr)

    @property
    def has_noisy_step(self) -> bool:
        """Whether the weights vary for the step's sake, so that halving it is the cheaper cure."""
        return self.first.bias > _NOISY_STEP * self._full_sized[-1].bias

    @property
    def is_in_order(self) -> bool:
        return self.time_step is None or self.time_step.asymptotic

    def doubt(self) -> str | None:
        if self.breaks_the_law or self.drift > MOST_DRIFT:
            return _TOO_FEW
        if self.problem.continuous and not self.is_in_order:
            return _NO_ORDER
        skewed = max(abs(each.skewness) * each.noise / self.stderr for each in self._full_sized)
        return FEW_EVENTS if skewed > _LARGEST_SKEWNESS else None

    @property
    def _excess(self) -> float:
        """How far the smaller populations fall short, beyond their own bias and beyond chance."""
        full, smaller = self.first, self._smaller
        noise = math.hypot(full.noise, smaller.noise, smaller.unseen, smaller.transient)
        return beyond_chance(max(full.value - smaller.value, 0.0), noise)

    def _mean(self, contrast: np.ndarray) -> float:
        return float(np.dot(contrast, self._values))

    def _noise(self, contrast: np.ndarray) -> float:
        return float(np.linalg.norm(contrast * self._noises))

    def _extrapolated(self) -> tuple[np.ndarray, float, bool]:
        """The chains' weights in the limit, the error that they leave, and whether the chains
        follow the scheme's order."""
        mean, noise, lever = self._mean, self._noise, StepSize(self.problem).lever
        first, second, third = np.eye(3)
        limit, disagreement, left = extrapolation(first, second, third, lever, mean, noise)
        beyond = abs(mean(disagreement)) - 3 * noise(disagreement) - self._transient
        left = math.sqrt(max(left**2 - noise(disagreement) ** 2, 0.0))
        proven, error = beyond > 0, abs(mean(first - limit))
        in_order = beyond <= LARGEST_DISAGREEMENT * error + 1e-4 * abs(mean(limit))
        if self.problem.errs_at_first_order and lever < 1:
            # Both orders are taken out. They can cancel, and so hide the third from the test.
            hidden = _THIRD_ORDER * error / 2**self.depth
            limit, left = limit + disagreement, math.hypot(left / 2, hidden)
            proven |= error > 3 * noise(first - limit) and hidden > left / 2
        self.by_step = proven * left / 2
        return limit, left / 2, in_order
