"""The entry point for sampling."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.problems.arguments import check_shared
from rarecontrol.problems.base import Problem
from rarecontrol.problems.stopped import StoppedProblem
from rarecontrol.sampling.grid import bind
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.solving import continuum
from rarecontrol.solving.coverage import check_coverage
from rarecontrol.solving.defensive import defended
from rarecontrol.solving.growth.estimator import estimate_growth
from rarecontrol.solving.long_time.mean_time import against_wells
from rarecontrol.solving.tabulating import tabulated
from rarecontrol.solving.time_step import CoupledChains
from rarecontrol.solving.verdict import cross_checked, judge
from rarecontrol.support import checks, clock, limits
from rarecontrol.support.entry import entry_point

# Without a dt, finer chains run until they widen the error bar by this factor at most, or have
# cost this many times the main run.
_WIDENING, _EXTRAPOLATION = 1.25, 5


@entry_point
def estimate(
    problem: Problem,
    control: Control | Callable[..., Tensor] | None = None,
    paths: int = 100_000,
    seed: int = 0,
    *,
    time_step_error: bool = False,
    compile: bool | None = None,
    threads: int | None = None,
    noise: str = "float32",
) -> Result:
    """Estimate a quantity by importance sampling.

    With a dt, that is the chain's value, without bias. Without one it is the SDE's: finer chains
    correct the estimate, and its error bar covers what they leave.

    A growth rate's paths are resampled on their weights, in populations, on one thread.

    Under torch.distributed the paths are shared among the ranks, and all return the same result.

    Args:
        control: a control, a potential g(t, x), or None for plain Monte Carlo.
        time_step_error: with a dt, also run as many coupled paths at dt, dt/2 and dt/4, and
            fill in `time_step`.
        compile: force the compiled path on or off. By default it is used where it pays.
        threads: by default torch's thread count. It does not change the result.
        noise: the precision of the normals. "float32" is faster and ends near 5.8 standard
            deviations; "float64" has full tails. States and weights are always float64.

    >>> import rarecontrol as rc
    >>> problem = rc.named_problem("ou_linear", eps=0.01)
    >>> round(estimate(problem, rc.g1(problem), paths=1000).Z, 6)
    0.251213
    """
    check_shared(problem)
    paths, seed = limits.paths("paths", paths), checks.count("seed", seed, least=0)
    if problem.is_rate:
        return estimate_growth(problem, control, paths, seed, compile, time_step_error, noise)
    bound = defended(tabulated(bind(problem, control), paths))
    sampler = Sampler(bound, compile, threads, noise, paths)
    watch = clock.Stopwatch()
    weights = sampler.draw(paths, seed)
    result = judge(bound, weights, sampler.visited, sampler.kernel.way, watch.seconds)
    result = cross_checked(result, lambda: check_coverage(bound, weights))
    if problem.time_rate:
        result = against_wells(cast(StoppedProblem, problem), result, seed)
    if result.continuous and result.reliable:
        chains = CoupledChains(bound, result, sampler.visited, seed)
        work = max(paths, 4 * continuum.FIRST_PATHS) * sampler.path_work(result.mean_path_length)
        return continuum.of_the_sde(chains, _WIDENING * result.log_stderr, _EXTRAPOLATION * work)
    if not time_step_error:
        return result
    if not result.stable:
        return replace(result, time_step=continuum.UNSTABLE)
    if not math.isfinite(result.log_stderr):
        return replace(result, time_step=TimeStepError.unknown("the run itself has no error bar"))
    found = CoupledChains(bound, result, sampler.visited, seed).measure(paths, allowance=0)
    return replace(result, time_step=found)
