"""Groups paths into routes, which a valley in the law of a coordinate's extreme divides."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

_MARKS = ("min x[{}]", "max x[{}]")
_BINS, _MOST_ROUTES = 256, 8
# The density is smoothed over at least this share of the spread, so that an edge is no peak.
_LEAST_BANDWIDTH = 0.1
# A valley lies below this share of the peaks on both sides, by so many standard errors. Paths that
# leave evenly in all directions of a plane show one of about a half.
_VALLEY, _SIGMAS = 0.35, 4.0


@dataclass(frozen=True)
class Route:
    """Its `share` of the quantity, that share's `stderr`, and the `condition` that defines it."""

    share: float
    stderr: float
    condition: str

    def __str__(self) -> str:
        return f"{self.share:.1%} ± {self.stderr:.1%}: {self.condition}"


class _Cut(NamedTuple):
    depth: float  # the valley's density over the lower peak's
    threshold: float
    mark: int = 0


def marks_of(states: Tensor) -> Tensor:
    """What tells routes apart, (paths, 2 d)."""
    return torch.cat([states.amin(0), states.amax(0)], -1)


def find_routes(marks: Tensor, weights: Tensor, family: Tensor) -> tuple[list[Route], Tensor]:
    """The routes, largest first, and each path's number among them. The weights sum to 1."""
    values, mass, d = marks.cpu().numpy(), weights.cpu().numpy(), marks.shape[1] // len(_MARKS)
    kin = np.unique(family.cpu().numpy(), return_inverse=True)[1]
    pending = [(np.arange(len(mass)), list[str]())]
    groups: list[tuple[np.ndarray, list[str]]] = []
    while pending:
        rows, conditions = pending.pop(0)
        room = len(groups) + len(pending) + 2 <= _MOST_ROUTES
        cut = _deepest_cut(values[rows], mass[rows], kin[rows]) if room else None
        if cut is None:
            groups.append((rows, conditions))
            continue
        name, above = (
            _MARKS[cut.mark // d].format(cut.mark % d),
            values[rows, cut.mark] > cut.threshold,
        )
        for side, sign in ((above, ">"), (~above, "≤")):
            pending.append((rows[side], [*conditions, f"{name} {sign} {cut.threshold:g}"]))
    groups.sort(key=lambda group: -mass[group[0]].sum())
    routes, numbers = [], np.zeros(len(mass), dtype=np.int64)
    for number, (rows, conditions) in enumerate(groups):
        numbers[rows], share = number, float(mass[np.sort(rows)].sum() / mass.sum())
        excess = np.bincount(kin, mass * (np.isin(np.arange(len(mass)), rows) - share))
        condition = ", ".join(conditions) or "all paths"
        routes.append(Route(share, float(np.linalg.norm(excess)), condition))
    return routes, torch.from_numpy(numbers).to(marks.device)


def _deepest_cut(values: np.ndarray, mass: np.ndarray, kin: np.ndarray) -> _Cut | None:
    mass = mass / mass.sum()
    effective = 1 / float(np.square(np.bincount(kin, mass)).sum())
    cuts = (_valley(column, mass, effective) for column in values.T)
    return min((cut._replace(mark=j) for j, cut in enumerate(cuts) if cut), default=None)


def _valley(values: np.ndarray, mass: np.ndarray, effective: float) -> _Cut | None:
    spread = math.sqrt(mass @ np.square(values - mass @ values))
    if spread <= 1e-12 * np.abs(values).max():
        return None
    counts, edges = np.histogram(values, _BINS, weights=effective * mass)
    bandwidth = max(spread * max(_LEAST_BANDWIDTH, 0.5 * effective**-0.2), edges[1] - edges[0])
    bins = bandwidth / (edges[1] - edges[0])
    # In this unit, a density is a count whose variance is itself.
    unit = 2 * math.sqrt(math.pi) * bins
    density = unit * scipy.ndimage.gaussian_filter1d(counts, bins, mode="constant")
    peak = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    clear = (density <= _VALLEY * peak) & (peak - density > _SIGMAS * np.sqrt(peak + density))
    if not clear.any():
        return None
    depths = np.where(clear, (density + 1) / (peak + 1), np.inf)
    floor = np.flatnonzero(depths == depths.min())
    # No more digits than the smoothing resolves.
    threshold = round(edges[floor[len(floor) // 2]], -math.floor(math.log10(bandwidth / 2)))
    return _Cut(float(depths.min()), float(threshold) + 0.0)
