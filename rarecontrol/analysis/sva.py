"""The SVA evaluator: the HJB residual of any potential, along the paths that it tilts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from rarecontrol.analysis.residual import Residuals, potential_of
from rarecontrol.controls.base import Control
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.variate import ControlVariate, UserVariate
from rarecontrol.errors import BlowUpError
from rarecontrol.instanton.orbits.survey import survey
from rarecontrol.problems.base import Problem
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.chunks import Chunk, each_chunk
from rarecontrol.sampling.cloning import require_stationary_law
from rarecontrol.sampling.grid import bind
from rarecontrol.sampling.kernel import Kernel
from rarecontrol.sampling.loop import Stretch, simulate
from rarecontrol.sampling.noise import Noise, chunk_size
from rarecontrol.sampling.sampler import checked_outcome, path_work
from rarecontrol.sampling.step import Transition
from rarecontrol.support import checks, limits
from rarecontrol.support.capacity import fits_in_memory
from rarecontrol.support.entry import entry_point

# A residual takes second derivatives, and costs about as much as this many steps.
_STEPS_A_RESIDUAL = 10


@dataclass(frozen=True)
class SVA:
    """Q = Q_f + ∫Q_t dt, with Q_t = (∂_t g + Hg)/ε^order and Q_f = (f − g(T, ·))/ε^order.

    It is signed so that log w = g(0, x0)/ε + ε^(order − 1) Q as dt → 0. Where the payoff can be
    zero, Q is −∞ on the misses, and its statistics are over the hits.

    For a growth rate, Q_t = (Hg − λ)/ε^order on paths that begin on the best orbit, and Q_f = 0.
    λ is the potential's own, the mean of Hg, and stands in `start_value`.

    Attributes:
        q: Q on each path that hit, which is its law.
        q_final: Q_f on the same paths.
        times, q_t_mean, q_t_rms: Q_t at each step, over the paths still running.
        log_weights: log w on the same paths as `q`.
        start_value: g(0, x0).
        hit_fraction: the share of paths with a payoff.
    """

    eps: float
    order: float
    q: Tensor
    q_final: Tensor
    times: Tensor
    q_t_mean: Tensor
    q_t_rms: Tensor
    log_weights: Tensor
    start_value: float
    hit_fraction: float

    @property
    def rms(self) -> float:
        """The root mean square of Q."""
        return float(self.q.square().mean().sqrt())

    @property
    def log_mgf(self) -> float:
        """log E exp(2Q), which an SVA of this order keeps bounded as ε → 0."""
        if len(self.q) == 0:
            return -math.inf
        return float((2 * self.q).logsumexp(0)) + math.log(self.hit_fraction / len(self.q))


@entry_point
def sva(
    problem: Problem,
    control: Control | Callable[..., Tensor] | None = None,
    order: float = 1,
    paths: int = 10_000,
    seed: int = 0,
    *,
    compile: bool | None = None,
) -> SVA:
    """Measure how well a potential solves the HJB equation along its own paths.

    Args:
        control: a control with a potential, your own g(t, x), or None for g = 0. For a control
            variate, the residual is that of the linear equation, such as Lφ + 1 = 0.
        order: the power of ε that the residual is divided by.
        compile: force the compiled steps on or off. By default they are used where they pay.
    """
    bound = bind(problem, control)
    if isinstance(bound.problem, GrowthRate):
        require_stationary_law(bound)
        bound = bound.on(bound.problem.started_from(survey(bound.problem).homes()[0]))
    problem = bound.problem
    if problem.time_rate and isinstance(bound, Plain):
        bound = UserVariate(problem, lambda x: 0 * x[..., 0])
    order, paths = checks.number("order", order), limits.paths("paths", paths)
    seed = checks.count("seed", seed, least=0)
    request = f"The residual of {paths:,} paths and {problem.steps:,} steps"
    fits_in_memory(
        request, 64 * (paths + problem.steps), "Use fewer paths or a larger dt.", problem.device
    )
    start_value = float(potential_of(bound, 0, problem.sde.x0[None]))
    sums = problem.sde.x0.new_zeros(problem.steps, 3)

    work = _STEPS_A_RESIDUAL * path_work(bound, paths)
    kernel = Kernel(bound, compile, work, read=partial(_read, problem))
    residuals = Residuals(bound, compile=False if compile is False else kernel.is_compiled or None)

    def run(chunk: Chunk) -> Tensor:
        return _measure(kernel, residuals, chunk.paths, Noise(problem, seed, chunk.number), sums)

    chunks = each_chunk("SVA residual", paths, chunk_size(problem), run)
    integral, final, log_weights = torch.cat(list(chunks), 1)
    if not (integral + final).isfinite().all():
        raise BlowUpError(
            "The residual is not finite on some paths. The potential must be twice "
            "differentiable wherever they go."
        )
    unit, sums = problem.eps**order, sums[sums[:, 0] > 0]
    if isinstance(problem, GrowthRate):
        start_value = rate = float(integral.mean()) / problem.path_time
        log_weights = log_weights - (final + rate * problem.path_time) / problem.eps
        integral, final = integral - rate * problem.path_time, torch.zeros_like(final)
        sums[:, 2] = (sums[:, 2] - rate * (2 * sums[:, 1] - rate * sums[:, 0])).clamp(min=0)
        sums[:, 1] -= rate * sums[:, 0]
    times = problem.times(problem.indices(len(sums) + 1)[:, 0])
    rate_unit = unit * times.diff() / problem.dt if problem.knots else unit
    return SVA(
        eps=problem.eps,
        order=order,
        q=(integral + final) / unit,
        q_final=final / unit,
        times=times[:-1],
        q_t_mean=sums[:, 1] / sums[:, 0] / rate_unit,
        q_t_rms=(sums[:, 2] / sums[:, 0]).sqrt() / rate_unit,
        log_weights=log_weights,
        start_value=start_value,
        hit_fraction=len(final) / paths,
    )


def _read(problem: Problem, move: Transition) -> tuple[Tensor, ...]:
    return move.before[0], move.drive, problem.alive(move.before)


def _measure(
    kernel: Kernel, residuals: Residuals, paths: int, noise: Noise, sums: Tensor
) -> Tensor:
    """∫r dt, the final gap and log w for the hits of one chunk. Adds 1, r, r² to `sums`."""
    control = residuals.control
    problem, linear = control.problem, isinstance(control, ControlVariate)
    rate = linear * problem.time_rate
    integral, last = sums.new_zeros(2, paths)

    def watch(stretch: Stretch) -> None:
        states, drive, running = stretch.readings
        signs = torch.where(drive.roll(1, 1) > drive.roll(2, 1), 1.0, -1.0).to(sums)
        r = torch.where(running, rate + residuals(stretch.first, states, signs).sum(0), 0.0)
        integral.index_add_(0, stretch.paths, problem.dt * r.sum(0))
        sums[stretch.first : stretch.end] += torch.stack([running, r, r.square()], -1).sum(1)

    state = simulate(control, paths, noise, kernel, watch)
    lengths = problem.endings(state)[0]
    for k in lengths.unique().tolist():
        last[lengths == k] = potential_of(control, k, state[0][lengths == k])
    if problem.is_rate:
        last -= potential_of(control, 0, problem.start(paths)[0])
    outcome = checked_outcome(problem, state)
    if linear:
        assert outcome.length is not None
        payoff = (state[1] + problem.log_payoff(state)).exp() - rate * outcome.length
    else:
        payoff = problem.eps * problem.log_payoff(state)
    return torch.stack([integral, payoff - last, outcome.log_size])[:, payoff > -math.inf]
