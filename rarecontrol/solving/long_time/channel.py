"""The rate from one well to a neighbour, by steered splitting."""

import math
from dataclasses import replace

from rarecontrol.errors import BlowUpError, summarize
from rarecontrol.problems.escape import Destination, Escape
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.problems.wells import Well
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.weights import Weights
from rarecontrol.solving.long_time.census import faithful_grid
from rarecontrol.solving.pilots import Option, against_evidence, particles_for, splitting_pilot
from rarecontrol.support import seeds

# In relaxation times: the burn-in, and the step limit, which no path should meet.
_BURN_IN, _LONGEST = 6.0, 400.0
_MOST_SCORES = 3
# A first round heeds no deadline, so it is at most this many times the smallest full run.
_LARGEST_START = 4
# Where the rate still drifts after the burn-in, the well's relaxation is taken to be slower.
_SLOWER, _MOST_SLOWINGS, _SIGMAS = 3.0, 2, 4.0
# At most this share of the drift within the burn-in is left after it.
_LEFT_OF_DRIFT = 0.25


class Channel:
    """`result` estimates the value of its `Escape`. It is None while no particle has arrived."""

    def __init__(
        self,
        problem: StoppedProblem,
        name: str,
        home: Well,
        destinations: list[Destination],
        slowest: float,
        seed: int,
    ) -> None:
        self.posed, self.name, self.destinations = problem, name, destinations
        self.slowest, self.seed, self.slowings = slowest, seeds.derive(seed, name), 0
        self.failure = "no particle arrived"
        self._pose(home)

    def _pose(self, home: Well) -> None:
        posed, longest = self.posed, _LONGEST * home.relaxation + 20 * self.slowest
        grid = faithful_grid(posed, home.cloud) if posed.continuous else posed
        burn_in = _BURN_IN * home.relaxation
        self.problem = Escape(grid, home, self.destinations, burn_in, longest)
        self.scores, self.runs = 0, list[Result]()
        self.result: Result | None = None
        self.option: Option | None = None
        self.tallies: tuple[Weights, ...] = ()
        self.chain_log_value = -math.inf

    @property
    def measured(self) -> bool:
        """Whether a full run has passed every check. A pilot has had none."""
        return bool(self.tallies) and self.result is not None and self.result.reliable

    @property
    def exhausted(self) -> bool:
        return self.option is None and self.scores == _MOST_SCORES

    def improve(self, rtol: float, seconds: float) -> None:
        """One step: a pilot under one more score if the last has failed, or else a full run."""
        try:
            if self.option is None:
                self._pilot()
            else:
                self._run(self.option, rtol, seconds)
        except BlowUpError as error:
            self.option, self.failure = None, summarize(error)

    def _pilot(self) -> None:
        self.scores += 1
        option = splitting_pilot(self.problem, self.scores, 1.0, self.seed, steered=False)
        if option is None or option.pilot.log_value == -math.inf:
            return
        self.runs.append(option.labelled(option.pilot))
        if self.result is None or option.pilot.effective_paths > self.result.effective_paths:
            self.result, self.tallies = option.pilot, ()
        self.option = option if option.paths < math.inf else None

    def _run(self, option: Option, rtol: float, seconds: float) -> None:
        splitter, seed = option.splitter, seeds.derive(self.seed, self.slowings, self.scores)
        assert splitter is not None
        # Each round waits for its own stragglers, so the first should be large enough.
        wanted = particles_for(self.problem, option.pilot, rtol)
        paths = min(max(wanted, option.paths), _LARGEST_START * option.paths)
        result = splitter.to_tolerance(self.problem, rtol, paths, seed, seconds)
        result = against_evidence(result, self.runs)
        self.runs.append(result)
        if result.log_value > -math.inf:
            families = splitter.populations[self.problem.continuous, result.dt].families
            self.result, self.tallies = result, families.tallies
            self.chain_log_value = families.ancestors.log_mean
        if not result.reliable:
            self.option = None

    def mean_absence(self) -> float:
        """The time that paths which arrive have spent away from home."""
        return math.exp(self.tallies[1].log_mean - self.chain_log_value) if self.tallies else 0.0

    def memory_error(self, total_rate: float) -> float:
        """What is left of the start, in log rate. `total_rate` is the well's on its home clock."""
        drift, _ = self._drift(total_rate)
        return _LEFT_OF_DRIFT * abs(drift)

    def check_memory(self, total_rate: float, rtol: float) -> None:
        """Start again more slowly if the rate late in the burn-in is not that after it."""
        drift, noise = self._drift(total_rate)
        if not self.measured or abs(drift) <= _SIGMAS * noise + rtol:
            return
        home = self.problem.home
        if self.slowings < _MOST_SLOWINGS:
            self.slowings += 1
            self._pose(replace(home, relaxation=_SLOWER * home.relaxation))
            return
        assert self.result is not None
        reason = (
            "The rate does not settle with the time in the well, so the well is not metastable."
        )
        self.result = replace(self.result, reliable=False, reasons=(reason,))
        self.option, self.scores = None, _MOST_SCORES

    def _drift(self, total_rate: float) -> tuple[float, float]:
        if not self.tallies or self.result is None:
            return 0.0, math.inf
        early, burn_in = self.tallies[0], self.problem.burn_in
        decay = self.problem.discount + total_rate
        after = self.chain_log_value + math.log(decay) + decay * burn_in
        within = early.log_mean - math.log(burn_in / 2) + 0.75 * total_rate * burn_in
        noise = math.hypot(early.rel_error / math.sqrt(early.count), self.result.log_stderr)
        return (within - after, noise) if early.hits else (1.0, 0.0)
