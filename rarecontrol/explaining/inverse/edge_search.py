"""Solves a little below the quantile, and reads it from that estimator's paths."""

import math
from dataclasses import replace

import numpy as np

from rarecontrol.explaining.inverse.climb import Climb, climb, just_above, raised
from rarecontrol.explaining.inverse.heights import HeightSampler
from rarecontrol.explaining.inverse.reading import Anchor, QuantileSample
from rarecontrol.explaining.inverse.results import Quantile
from rarecontrol.problems.base import Problem
from rarecontrol.problems.derived.highest import LOST
from rarecontrol.problems.exits import ExitProbability
from rarecontrol.sampling.result import Result
from rarecontrol.solving.driver import drive
from rarecontrol.solving.solve import answer
from rarecontrol.support import budget, seeds
from rarecontrol.support.clock import OutOfTime

# The counted work of aiming. Of the time that is left, its share and that of a solve.
_AIMING_WORK, _AIMING, _SOLVING = 0.3, 0.25, 0.75
# Of the tolerance, the edge's share. The edge lies so many of its errors below the quantile.
_EDGE_SHARE, _SIGMAS, _AIM_SIGMAS = 0.9, 3.0, 1.7
_MOST_EDGES, _PILOT_PATHS, _SEEN = 6, 1024, 30
# Another solve may pay where fewer than this share of the paths above the edge count.
_DEEP, _LEAST_SOLVE_WORK = 0.25, 2.0
# Where no solve tells the time step's error, the step is this much shorter than the aim's.
_FINER = 8
_OUT_OF_TIME = "The time budget ended before the quantile was found. Raise seconds."
_NO_EDGE = "No level could be found that is passed a little more often than the quantile."
_LOST = "Paths that go on beyond the quantile blow up, so the shortfall is infinite or unknown."
_UNCHECKED = "No solve has checked the burn-in. Give a lower probability."
_LEAKS = (
    "Paths that leave the well during the burn-in count at this level, and not at the problem's "
    "own. Give the start a law in place of stationary()."
)
_BOUNDED = "The level seems to end there: noise up to 32 times as strong does not pass it."


