"""Draws the weights of many paths under one control."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from rarecontrol.controls.base import Control
from rarecontrol.errors import BlowUpError
from rarecontrol.problems.base import Outcome, Problem, State
from rarecontrol.problems.stability import Points, instability
from rarecontrol.sampling.chunks import Chunk, summed
from rarecontrol.sampling.compiled import WORTH_COMPILING, compile_kernel
from rarecontrol.sampling.loop import Kernel, simulate
from rarecontrol.sampling.noise import PRECISIONS, Noise, chunk_size
from rarecontrol.sampling.trail import Trail
from rarecontrol.sampling.weights import Weights
from rarecontrol.support import checks, ranks
from rarecontrol.support.threads import one_thread_an_operation

# Below this work a step, eager operations hold the interpreter's lock and threads only queue.
_LEAST_THREADED_WORK = 30_000
# So many uncompiled steps take about as long as compiling one step. Unrolled blocks take longer.
LONG_WAIT, _WORTH_A_RESTART = 5000, 25_000


class LingeringError(Exception):
    """Some paths last far longer than was foreseen, as in a well on the way. The run starts again,
    compiled, on the same noise."""


def checked_outcome(problem: Problem, state: State) -> Outcome:
    """Score a chunk, and refuse it if any path or weight is not a number."""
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
def explaining_blow_ups(problem: Problem, trail: Trail) -> Iterator[None]:
    """Name an unstable step as the cause, if the states that were visited show one."""
    try:
        yield
    except BlowUpError as error:
        cause = instability(problem, ranks.agree(trail.points()), problem.steps)
        if cause is None:
            raise
        raise BlowUpError(f"{error} {cause}") from None


def work(control: Control, paths: int) -> float:
    """Of one Euler step of these paths."""
    problem = control.problem
    return paths * control.cost * max(problem.sde.dimension, problem.drives) ** 0.75


class Sampler:
    """Draws weights under one control. Results depend on the seed, not on threads or ranks.

    `trail` holds some of the states that the last draw visited. With `compile` None, it compiles
    once paths linger.
    """

    trail: Points

    def __init__(
        self,
        control: Control,
        compile: bool | None,
        threads: int | None = None,
        noise: str = "float32",
    ) -> None:
        self.control = control
        self.dtype = PRECISIONS[checks.choice("noise precision", noise, PRECISIONS)]
        self.threads = (
            torch.get_num_threads() if threads is None else checks.count("threads", threads)
        )
        if control.problem.device.type != "cpu":
            self.threads = 1
        self.kernel: Kernel | None = None
        # Ranks would not all run out of patience.
        self.waits = compile is None and not control.problem.horizon and ranks.world_size() == 1
        if compile:
            self.compile()

    def compile(self) -> None:
        with one_thread_an_operation():
            self.kernel, self.waits = compile_kernel(self.control, self.dtype), False

    def draw(self, paths: int, seed: int) -> Weights:
        problem = self.control.problem
        size, trail = chunk_size(problem, self.control.cost), Trail(problem)

        def run(chunk: Chunk) -> Weights:
            noise = Noise(problem, seed, chunk.number, self.dtype)
            return Weights.of(self.run(chunk, noise, trail if chunk.number == 0 else None))

        try:
            with explaining_blow_ups(problem, trail):
                weights = summed("sampling", paths, size, run, self.useful_threads(size), Weights())
        except LingeringError:
            self.compile()
            return self.draw(paths, seed)
        self.trail = ranks.agree(trail.points())
        return weights

    def run(self, chunk: Chunk, noise: Noise, trail: Trail | None = None) -> Outcome:
        problem, alive = self.control.problem, chunk.paths

        def on_block(k: int, state: State) -> None:
            nonlocal alive
            chunk.check()
            if self.waits and k % LONG_WAIT == 0:
                before, alive = alive, int(problem.alive(state).sum())
                if min(_steps_left(before, alive), problem.steps - k) > _WORTH_A_RESTART:
                    raise LingeringError
            if trail is not None:
                trail.add(k, state)

        state = simulate(self.control, chunk.paths, noise, self.kernel, on_block=on_block)
        return checked_outcome(problem, state)

    def useful_threads(self, size: int) -> int:
        light = self.kernel is None and work(self.control, size) < _LEAST_THREADED_WORK
        return 1 if light else self.threads


def _steps_left(before: int, alive: int) -> float:
    """Until the last path ends, if they dwindle as they did over one long wait."""
    rate = math.log((before + 1) / (alive + 1))
    return LONG_WAIT * math.log(alive + 1) / max(rate, 1e-9)


def repays_compilation(control: Control, paths: int) -> bool:
    """Decided by counting, not by a clock, so that a seed always takes the same route."""
    problem = control.problem
    # A dearer scheme gains more from compiling, but takes as much longer to compile.
    return work(control, paths) * problem.path_cost / problem.stepper.cost >= WORTH_COMPILING
