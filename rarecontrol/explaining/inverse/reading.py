"""Reads a quantile and its shortfall from heights above an edge whose probability is known."""

import math
from typing import NamedTuple

import numpy as np
import torch

from rarecontrol.explaining.inverse.heights import Heights, HeightSampler
from rarecontrol.problems.base import Outcome
from rarecontrol.sampling.weights import Weights
from rarecontrol.solving.driver import Sample
from rarecontrol.solving.verdict import LEAST_EFFECTIVE_PATHS, doubts, family_doubts
from rarecontrol.support import seeds

# A level that so many families tie at is an atom.
_TIES = 8
# With fewer effective paths above a level, their own spread says little.
_FEW = 30
# The least share of the tolerance that is left to this sample.
_LEAST_SHARE = 0.4
_NORMALS = np.linspace(-5, 5, 201)
_CHANCES = np.exp(-(_NORMALS**2) / 2) / np.exp(-(_NORMALS**2) / 2).sum()


class Anchor(NamedTuple):
    """log P(H ≥ level), with its standard error."""

    level: float
    log: float
    stderr: float


class Reading(NamedTuple):
    """`error` is the relative one of P(H ≥ value), and `noise` the heights' part of it."""

    value: float
    stderr: float
    shortfall: float
    shortfall_stderr: float
    log_probability: float
    error: float
    noise: float
    is_atom: bool


class Survival:
    """P(H ≥ c) above the `edge`. Where that lies just above an `atom`, also at the atom."""

    def __init__(self, heights: Heights, edge: Anchor, atom: Anchor | None) -> None:
        self.edge, self.atom, self.families = edge, atom, heights.families
        self.heights, logs, self.family = heights.descending
        self.weights = np.exp(logs - logs.max())
        self.weights /= self.weights.sum()
        self.shares, self.totals = self.weights.cumsum(), self.by_family(1.0)
        self.effective = 1 / float(self.totals @ self.totals)

    def by_family(self, values: np.ndarray | float) -> np.ndarray:
        return np.bincount(self.family, self.weights * values, self.families)

    def last_at(self, shares: np.ndarray | float) -> np.ndarray:
        """The last path at the highest level that these shares of the weight reach."""
        first = np.searchsorted(self.shares, shares).clip(max=len(self.shares) - 1)
        return np.searchsorted(-self.heights, -self.heights[first], "right") - 1

    def is_atom(self, level: float) -> bool:
        return len(np.unique(self.family[self.heights == level])) >= _TIES

    def anchor(self, last: int) -> Anchor:
        level, share = float(self.heights[last]), float(self.shares[last])
        noise = np.linalg.norm(self.by_family(self.heights >= level) / share - self.totals)
        return Anchor(level, self.edge.log + math.log(share), math.hypot(self.edge.stderr, noise))

    def read(self, log_probability: float) -> Reading:
        """The errors are those of reading it at a probability that errs as the estimates do."""
        edge, wanted = self.edge, math.exp(min(log_probability - self.edge.log, 700))
        last = int(self.last_at(wanted))
        level, share = float(self.heights[last]), float(self.shares[last])
        above, is_atom = self.heights >= level, self.is_atom(level)
        excess = self.heights - level
        mean = float(self.weights @ (above * excess)) / share
        of_share = self.by_family(above) / share - self.totals
        of_mean = self.by_family(above * (excess - mean)) / share
        noise = float(np.linalg.norm(of_share))
        if is_atom or wanted * self.effective < _FEW:
            noise = max(noise, math.sqrt(max(1 / wanted - 1, 0) / self.effective))
        error = math.hypot(edge.stderr, noise)

        others = wanted * np.exp(min(error, 10) * _NORMALS)
        lasts = self.last_at(others)
        levels = self.heights[lasts]
        means = level + (self.weights * excess).cumsum()[lasts] / self.shares[lasts]
        found = Anchor(level, edge.log + math.log(share), error), level + mean
        if (atom := self.atom) is not None:
            gain = math.exp(edge.log - atom.log) * float(self.weights @ self.heights - atom.level)
            levels[others > 1], means[others > 1] = atom.level, atom.level + gain
            if wanted > 1:
                found, is_atom, of_share = (atom, atom.level + gain), True, 0 * of_share
                of_mean = math.exp(edge.log - atom.log) * self.by_family(excess - mean)
                of_mean = np.append(of_mean[1:], math.hypot(gain * error, gain * atom.stderr))
        (value, log, _), shortfall = found
        moved = _rms(means - shortfall)
        both = 2 * moved / max(error, 1e-300) * float(of_share @ of_mean)
        variance = moved**2 + both + float(of_mean @ of_mean)
        if is_atom:
            # One path more might have lain an atom higher.
            below = self.heights[last + 1] if last + 1 < len(self.heights) else edge.level
            variance += (np.nan_to_num(level - below, posinf=0) / (share * self.effective)) ** 2
        stderrs = _rms(levels - value), math.sqrt(max(variance, 0))
        return Reading(value, stderrs[0], shortfall, stderrs[1], log, error, noise, is_atom)

    def weights_above(self, level: float, power: int) -> Weights:
        """What each family adds to E[(H − level)^power; H ≥ level]."""
        values = (self.heights >= level) * abs(self.heights - level) ** power
        return Weights.of(Outcome(torch.from_numpy(self.by_family(values)).log()))