class EdgeSearch:
    """`best` is the answer so far."""

    aim: Climb

    def __init__(self, problem: Problem, probability: float, rtol: float, seed: int) -> None:
        self.problem, self.log, self.rtol, self.seed = problem, math.log(probability), rtol, seed
        self.best = Quantile(probability, reasons=(_OUT_OF_TIME,))

    def run(self) -> None:
        with budget.stage("aiming", _AIMING) as stage:
            self.aim = climb(self.problem, self.log, _AIMING_WORK, seeds.derive(self.seed, "aim"))
        if stage.cut:
            return
        noise = self.aim.noise(self.log)
        edge, atom = self._aimed(self._likelier(_AIM_SIGMAS * noise), self.log + noise), None
        for number in range(_MOST_EDGES):
            seed = seeds.derive(self.seed, number)
            result = self._solved(edge, seed)
            if result is not None and not math.isfinite(result.log_value + result.log_stderr):
                self.best = replace(self.best, reliable=False, reasons=result.reasons)
                return
            anchor = Anchor(edge, *((result.log_value, result.log_stderr) if result else (0, 0)))
            if atom is None and anchor.log - _SIGMAS * anchor.stderr < self.log:
                miss = self.aim.log_at(edge) - anchor.log
                edge = self._aimed(self._likelier(noise / 2) + miss, math.inf, below=edge)
                continue
            sample = self._pilot(result, anchor, atom, seed)
            if (higher := self._higher(sample, result)) is None:
                return
            edge, atom = higher
        self.best = replace(self.best, reliable=False, reasons=(_NO_EDGE,))

    def _likelier(self, noise: float) -> float:
        """The log of a probability that stays above the quantile's, if it errs by this much."""
        rest = -math.expm1(self.log)
        log_odds = self.log - math.log(rest) + noise + (_SIGMAS + 2) * self.rtol / rest
        return -float(np.logaddexp(0, -log_odds))

    def _aimed(self, wanted: float, least: float, below: float = math.inf) -> float:
        """An edge that is passed about as often as `wanted`. It does not take in a large atom
        while the next level has at `least` this log probability."""
        levels, logs = self.aim.levels, self.aim.logs
        j = min(np.searchsorted(-logs, -wanted, "right"), np.searchsorted(levels, below)) - 1
        j += j + 1 < len(logs) and logs[j + 1] > least
        return float(levels[j - 1] + levels[j]) / 2 if j > 0 else -math.inf

    def _solved(self, edge: float, seed: int) -> Result | None:
        if edge == -math.inf:
            return None
        with budget.stage(share=_SOLVING):
            return answer(raised(self.problem, edge), _EDGE_SHARE * self.rtol, seed)
        raise OutOfTime

    def _pilot(
        self, result: Result | None, edge: Anchor, atom: Anchor | None, seed: int
    ) -> QuantileSample:
        grid, paths = self.aim.grid, float(_PILOT_PATHS)
        if result is not None and result.control is not None:
            grid, paths = result.control.problem, min(paths * (1 + result.rel_error), result.paths)
        elif grid.continuous:
            grid = grid.on_grid(grid.dt / _FINER, grid.scheme)
        sampler, seed = HeightSampler(grid, result, edge.level), seeds.derive(seed, "heights")
        sample = QuantileSample(sampler, (edge, atom), self.log, self.rtol, seed)
        drive(sample, paths, "heights", allowance=0)
        return sample

    def _higher(
        self, sample: QuantileSample, result: Result | None
    ) -> tuple[float, Anchor | None] | None:
        """A better edge, and the atom that it lies just above. Or else it finishes the sample."""
        survival, edge = sample.survival, sample.anchors[0]
        solving = sum(attempt.work for attempt in result.attempts) if result else 0.0
        ahead = sample.count * sample.path_work * min(sample.shortfall(), 1e100) ** 2
        is_deep = self.log - edge.log < math.log(_DEEP) and ahead > max(solving, _LEAST_SOLVE_WORK)
        if survival is None or not is_deep:
            drive(sample, sample.count, "heights")
            self._report(sample, result)
            return self._beyond_an_atom(sample, result)
        wanted = math.exp(self._likelier(_AIM_SIGMAS / math.sqrt(_SEEN)) - edge.log)
        last = int(survival.last_at(max(wanted, _SEEN / survival.effective)))
        seen = survival.anchor(last)
        if not survival.is_atom(seen.level):
            return seen.level, None
        if self.aim.is_a_bound(seen.level):
            self._report(sample, result, _BOUNDED)
            return None
        return just_above(seen.level), seen

    def _beyond_an_atom(
        self, sample: QuantileSample, result: Result | None
    ) -> tuple[float, Anchor] | None:
        """The few paths above it may hold most of the shortfall, so they need their own solve."""
        if sample.survival is None or not (found := sample.reading).is_atom:
            return None
        is_known = result is not None and sample.families_above() >= _SEEN
        if is_known or found.value < sample.anchors[0].level or self.aim.is_a_bound(found.value):
            return None
        self.best = replace(self.best, reliable=False, reasons=(_OUT_OF_TIME,))
        return just_above(found.value), Anchor(found.value, found.log_probability, found.error)

    def _doubts(self, sample: QuantileSample, result: Result | None) -> list[str]:
        assert sample.survival is not None
        grid = sample.sampler.grid
        if result is not None:
            reasons = list(result.reasons)
        else:
            with budget.untimed():
                reasons = list(filter(None, [self.aim.instability()]))
            reasons += [_UNCHECKED] * bool(grid.sde.burn_in)
        if isinstance(self.problem, ExitProbability) and self.problem.barring and not grid.barring:
            reasons.append(_LEAKS)
        return reasons + ([_LOST] if sample.survival.heights[0] >= LOST / 2 else sample.doubts())

    def _report(self, sample: QuantileSample, result: Result | None, *notes: str) -> None:
        if (survival := sample.survival) is None:
            return
        found, edge, grid = sample.reading, sample.anchors[0], sample.sampler.grid
        reasons = tuple(self._doubts(sample, result))
        if not notes and sample.shortfall() > 2:
            short = (
                f"The probability there is known to {found.error:.1%} only, which is above rtol."
            )
            reasons, notes = (reasons, (short,)) if found.error < 0.2 else ((*reasons, short), ())
        # The heights are the chain's. They are off by about the share by which its log P is.
        stretch = 0.0
        if result is not None and result.continuous and result.time_step and not found.is_atom:
            stretch = abs(result.time_step.error) / max(-edge.log, 1)
        lowest = float(survival.heights[-1])
        shown = survival.last_at(np.geomspace(1, min(_SEEN / survival.effective, 1), 100))
        self.best = Quantile(
            probability=self.best.probability,
            value=found.value,
            stderr=math.hypot(found.stderr, stretch * (found.value - lowest)),
            shortfall=found.shortfall,
            shortfall_stderr=math.hypot(
                found.shortfall_stderr, stretch * (found.shortfall - lowest)
            ),
            reached=math.exp(found.log_probability if found.is_atom else self.log),
            reliable=not reasons,
            reasons=reasons,
            notes=notes,
            method=result.method if result else "naive",
            dt=grid.dt,
            scheme=grid.scheme,
            continuous=self.problem.continuous,
            levels=survival.heights[shown],
            log_values=edge.log + np.log(survival.shares[shown]),
        )
