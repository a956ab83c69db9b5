"""What `solve` needs of a method: a pilot run, a price, and a full run with its verdict."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from rarecontrol.controls.base import Control
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.noise import chunk_size
from rarecontrol.sampling.result import Result
from rarecontrol.solving.verdict import against_evidence, tolerance_for

_PILOT_PATHS, _FEWEST_PILOT_PATHS = 2048, 256
# A full run is at least this many pilots long, or it could not overrule its pilot's verdict.
FEWEST_PILOTS = 4.0
# Of the tolerance, what one outlier may add.
_OUTLIER_SHARE = 0.15


class Request(NamedTuple):
    """One that `compares` also asks how far a chain that the user chose lies from the SDE."""

    problem: Problem
    rtol: float
    seed: int
    compares: bool = False

    def fewest_paths(self, pilot_paths: int, log_value: float) -> float:
        """Enough to overrule the pilot, and for one outlier more to change the mean little."""
        share = self.problem.outlier_share(1, log_value)
        return max(FEWEST_PILOTS * pilot_paths, share / (_OUTLIER_SHARE * self.rtol))

    @property
    def pilot_paths(self) -> int:
        return min(_PILOT_PATHS, max(chunk_size(self.problem), _FEWEST_PILOT_PATHS))


class Estimator(ABC):
    """Building one runs its pilot, whose paths never enter the estimate.

    Attributes:
        name: its first word is the result's `method`.
        paths: those that the answer still needs, or infinity if the pilot cannot be trusted.
        path_work: the counted work of one.
    """

    pilot: Result
    paths: float
    path_work: float

    def __init__(self, name: str, control: Control, request: Request) -> None:
        self.name, self.control, self.request = name, control, request

    @property
    def work(self) -> float:
        """That the answer still needs."""
        return self.paths * self.path_work

    @property
    @abstractmethod
    def spent(self) -> float:
        """The counted work of its full run so far."""

    def cross_check(self) -> None:  # noqa: B027
        """Look for mass that the pilot missed. Only an estimator that is about to run is asked."""

    @abstractmethod
    def run(self, allowance: float) -> Result | None:
        """Draw to the tolerance, and judge. None if that would take more work than the
        `allowance`, or no time was left. It can then be called again."""

    def against(self, result: Result, runs: Sequence[Result]) -> Result:
        """Its result, held against the other runs of the call."""
        # With both signs, a run that misses mass can lie on either side.
        signed = self.request.problem.signed
        evidence = [run for run in runs if (run.reliable or not signed) and not run.cancels]
        return against_evidence(result, evidence)

    def about_the_tolerance(self, result: Result) -> str | None:
        """Where a result falls short of it."""
        if result.log_stderr <= tolerance_for(self.request.problem, result, self.request.rtol):
            return None
        return f"The relative standard error stays at {result.log_stderr:.2g}, above rtol."

    @abstractmethod
    def with_step_error(self, result: Result, spent: float) -> Result:
        """Take the time step's error out of a trusted result, or give it beside a chain's. The
        call has `spent` so much work."""

    def labelled(self, result: Result) -> Result:
        return replace(result, method=self.name.split()[0], control=self.control)


@dataclass(frozen=True)
class Offer:
    """An estimator that could be built, for about so much `work`.

    Attributes:
        build: None where it turns out to have nothing to add.
        failures: errors that only mean that this method is not available.
        chance: that it improves on a given estimator.
    """

    name: str
    work: float
    build: Callable[[], Estimator | None]
    failures: tuple[type[Exception], ...] = ()
    chance: Callable[[Estimator], float] = lambda rival: 1.0


@dataclass
class Trial:
    """What became of an offer. It is `open` while its estimator may yet give the answer."""

    offer: Offer
    estimator: Estimator | None = None
    error: Exception | None = None
    result: Result | None = None
    open: bool = False
    outcome: str = ""
    seconds: float = 0.0

    @property
    def work_ahead(self) -> float:
        return self.estimator.work if self.open and self.estimator is not None else math.inf

    @property
    def spent(self) -> float:
        return self.offer.work + (0.0 if self.estimator is None else self.estimator.spent)


# Yields nothing where it does not apply. The trials so far grow while it is being asked.
Candidate = Callable[[Request, Sequence[Trial]], Iterator[Offer]]
