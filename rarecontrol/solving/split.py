"""The entry point for splitting, and its verdict."""

import inspect
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from rarecontrol.controls.base import Control, Potential
from rarecontrol.controls.plain import Plain
from rarecontrol.errors import InputError
from rarecontrol.problems.base import Problem, check_shared
from rarecontrol.problems.functions import UserFunction
from rarecontrol.problems.stability import instability
from rarecontrol.sampling.grid import with_grid
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.sampling.sampler import repays_compilation
from rarecontrol.sampling.weights import Weights
from rarecontrol.solving.coverage import Coverage, check_coverage
from rarecontrol.solving.verdict import LARGEST_SKEWNESS, LEAST_EFFECTIVE_PATHS, report
from rarecontrol.splitting.families import draw_families, worth_compiling
from rarecontrol.splitting.grid import with_step
from rarecontrol.splitting.learning import Learned, learn_score
from rarecontrol.splitting.particles import Promise
from rarecontrol.splitting.score import Coordinate
from rarecontrol.support import checks, ranks, seeds
from rarecontrol.support.calculus import entry_point

# Without a dt, a chain of twice the step runs with this share of the particles.
_COARSE_SHARE = 0.5
# While extrapolation clearly moves log A by more than this, the step is halved.
_LARGEST_CORRECTION, _MOST_HALVINGS = 0.05, 3
# Families are too unequal once their Pareto shape and the mean's skewness both pass these.
_HEAVY_FAMILIES = 0.5, 0.13
# Resampling cannot recover a route whose weights are this far, in logs, beyond a run's reach.
_OUT_OF_REACH = 5.0
# On the way to a tolerance, a first run aims at this many effective ancestors. The next has this
# factor more particles than seem needed, or this many times as many if the first was unreliable.
_FIRST_ANCESTORS, _MOST_FIRST_PATHS = 600, 100_000
_SURPLUS, _RETRY_GROWTH = 1.4, 8.0


@entry_point
def split(
    problem: Problem,
    score: Potential | Callable[..., Tensor] | None = None,
    paths: int = 100_000,
    seed: int = 0,
    *,
    compile: bool | None = None,
) -> Result:
    """Estimate a probability by splitting. A chain's estimate is unbiased whatever the score.

    Args:
        score: None learns one. A function of x, or of (t, x), is a reaction coordinate, whose
            scale and direction do not matter. A potential, such as `rc.g2` or a trained control,
            steers the particles too, and serves free energies as well.
        paths: starting particles, over all batches.
        compile: force the compiled path on or off. By default it is used where it pays.
    """
    check_shared(problem)
    paths, seed = checks.count("paths", paths, least=2), checks.count("seed", seed, least=0)
    if problem.time_rate:
        raise InputError("Splitting does not estimate mean times. Use rc.solve.")
    if isinstance(score, Control):
        return _resample(problem, score, paths, seed, compile)
    if not problem.is_probability:
        raise InputError(
            f"A {type(problem).__name__} is no probability, so splitting needs a potential for its "
            "score, such as rc.g2(problem) or rc.train(problem)."
        )
    learned = learn_score(problem, None if score is None else _coordinate(problem, score))
    return split_by(learned, problem, paths, seed, compile)


def split_by(
    learned: Learned, problem: Problem, paths: int, seed: int, compile: bool | None = None
) -> Result:
    def run(grid: Problem, paths: int, seed: int) -> Result:
        control = Plain(grid)
        pays = worth_compiling(control, paths, learned.longest, learned.mean)
        return _run(
            control, learned.promise(grid), paths, seed, pays if compile is None else compile
        )

    if not problem.continuous:
        return run(problem, paths, seed)
    scheme = "strang" if problem.has_grid else problem.scheme or "strang"
    return _extrapolated(with_step(problem, learned.dt, scheme), run, paths, seed)


def split_to_tolerance(problem: Problem, rtol: float, seed: int, seconds: float) -> Result:
    """Ever larger fresh runs, until one is reliable and meets `rtol`, or time is short."""
    deadline = time.monotonic() + seconds
    learned = learn_score(problem)
    paths = min(learned.rel_variance * _FIRST_ANCESTORS, _MOST_FIRST_PATHS)
    for attempt in itertools.count():
        result = split_by(
            learned, problem, int(max(paths, 1000)), seeds.derive(seed, "split", attempt)
        )
        growth = _SURPLUS * (result.log_stderr / rtol) ** 2 if result.reliable else _RETRY_GROWTH
        affordable = 0.5 * ranks.agree((deadline - time.monotonic()) / result.seconds)
        hopeless = (
            not result.stable
            or not math.isfinite(result.log_stderr)
            or (attempt and not result.reliable)
        )
        if growth <= _SURPLUS or hopeless or affordable < _SURPLUS:
            break
        paths = result.paths * min(growth, affordable)
    return result