class QuantileSample(Sample):
    """It grows until P(H ≥ quantile) is known to `rtol`."""

    fastest_growth = 8.0

    def __init__(
        self,
        sampler: HeightSampler,
        anchors: tuple[Anchor, Anchor | None],
        log_probability: float,
        rtol: float,
        seed: int,
    ) -> None:
        self.sampler, self.anchors, self.log_probability = sampler, anchors, log_probability
        self.tolerance = math.sqrt(
            max(rtol**2 - anchors[0].stderr ** 2, (_LEAST_SHARE * rtol) ** 2)
        )
        self.seed, self.heights = seed, Heights()
        self.survival: Survival | None = None

    @property
    def count(self) -> int:
        return self.heights.families

    @property
    def path_work(self) -> float:
        return self.sampler.path_work

    def draw(self, paths: int) -> None:
        heights = self.heights + self.sampler.draw(paths, seeds.derive(self.seed, self.count))
        if len(heights.descending.height):
            survival = Survival(heights, *self.anchors)
            self.reading, self.survival = survival.read(self.log_probability), survival
        self.heights = heights

    def shortfall(self) -> float:
        if self.survival is None:
            return math.inf
        found, tolerance = self.reading, self.tolerance
        if found.is_atom and found.stderr < 1e-3 * np.ptp(self.survival.heights) + 1e-300:
            # It is enough to see that too few paths lie above it, and how far.
            passing = min(math.exp(found.log_probability - self.anchors[0].log), 1)
            enough = math.sqrt(1 / (passing * self.survival.effective)) / tolerance / 2
            return max(found.noise * math.sqrt(LEAST_EFFECTIVE_PATHS), enough)
        return found.noise / tolerance

    def families_above(self) -> int:
        """That have passed the quantile."""
        assert self.survival is not None
        return self.survival.weights_above(self.reading.value, 1).hits

    def is_doubted(self) -> bool:
        return bool(self.doubts())

    def doubts(self) -> list[str]:
        """Of the paths above the quantile, and then of how far above it they lie."""
        assert self.survival is not None
        control, level = self.sampler.control, self.reading.value
        for power, subject in enumerate(["Above the quantile", "For the shortfall"]):
            weights = self.survival.weights_above(level, power)
            if power and self.reading.is_atom and weights.hits < LEAST_EFFECTIVE_PATHS:
                break
            branches = self.sampler.branches
            found = (
                family_doubts(control.problem, weights) if branches else doubts(control, weights)
            )
            if found:
                return [f"{subject}: {found[0]}"]
        return []


def _rms(values: np.ndarray) -> float:
    return math.sqrt(float(_CHANCES @ values**2))
