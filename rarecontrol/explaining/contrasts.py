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

_MOST_GROWTH, _MOST_HALVINGS = 8, 5
# Aim below the tolerance, so that the next batch is nearly always the last.
_MARGIN = 1.2
# A batch takes at most this share of the time that is left, since the machine may slow down.
_SHARE_OF_THE_REST = 0.5


class Reading(NamedTuple):
    """One entry for each combination."""

    value: np.ndarray
    noise: np.ndarray
    correction: np.ndarray  # what extrapolation to dt = 0 added to the finer chain's value
    correction_noise: np.ndarray

    @property
    def stderr(self) -> np.ndarray:
        """Two chains cannot confirm the scheme's order, so the correction counts as two."""
        return np.hypot(self.noise, self.correction / 2)


class Contrasts:
    """`matrix` (combinations, estimates) acts on the logs of what the `chains` estimate. If they
    are `extrapolated`, each also runs at half its step. All are drawn by the `control`."""

    def __init__(
        self,
        control: Control,
        chains: Sequence[Sampler],
        matrix: np.ndarray,
        extrapolated: bool,
        seed: int,
    ) -> None:
        self.control, self.chains, self.matrix, self.seed = control, chains, matrix, seed
        self.extrapolated, self.batches = extrapolated, 0
        self.samplers, self.halvings, self.sums = list(chains), 0, Coupled()
        if extrapolated:
            self._halve()

    def draw(self, paths: int) -> None:
        started = time.perf_counter()
        self.sums += draw_coupled(self.samplers, paths, seeds.derive(self.seed, self.batches))
        self.pace = ranks.agree(time.perf_counter() - started) / paths
        self.batches += 1

    def refine(
        self, first: int, tolerance: Callable[[Reading], np.ndarray | float], deadline: float
    ) -> Reading:
        """From `first` paths on, until every error is within its tolerance or the time is up."""
        patience = math.inf
        if not self.sums.count:
            self.draw(first)
        while True:
            found, count = self.read(), self.sums.count
            wanted, left = tolerance(found), ranks.agree(deadline - time.monotonic())
            affordable = _SHARE_OF_THE_REST * left / self.pace
            biased = (abs(found.correction) - 2 * found.correction_noise > wanted).any()
            if biased and self.halvings < _MOST_HALVINGS and affordable > 4 * first:
                self._halve()
                self.draw(first)
                continue
            shortfall = float(np.max((found.noise if biased else found.stderr) / wanted))
            if not 1 < shortfall < math.inf:
                # A few outliers can fail a short run. They stay in the sample as it grows.
                patience = min(patience, EXTENSION * count)
                if count >= patience or not any(self.doubts()):
                    return found
            growth = min(_MARGIN * shortfall**2, _MOST_GROWTH) if shortfall > 1 else 2.0
            if affordable < first / 2:
                return found
            self.draw(math.ceil(min(count * max(growth - 1, 0.5), affordable)))

    def read(self) -> Reading:
        """A combination of an estimate that is 0 has an infinite error."""
        weights, problem = self.sums.weights, self.control.problem
        with np.errstate(divide="ignore", invalid="ignore"):
            logs, covariance = self.sums.log_means(), np.nan_to_num(self.sums.covariance())
        # Chains that agreed on every path so far may still differ on the next.
        unseen = np.array([max(each.effective_paths, 1) ** -2 for each in weights])
        covariance = covariance + np.diag(unseen) * (problem.sharp_edge or problem.splits)
        known, limit, added = np.isfinite(logs), self.matrix, 0 * self.matrix
        if self.extrapolated:
            lever = 1 / (2**problem.stepper.order - 1)
            added = np.hstack([-lever * self.matrix, lever * self.matrix])
            limit = np.hstack([0 * self.matrix, self.matrix]) + added
        logs, lost = np.where(known, logs, 0.0), abs(limit) @ ~known > 0

        def noise(rows: np.ndarray) -> np.ndarray:
            variance = np.einsum("ij,jk,ik->i", rows, covariance, rows)
            return np.where(lost, math.inf, np.sqrt(variance.clip(min=1e-26)))

        value = np.where(lost, math.nan, limit @ logs)
        return Reading(value, noise(limit), np.where(lost, 0.0, added @ logs), noise(added))

    def doubts(self) -> list[list[str]]:
        """What the weights of each estimate hold against their error bar."""
        return [doubts(self.control, each) for each in self.sums.weights[-self.matrix.shape[1] :]]

    def _halve(self) -> None:
        self.halvings, self.sums = self.halvings + 1, Coupled()
        finer = [Sampler(OnFinerChain(chain.control, self.halvings)) for chain in self.chains]
        self.samplers = [*self.samplers[-len(finer) :], *finer]