def _coordinate(problem: Problem, score: Callable[..., Tensor]) -> Coordinate:
    try:
        inspect.signature(score).bind(None)
        timed = False
    except (TypeError, ValueError):
        timed = True
    return UserFunction("score", score, problem.sde.x0, (), timed, differentiable=False)


def _resample(
    problem: Problem, potential: Control, paths: int, seed: int, compile: bool | None
) -> Result:
    if not isinstance(potential, Potential):
        raise InputError(
            f"A {type(potential).__name__} control has no potential to serve as a score. Pass it "
            "to rc.estimate, or take rc.g1, rc.g2, rc.mixture or rc.train's control."
        )
    control = potential.on(problem)
    if not control.problem.has_grid:
        control = control.on(with_grid(problem))

    def promise(k: int, x: Tensor) -> Tensor:
        return control.value(k, x) / problem.eps

    fast = repays_compilation(control, paths) if compile is None else compile
    result = _run(control, promise, paths, seed, fast)
    if not result.continuous:
        return result
    note = "A potential belongs to one grid, so the step's error is not in the error bar."
    return replace(result, continuous=False, notes=(*result.notes, note))


def _run(control: Control, promise: Promise, paths: int, seed: int, compile: bool) -> Result:
    problem, started = control.problem, time.perf_counter()
    families, trail = draw_families(control, promise, paths, seed, compile)
    weights, seconds = families.ancestors, time.perf_counter() - started
    unstable = instability(problem, trail, weights.total_length / weights.count / problem.dt)
    coverage = Coverage(checked=(f"the spread of {families.batches.count} independent batches",))
    if not unstable and not isinstance(control, Plain):
        reach = weights.log_mean + math.log(paths) + _OUT_OF_REACH
        coverage = check_coverage(control, weights, reach)
    reasons = (unstable,) if unstable else (*_doubts(weights), *coverage.reasons)
    result = report(problem, weights, seconds, reasons, coverage.checked, stable=not unstable)
    stderr = max(result.log_stderr, families.log_stderr)
    return replace(result, log_stderr=stderr, method="splitting", control=control)


def _doubts(ancestors: Weights) -> list[str]:
    remedy = "Use more paths, or a better score."
    if ancestors.cut_off:
        return [
            "Particles were cut off by the step limit, so the estimate is too low. Raise max_steps."
        ]
    if ancestors.hits == 0:
        return [f"No particle reached the event, so its size is unknown. {remedy}"]
    if ancestors.effective_paths < LEAST_EFFECTIVE_PATHS:
        return [
            f"The estimate descends from about {ancestors.effective_paths:.0f} of "
            f"{ancestors.count:,} starting particles, too few to judge its error. {remedy}"
        ]
    skewness = abs(ancestors.skewness) / math.sqrt(ancestors.count)
    shape, skew = _HEAVY_FAMILIES
    if skewness > LARGEST_SKEWNESS or (ancestors.pareto_shape > shape and skewness > skew):
        return [
            "A few families are far larger than the rest, as when the score underrates a route. "
            f"Larger ones are still unseen, so the error bar is too small. {remedy}"
        ]
    return []


def _extrapolated(
    grid: Problem, run: Callable[[Problem, int, int], Result], paths: int, seed: int
) -> Result:
    """To dt = 0, from independent runs at dt and 2 dt. Branching chains cannot be coupled."""
    fine = run(grid, paths, seed)
    if not fine.reliable:
        return replace(fine, continuous=False)
    few = max(2, round(_COARSE_SHARE * paths))
    coarse = run(grid.on_grid(2 * grid.dt, grid.scheme), few, seeds.derive(seed, "coarse"))
    seconds, lever = fine.seconds + coarse.seconds, 1 / (2**grid.stepper.order - 1)
    for halvings in range(_MOST_HALVINGS + 1):
        error = lever * (coarse.log_value - fine.log_value)
        noise = lever * math.hypot(coarse.log_stderr, fine.log_stderr)
        settled = coarse.reliable and abs(error) <= _LARGEST_CORRECTION + 2 * noise
        if settled or not fine.reliable or halvings == _MOST_HALVINGS:
            break
        grid = grid.on_grid(grid.dt / 2, grid.scheme)
        coarse, fine = fine, run(grid, paths, seeds.derive(seed, "finer", halvings))
        seconds += fine.seconds
    if not fine.reliable:
        return replace(fine, continuous=False, seconds=seconds)
    if not settled:
        reason = "The value does not settle as the time step is halved. Give a smaller dt."
        return replace(fine, continuous=False, reliable=False, reasons=(reason,), seconds=seconds)
    # Two chains cannot confirm the scheme's order, so the correction counts as two standard errors.
    stderr = math.hypot((1 + lever) * fine.log_stderr, lever * coarse.log_stderr, error / 2)
    found = TimeStepError(error, math.hypot(noise, error / 2), fine.log_value - error, stderr)
    return replace(
        fine, log_value=fine.log_value - error, log_stderr=stderr, time_step=found, seconds=seconds
    )
