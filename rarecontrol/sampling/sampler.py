"""Draws the weights of many paths under one control."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from rarecontrol.controls.base import Control
from rarecontrol.errors import BlowUpError
from rarecontrol.problems.base import Outcome, Problem, State
from rarecontrol.problems.findings.stability import Points, instability
from rarecontrol.sampling.chunks import Chunk, summed
from rarecontrol.sampling.kernel import Kernel, work
from rarecontrol.sampling.loop import Stretch, simulate
from rarecontrol.sampling.noise import (
    PRECISIONS,
    Noise,
    QuickNoise,
    chunk_size,
    even_size,
    whole_chunk,
)
from rarecontrol.sampling.visited import VisitedStates
from rarecontrol.sampling.weights import Weights
from rarecontrol.sampling.work import steps_a_path
from rarecontrol.support import audit, checks, ranks
from rarecontrol.support.threads import usable_threads

# Below this work a step, eager operations hold the interpreter's lock and threads only queue.
_LEAST_THREADED_WORK = 30_000


def checked_outcome(problem: Problem, state: State) -> Outcome:
    """Score a chunk, and refuse it if any path or weight is not a number."""
    with audit.watching_now_and_then("the payoff"):
        outcome = problem.outcome(state)
    escaped = ~state[0].isfinite().all(-1)
    broken = escaped | ~state[1].isfinite() | ~(outcome.log_size < math.inf)
    if not broken.any():
        return outcome
    size = f"{int(broken.sum())} of {len(broken)} paths"
    if escaped.any():
        raise BlowUpError(
            f"{size} blew up: their state became infinite or NaN at dt = {problem.dt:g}, eps = "
            f"{problem.eps:g}. Use a smaller dt or a gentler control, and check that the drift "
            "and sigma are defined wherever paths go."
        )
    raise BlowUpError(
        f"{size} have a NaN or infinite weight. Check that the terminal, running, level and "
        "control functions are finite wherever paths go, or use a smaller dt if paths blow up."
    )


@contextmanager
def explaining_blow_ups(problem: Problem, visited: VisitedStates) -> Iterator[None]:
    """Name an unstable step as the cause, if the states that were visited show one."""
    try:
        yield
    except BlowUpError as error:
        cause = instability(problem, ranks.agree(visited.points()), problem.steps)
        if cause is None:
            raise
        raise BlowUpError(f"{error} {cause}") from None


class Sampler:
    """Draws weights under one control. Results depend on the seed, not on threads or ranks.

    `visited` holds some of the states that the last draw visited. The `paths` that are to come in
    all decide whether compiling pays. A `quick` one deals out its noise as speed demands, while
    any other keeps what a seed has always meant.
    """

    visited: Points

    def __init__(
        self,
        control: Control,
        compile: bool | None = None,
        threads: int | None = None,
        noise: str = "float32",
        paths: float = 0,
        quick: bool = False,
    ) -> None:
        self.control, self.quick, problem = control, quick, control.problem
        self.dtype = PRECISIONS[checks.choice("noise precision", noise, PRECISIONS)]
        self.threads = usable_threads(problem.device, threads)
        self.kernel = Kernel(control, compile, path_work(control, paths), dtype=self.dtype)

    def draw(self, paths: int, seed: int) -> Weights:
        problem = self.control.problem
        size, visited = chunk_size(problem, self.control.cost), VisitedStates(problem)
        if self.control.whole_normals:
            size = whole_chunk(problem, self.control.whole_normals)
        size, kind = (even_size(problem, paths, size), QuickNoise) if self.quick else (size, Noise)

        def run(chunk: Chunk) -> Weights:
            def on_stretch(stretch: Stretch) -> None:
                chunk.check()
                if chunk.number == 0:
                    visited.add(stretch.end, stretch.state)

            noise = kind(problem, seed, chunk.number, self.dtype)
            state = simulate(self.control, chunk.paths, noise, self.kernel, on_stretch)
            return Weights.of(checked_outcome(problem, state))

        with explaining_blow_ups(problem, visited):
            weights = summed("sampling", paths, size, run, self.useful_threads(size), Weights())
        self.visited = ranks.agree(visited.points())
        return weights

    def path_work(self, length: float) -> float:
        """The counted work of a path that lasts so long."""
        control = self.control
        return self.kernel.step_work * steps_a_path(control.problem, length) + control.draw_work

    def useful_threads(self, size: int) -> int:
        light = not self.kernel.is_fast and work(self.control, size) < _LEAST_THREADED_WORK
        return 1 if light else self.threads


def path_work(control: Control, paths: float) -> float:
    """A dearer scheme gains more from compiling, but takes as much longer to compile."""
    problem = control.problem
    return work(control, paths * problem.path_cost / problem.stepper.cost) if paths else 0.0
