"""Shares chunks of paths among threads and ranks, and merges their weights in a fixed order."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from rarecontrol.controls.base import Control
from rarecontrol.errors import BlowUpError
from rarecontrol.problems.base import Outcome, Problem, State
from rarecontrol.sampling.compiled import WORTH_COMPILING, compile_kernel
from rarecontrol.sampling.loop import simulate
from rarecontrol.sampling.noise import PRECISIONS, Noise, chunk_size
from rarecontrol.sampling.weights import Weights
from rarecontrol.support import checks, ranks
from rarecontrol.support.progress import progress_bar
from rarecontrol.support.threads import one_thread_an_operation

Item = TypeVar("Item")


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


def work(control: Control, paths: int, steps: float) -> float:
    sde = control.problem.sde
    return paths * steps * control.cost * max(sde.dimension, sde.noise_dimension) ** 0.75


class Sampler:
    """Draws weights under one control. Results depend on the seed, not on threads or ranks."""

    def __init__(
        self, control: Control, compile: bool, threads: int | None = None, noise: str = "float32"
    ) -> None:
        self.control = control
        self.dtype = PRECISIONS[checks.choice("noise precision", noise, PRECISIONS)]
        self.threads = (
            torch.get_num_threads() if threads is None else checks.count("threads", threads)
        )
        if control.problem.device.type != "cpu":
            self.threads = 1
        with one_thread_an_operation():
            self.kernel = compile_kernel(control, self.dtype) if compile else None

    def draw(self, paths: int, seed: int) -> Weights:
        problem = self.control.problem
        size = chunk_size(problem, self.control.cost)
        mine = range(ranks.rank(), math.ceil(paths / size), ranks.world_size())
        abandoned = threading.Event()

        def check_abandoned() -> None:
            if abandoned.is_set():
                raise InterruptedError

        @torch.no_grad()
        def run(chunk: int) -> Weights:
            noise = Noise(problem, seed, chunk, self.dtype)
            count = min(size, paths - chunk * size)
            state = simulate(self.control, count, noise, self.kernel, on_block=check_abandoned)
            return Weights.of(checked_outcome(problem, state))

        # Small eager operations hold the interpreter's lock, so threads would only queue.
        light = self.kernel is None and work(self.control, size, 1) < 30_000
        total: Weights | BlowUpError = Weights()
        with one_thread_an_operation(), progress_bar("sampling", paths, "path") as bar:
            try:
                for weights in _in_order(run, mine, 1 if light else self.threads, abandoned):
                    assert isinstance(total, Weights)
                    total += weights
                    bar.update(weights.count * ranks.world_size())
            except BlowUpError as error:
                total = error
        merged = Weights()
        for part in ranks.gather(total):
            if isinstance(part, BlowUpError):
                raise part
            merged += part
        return merged


def repays_compilation(control: Control, paths: int) -> bool:
    """Decided by counting, not by a clock, so that a seed always takes the same route."""
    problem = control.problem
    if not problem.stops_early:
        return work(control, paths, problem.steps) >= WORTH_COMPILING
    # How long paths run is unknown, and testing the boundaries triples the cost of a step.
    steps = min(problem.steps, 3 / problem.dt)
    return 3 * work(control, paths, steps) >= WORTH_COMPILING


def _in_order(
    run: Callable[[int], Item], chunks: Sequence[int], threads: int, abandoned: threading.Event
) -> Iterator[Item]:
    if threads == 1 or len(chunks) == 1:
        yield from map(run, chunks)
        return
    pending: deque[Future[Item]] = deque()
    with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        try:
            for chunk in chunks:
                pending.append(pool.submit(run, chunk))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned.set()
