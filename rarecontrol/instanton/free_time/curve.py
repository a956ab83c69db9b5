"""A path as nodes and the times between them, and the ways to lay those nodes anew."""

from typing import NamedTuple

import numpy as np
import scipy

_FEWEST_SEGMENTS, _MOST_SEGMENTS = 24, 4096
# This share of the nodes is spread evenly in time, so that slow stretches keep some.
_EVEN_SHARE = 0.2
# A coordinate is resolved to its own range, down to this share of the widest one.
_LEAST_RANGE = 0.1
# A segment shorter than this stands still. Others turn by about this angle at most.
STILL, _TURN = 1e-4, 0.4
_OUTLINE_POINTS = 1000


class Curve(NamedTuple):
    nodes: np.ndarray  # (n + 1, d), from the start, in units in which the target is about 1 away
    durations: np.ndarray  # (n,)

    @property
    def times(self) -> np.ndarray:
        return np.concatenate([[0.0], self.durations.cumsum()])

    @property
    def lengths(self) -> np.ndarray:
        return np.linalg.norm(np.diff(self.nodes, axis=0), axis=1)

    def remeshed(self, tolerance: float) -> "Curve":
        """With a second difference of about `tolerance` times the range, at every node."""
        ranges = np.ptp(self.nodes, axis=0)
        ranges = np.maximum(ranges, _LEAST_RANGE * ranges.max() + np.finfo(float).tiny)
        velocity = np.diff(self.nodes / ranges, axis=0) / self.durations[:, None]
        turning = np.linalg.norm(np.diff(velocity, axis=0), axis=1)
        around = (self.durations[1:] + self.durations[:-1]) / 2
        speed = np.linalg.norm(velocity, axis=1) + STILL / self.durations
        angle = 2 * turning / (speed[1:] + speed[:-1])
        density = np.maximum(np.sqrt(turning / around / tolerance), angle / (_TURN * around))
        needed = np.convolve(
            np.pad(density * around, 2, "edge"), np.array([1, 3, 3, 1]) / 8, "valid"
        )
        needed += _EVEN_SHARE * max(needed.sum(), 1.0) * self.durations / self.durations.sum()
        count = int(np.clip(needed.sum(), _FEWEST_SEGMENTS, _MOST_SEGMENTS))
        passed = np.concatenate([[0.0], needed.cumsum()])
        return self._at(np.interp(np.linspace(0, passed[-1], count + 1), passed, self.times))

    def without_rests(self) -> "Curve":
        """A wait at a fixed point gains nothing once the path has all but stopped there."""
        moving = self.lengths > STILL**1.5
        if moving.sum() < 2:
            return self
        return Curve(self.nodes[np.append(True, moving)], self.durations[moving])

    def halved(self) -> "Curve":
        return self._at(np.concatenate([[0.0], np.repeat(self.durations / 2, 2).cumsum()]))

    def waiting(self, end: int) -> "Curve":
        """Twice as long, by standing at the first node (0) or at the last (−1)."""
        count = len(self.durations)
        widths = (count, 0) if end == 0 else (0, count)
        return Curve(
            np.pad(self.nodes, (widths, (0, 0)), mode="edge"),
            np.pad(self.durations, widths, constant_values=self.durations.mean()),
        )

    def cut_at(self, node: int) -> "Curve":
        return self._at(np.linspace(0, self.times[node], max(node, _FEWEST_SEGMENTS) + 1))

    def distance(self, other: "Curve") -> float:
        """How far either strays from the other, whatever their timing."""
        a, b = self._outline(), other._outline()
        ends = float(np.linalg.norm(a[-1] - b[-1]))
        return max(
            scipy.spatial.KDTree(a).query(b)[0].max(),
            scipy.spatial.KDTree(b).query(a)[0].max(),
            ends,
        )

    def _at(self, times: np.ndarray) -> "Curve":
        return Curve(scipy.interpolate.CubicSpline(self.times, self.nodes)(times), np.diff(times))

    def _outline(self) -> np.ndarray:
        passed = np.concatenate([[0.0], self.lengths.cumsum()])
        marks = np.linspace(0, passed[-1], max(_OUTLINE_POINTS, 2 * len(self.durations)))
        return np.stack([np.interp(marks, passed, column) for column in self.nodes.T], 1)
