"""The families of a weighted ensemble on one chain, and the mean time that they give.

With S the share that has not arrived, and λ the rate after the time t₀, Eτ = ∫₀^t₀ S dt + S(t₀)/λ.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from rarecontrol.controls.base import Control
from rarecontrol.controls.plain import Plain
from rarecontrol.problems.base import Outcome
from rarecontrol.problems.findings.stability import Points, instability
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.chunks import Chunk, summed
from rarecontrol.sampling.kernel import Kernel
from rarecontrol.sampling.noise import Noise
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.weights import Weights
from rarecontrol.solving.long_time.ensemble_pilot import EnsemblePilot
from rarecontrol.solving.long_time.other_wells import other_wells
from rarecontrol.solving.verdict import cross_checked, family_doubts, report
from rarecontrol.splitting.ensemble import Ensemble
from rarecontrol.support import budget, clock, ranks, seeds
from rarecontrol.support.threads import usable_threads

# In units of t₀, the ends of the early stretch that tests the law, and of the two that give λ.
_ENDS = (0.5, 1.0, 3.0, 5.0)
# For plain paths t₀ is the mean time itself.
_PLAIN_ENDS, _PLAIN_INTERVAL = (0.5, 1.0, 2.0, 3.0), 128
# A chunk keeps about so many numbers alive, in at most so many particles.
_NUMBERS, _PARTICLES = 2**17, 4096
# The start is taken to be forgotten exponentially, from a gap of at most 1 in log λ.
_WIDEST_GAP, _SIGMAS = 0.7, 3.5
# A short trial is rough, and plain paths end in a long wait for the last few.
_CLEAR_LOSS = 2.0
# Paths forget, so a step's error cannot build up over their whole length.
_STABLE_STEPS = 200
DRIFTS = "The rate of arriving does not settle with time, so paths linger in more than one well."


def family_time(pilot: EnsemblePilot) -> float:
    """That which the descendants of one path are simulated for, in all."""
    return pilot.crowd * _ENDS[-1] * pilot.settling


def _left_of(gap: float) -> float:
    """What is left, over the stretches after t₀, of this gap in the stretch before."""
    decay = -math.log(gap) / (_ENDS[0] + _ENDS[1]) * 2 if gap > 0 else math.inf
    return math.exp(-decay) / (decay * (_ENDS[-1] - _ENDS[1]))


@dataclass(frozen=True)
class _Sums:
    """Over families, of the weight that arrives before t₀ and the time that this saves, and then
    of the weight that arrives in each stretch and of the time spent in it. Also their products."""

    late: Weights = field(default_factory=Weights)
    first: np.ndarray = field(default_factory=lambda: np.zeros(8))
    second: np.ndarray = field(default_factory=lambda: np.zeros((8, 8)))
    steps: int = 0

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(*(getattr(self, name) + getattr(other, name) for name in vars(self)))

    def noise(self, slopes: np.ndarray) -> float:
        """Of a function of the means, with these slopes."""
        count = self.late.count
        covariance = self.second / count - np.outer(self.first, self.first) / count**2
        return math.sqrt(max(float(slopes @ covariance @ slopes), 0.0) / max(count - 1, 1))

    def log_rate(self, stretches: list[int]) -> tuple[float, np.ndarray]:
        """With its slopes."""
        means, slopes = self.first / self.late.count, np.zeros(8)
        hits, times = [2 + j for j in stretches], [5 + j for j in stretches]
        if not means[hits].sum():
            return -math.inf, slopes
        slopes[hits], slopes[times] = 1 / means[hits].sum(), -1 / means[times].sum()
        return math.log(means[hits].sum() / means[times].sum()), slopes


class EnsembleFamilies:
    """Each descends from one starting path. Unless it `branches`, that is all of it."""

    result: Result

    def __init__(
        self, grid: StoppedProblem, pilot: EnsemblePilot, branches: bool, seed: int
    ) -> None:
        self.grid, self.pilot, self.branches, self.seed = grid, pilot, branches, seed
        self.control: Control = Plain(grid)
        self.kernel, self.sums, self.seconds = Kernel(self.control), _Sums(), 0.0
        self.interval, unit, ends = max(1, round(pilot.interval / grid.dt)), pilot.settling, _ENDS
        if not self.branches:
            unit, ends = max(pilot.mean_time, unit), _PLAIN_ENDS
            self.interval = math.ceil(min(_PLAIN_INTERVAL, unit / grid.dt / 8))
        self.ends = [self.interval * math.ceil(e * unit / grid.dt / self.interval) for e in ends]
        self.crowd = pilot.crowd if self.branches else 1.0
        steps = self.ends[-1] if self.branches else self.ends[1]
        self.path_work = self.kernel.step_work * self.crowd * steps

    @property
    def count(self) -> int:
        return self.sums.late.count

    @property
    def to_judge(self) -> Weights:
        return self.sums.late

    def draw(self, paths: int) -> None:
        grid, watch, seed = self.grid, clock.Stopwatch(), seeds.derive(self.seed, self.count)
        size = math.ceil(min(_PARTICLES, _NUMBERS / grid.sde.dimension) / self.crowd)
        visited: list[Points] = []

        def run(chunk: Chunk) -> _Sums:
            sums, points = self._families(chunk, Noise(grid, seed, chunk.number))
            visited.extend([points] * (chunk.number == 0))
            return sums

        sums = self.sums + summed(
            "ensemble", paths, size, run, usable_threads(grid.device), _Sums()
        )
        with budget.untimed():
            points = ranks.agree(visited)[0]
            unstable = instability(grid, points, _STABLE_STEPS) if len(points.k) else None
        self.sums, self.seconds = sums, self.seconds + watch.seconds
        self.result = self._judged(unstable)

    def beats_plain_paths(self) -> bool:
        """In relative variance times the time simulated, which for them is the mean time.

        It does not where the level gives no warning of the step that limits the rate.
        """
        simulated = self.sums.steps * self.grid.dt
        cost = simulated * min(self.to_judge.log_stderr, 1.0) ** 2
        return cost < _CLEAR_LOSS * min(self.result.value, self.pilot.mean_time)

    def cross_checked(self, result: Result) -> Result:
        return cross_checked(result, lambda: other_wells(self.pilot.problem)[0])

    def _families(self, chunk: Chunk, noise: Noise) -> tuple[_Sums, Points]:
        grid, t0 = self.grid, self.ends[1] * self.grid.dt
        starts = self.control.begin(chunk.paths, noise.generator).state[0]
        ensemble, sums = (
            Ensemble(grid, starts, noise, self.kernel),
            starts.new_zeros(8, chunk.paths),
        )
        points = ensemble.points
        while ensemble.k < self.ends[-1] and len(ensemble):
            chunk.check()
            stretch = sum(ensemble.k >= end for end in self.ends) - 1
            if stretch >= 0:
                sums[5 + stretch].index_add_(
                    0, ensemble.ancestors, ensemble.weights * self.interval * grid.dt
                )
            ancestors, weights, times = ensemble.walk(self.interval)
            if stretch >= 0:
                sums[2 + stretch].index_add_(0, ancestors, weights)
                sums[5 + stretch].index_add_(0, ancestors, weights * (times - ensemble.time))
            if stretch < 1:
                sums[:2].index_add_(1, ancestors, torch.stack([weights, weights * (t0 - times)]))
            points = ensemble.points if len(ensemble) else points
            if self.branches:
                ensemble.branch(self.pilot.importance, noise.generator)
        # Branching is judged by what each family brings in, and plain paths by their lengths.
        judged = sums[3:5].sum(0) if self.branches else t0 - sums[1] + sums[6:].sum(0)
        rows, late = sums.cpu().numpy(), Weights.of(Outcome(judged.log()))
        return _Sums(late, rows.sum(1), rows @ rows.T, ensemble.steps), points

    def _judged(self, unstable: str | None) -> Result:
        sums, grid, t0 = self.sums, self.grid, self.ends[1] * self.grid.dt
        (gone, saved), (log_rate, slopes) = sums.first[:2] / self.count, sums.log_rate([1, 2])
        left = max(1 - gone, 0.0)
        wait = math.exp(-log_rate) if left else 0.0
        mean = t0 - saved + left * wait
        reasons = [unstable] if unstable else family_doubts(grid, sums.late)
        stderr, share = math.inf, left * wait / mean if mean < math.inf else 1.0
        if mean < math.inf:
            whole = -share * slopes - np.array([wait, 1, *[0] * 6]) / mean
            (early, early_noise), (late, late_noise) = self._gap([0], [1, 2]), self._gap([1], [2])
            memory = share * _left_of(min(early - early_noise, _WIDEST_GAP))
            stderr = math.hypot(sums.noise(whole), memory)
            if late > _SIGMAS * late_noise + stderr / share or memory > sums.noise(whole):
                reasons.append(DRIFTS)
        checked = ("the rate of arriving at earlier times",)
        result = report(
            grid, sums.late, self.seconds, tuple(reasons), checked, not unstable, self.kernel.way
        )
        return replace(
            result,
            log_value=math.log(mean),
            log_stderr=stderr,
            rel_error=stderr * math.sqrt(self.count),
            mean_path_length=self.ends[-1] * grid.dt,
            method="ensemble",
        )

    def _gap(self, some: list[int], others: list[int]) -> tuple[float, float]:
        """Between the log rates of two sets of stretches, and its standard error."""
        (first, one), (second, other) = self.sums.log_rate(some), self.sums.log_rate(others)
        return (
            (abs(first - second), self.sums.noise(one - other))
            if one.any() and other.any()
            else (0.0, 0.0)
        )
