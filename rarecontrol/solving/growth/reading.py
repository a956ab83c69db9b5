"""λ/ε from the history of some populations, with each of the ways in which it can err."""

import math
from typing import NamedTuple

import numpy as np
import torch

from rarecontrol.sampling.cloning import Populations

# Lineages have forgotten their past once their means keep less than this share of a variance.
_FORGOTTEN = 0.2
# A change that is this many standard errors large is taken as real.
_CHANCE = 2.0
# What is left of a transient that fades as 1/t, as a share of the change that is seen.
_LEFT = 1.3
# A drift of g has faded if the last half of a run has less than this share of that before.
_FADING = 0.25
# Populations are large enough while they lose less than this share of their lineages in the time
# that a lineage takes to forget. Beyond it, their bias falls far more slowly than 1/size.
MOST_DRIFT = 0.03
_SHORTEST_MEMORY = 1 / 8


class Reading(NamedTuple):
    """The first quarter of the run is left out. Errors are in λ/ε.

    Attributes:
        value: with the `bias` added back.
        noise: the standard error, from the spread of the independent populations.
        bias: half of the variance that the log of a population gains in a unit of time.
        transient: what the start may still add. It falls as the run grows longer.
        unseen: the loss of one particle more, to an event that was never drawn.
        drift: as `MOST_DRIFT`.
        skewness: of the value.
    """

    value: float
    noise: float
    bias: float
    transient: float
    unseen: float
    drift: float
    skewness: float
    average: float
    average_noise: float

    @classmethod
    def of(cls, run: Populations, path_time: float) -> "Reading":
        growth, potential, earned = torch.stack(run.history, 1).cpu().numpy()
        paths, first, middle = run.paths, math.ceil(run.paths / 4), math.ceil(run.paths / 2)

        def rates(totals: np.ndarray, begin: int = first, end: int = paths) -> np.ndarray:
            return np.asarray(totals[end] - totals[begin]) / ((end - begin) * path_time)

        own = rates(growth)
        bias = 0.5 * float(own.var(ddof=1)) * (paths - first) * path_time
        # A mean of g that moves on shows paths with no stationary law, whose rate is a false one.
        early, late = rates(potential, end=middle), rates(potential, middle)
        moves_on = abs(late.mean()) > _FADING * abs(early.mean())
        changes = rates(growth, end=middle) - rates(growth, middle), late * moves_on
        transient = _LEFT * math.hypot(*(beyond_chance(c.mean(), _noise(c)) for c in changes))
        memory = _SHORTEST_MEMORY
        if run.memory is not None and run.memory.share < _FORGOTTEN:
            memory = max(memory, run.memory.share * run.memory.paths / 2)
        elif not run.is_exact:
            # Wells that exchange no paths are ranked by their growth alone, to about 1/T.
            transient = math.hypot(transient, 1 / (paths * path_time))
        gains = np.diff(growth[first:], axis=0)
        gains = (gains - gains.mean()) / (gains.std() or 1.0)
        return cls(
            value=float(own.mean()) + bias,
            noise=_noise(own),
            bias=bias,
            transient=transient,
            unseen=1 / (len(run.values) * paths * path_time),
            drift=2 * bias * memory * path_time,
            skewness=float((gains**3).mean()) / math.sqrt(gains.size),
            average=float(rates(earned).mean()),
            average_noise=_noise(rates(earned)),
        )

    @property
    def stderr(self) -> float:
        return math.hypot(self.noise, self.bias, self.transient, self.unseen)


def has_settled(run: Populations) -> bool:
    return run.is_exact or (run.memory is not None and run.memory.share < _FORGOTTEN)


def beyond_chance(change: float, noise: float) -> float:
    return max(abs(float(change)) - _CHANCE * noise, 0.0)


def _noise(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values))
