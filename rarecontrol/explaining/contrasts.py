"""Linear combinations of the logs of coupled estimates, on one chain or for the SDE itself."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rarecontrol.controls.base import Control
from rarecontrol.sampling.coupled import Coupled, OnFinerChain, draw_coupled
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.solving.verdict import EXTENSION, doubts
from rarecontrol.support import ranks, seeds

FIRST_PATHS = 1024
_MOST_GROWTH, _MOST_HALVINGS = 8, 5
# Aim below the tolerance, so that the next batch is nearly always the last.
_MARGIN = 1.1
# A batch takes at most this share of the time that is left, since the machine may slow down.
_SHARE_OF_THE_REST = 0.5
# A few outliers can fail a run that is shorter than this. They stay in the sample as it grows.
_LONG_ENOUGH = 2**17
# Of a tolerance for the SDE, the shares of the chain's noise and of the way to dt = 0.
CHAIN_SHARE, STEP_SHARE = 0.9, 0.45
LOST = "No path of a finer chain hit the event, so the step's error is unknown. Raise seconds."


class Reading(NamedTuple):
    """One entry for each combination."""

    value: np.ndarray
    stderr: np.ndarray

    @property
    def least(self) -> np.ndarray:
        """The size that noise cannot explain. Infinite where an estimate is 0."""
        return np.nan_to_num(abs(self.value) - 2 * self.stderr, nan=math.inf).clip(min=0)

    def plus(self, other: "Reading") -> "Reading":
        return Reading(self.value + other.value, np.hypot(self.stderr, other.stderr))


class Contrasts:
    """`matrix` (combinations, estimates) acts on the logs of what the `chains` estimate, all on one
    noise and under one `control`."""

    def __init__(
        self, control: Control, chains: Sequence[Sampler], matrix: np.ndarray, seed: int
    ) -> None:
        self.control, self.chains, self.matrix, self.seed = control, chains, matrix, seed
        self.sums = Coupled()

    def draw(self, paths: int) -> None:
        started = time.perf_counter()
        self.sums += draw_coupled(self.chains, paths, seeds.derive(self.seed, self.sums.count))
        self.pace = ranks.agree(time.perf_counter() - started) / paths

    def take_over(self, other: "Contrasts") -> None:
        """The paths so far of a run whose chains begin with these."""
        self.sums, self.pace = other.sums.first(len(self.chains)), other.pace

    def refine(
        self,
        tolerance: Callable[[Reading], np.ndarray | float],
        deadline: float,
        judged: bool = True,
    ) -> Reading:
        """Until every error is within its tolerance, or the time is up. A run that will be `judged`
        goes on for a while if its weights raise doubts."""
        patience = math.inf
        if not self.sums.count:
            self.draw(FIRST_PATHS)
        while True:
            found, count = self.read(), self.sums.count
            ratios = np.nan_to_num(found.stderr, posinf=0) / tolerance(found)
            if (shortfall := float(np.nan_to_num(ratios).max())) > 1:
                growth = min(_MARGIN * shortfall**2, _MOST_GROWTH)
            else:
                patience, growth = min(patience, max(EXTENSION * count, _LONG_ENOUGH)), 2
                if count >= patience or not (judged and any(self.doubts())):
                    return found
            affordable = _SHARE_OF_THE_REST * ranks.agree(deadline - time.monotonic()) / self.pace
            if affordable < FIRST_PATHS / 2:
                return found
            self.draw(math.ceil(min(max(count * (growth - 1), FIRST_PATHS), affordable)))

    def read(self) -> Reading:
        """A combination of an estimate that is 0 has an infinite error."""
        problem, matrix = self.control.problem, self.matrix
        with np.errstate(divide="ignore", invalid="ignore"):
            logs, covariance = self.sums.log_means(), np.nan_to_num(self.sums.covariance())
        if problem.sharp_edge or problem.splits:
            # Chains that agreed on every path so far may still differ on the next.
            covariance += np.diag([max(w.effective_paths, 1) ** -2 for w in self.sums.weights])
        known = np.isfinite(logs)
        lost, variance = abs(matrix) @ ~known > 0, ((matrix @ covariance) * matrix).sum(1)
        return Reading(
            np.where(lost, math.nan, matrix @ np.where(known, logs, 0.0)),
            np.where(lost, math.inf, np.sqrt(variance.clip(min=1e-26))),
        )

    def doubts(self) -> list[list[str]]:
        """What the weights of each estimate hold against their error bar."""
        return [doubts(self.control, each) for each in self.sums.weights]


class Halvings:
    """A chain's sampler, and on demand those of the same chain at dt/2, dt/4, and so on."""

    def __init__(self, control: Control) -> None:
        self.control, self.samplers = control, [Sampler(control)]

    def __getitem__(self, halvings: int) -> Sampler:
        while len(self.samplers) <= halvings:
            self.samplers.append(Sampler(OnFinerChain(self.control, len(self.samplers))))
        return self.samplers[halvings]


def to_the_limit(
    control: Control,
    chains: Sequence[Halvings],
    matrix: np.ndarray,
    tolerance: np.ndarray | float,
    seed: int,
    deadline: float,
    halvings: int = 0,
) -> Reading:
    """What dt → 0 adds to the combinations after so many `halvings`. More follow until little is
    left to extrapolate. Two chains cannot confirm the order, so that counts as two errors."""
    lever = 1 / (2**control.problem.stepper.order - 1)
    total = Reading(np.zeros(len(matrix)), np.zeros(len(matrix)))
    for depth in range(halvings, _MOST_HALVINGS):
        pair = [chain[depth + finer] for finer in (0, 1) for chain in chains]
        run = Contrasts(
            control, pair, np.hstack([-matrix, matrix]), seeds.derive(seed, "dt", depth)
        )
        change = run.refine(lambda _: tolerance / (1 + lever), deadline, judged=False)
        limit = total.plus(Reading((1 + lever) * change.value, (1 + lever) * change.stderr))
        limit = limit.plus(Reading(0 * change.value, lever * change.value / 2))
        biased = (lever * change.least / 2 > tolerance) & np.isfinite(change.value)
        if not biased.any() or ranks.agree(time.monotonic() > deadline):
            break
        total = total.plus(change)
    return limit
