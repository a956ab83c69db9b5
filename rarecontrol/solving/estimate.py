"""The entry point for sampling."""

import time
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.controls.custom import as_control
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import Sampler, repays_compilation
from rarecontrol.solving import time_step
from rarecontrol.solving.verdict import judge
from rarecontrol.support import checks
from rarecontrol.support.calculus import entry_point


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
    """Estimate a quantity by importance sampling, without bias for the Euler chain.

    Under torch.distributed the paths are shared among the ranks, and all return the same result.

    Args:
        control: a control, a potential g(t, x), or None for plain Monte Carlo.
        time_step_error: also run coupled chains at dt and dt/2, and fill in `time_step`.
        compile: force the compiled path on or off. By default it is used where it pays.
        threads: by default torch's thread count. It does not change the result.
        noise: the precision of the normals. "float32" is faster and ends near 5.8 standard
            deviations; "float64" has full tails. States and weights are always float64.

    >>> import rarecontrol as rc
    >>> problem = rc.named_problem("ou_linear", eps=0.01)
    >>> round(estimate(problem, rc.g1(problem), paths=1000).Z, 6)
    0.251213
    """
    bound = as_control(problem, control)
    paths, seed = checks.count("paths", paths), checks.count("seed", seed, least=0)
    fast = repays_compilation(bound, paths) if compile is None else compile
    sampler = Sampler(bound, fast, threads, noise)
    started = time.perf_counter()
    weights = sampler.draw(paths, seed)
    result = judge(bound, weights, time.perf_counter() - started)
    if not time_step_error:
        return result
    gap = time_step.time_step_error(bound, paths, seed, result.log_value, result.log_stderr)
    return replace(result, time_step=gap)
