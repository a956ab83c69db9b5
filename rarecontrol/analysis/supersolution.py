"""How far a potential is from being a supersolution, and the variance bound that follows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.analysis.residual import Residuals, potential_of
from rarecontrol.controls.base import Control, Potential
from rarecontrol.controls.custom import UserPotential
from rarecontrol.errors import InputError
from rarecontrol.problems.arguments import check_ending
from rarecontrol.problems.base import Problem, State
from rarecontrol.sampling.chunks import Chunk, each_chunk
from rarecontrol.sampling.grid import bind
from rarecontrol.sampling.kernel import Kernel
from rarecontrol.sampling.loop import Stretch, simulate
from rarecontrol.sampling.noise import Noise, chunk_size
from rarecontrol.sampling.sampler import checked_outcome
from rarecontrol.sampling.step import Transition
from rarecontrol.sampling.weights import Weights
from rarecontrol.support import checks, limits
from rarecontrol.support.entry import entry_point

# Of the potential's own size.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Supersolution:
    """Fleming's conditions on W = 2g, at the points that the control's paths visited.

    They are also Spiliopoulos's for a subsolution U = −g. A potential can pass here and fail
    where no path went; `rc.adversary` looks there.

    Attributes:
        interior: the largest ∂_t W + H(∇W), without the noise's term as in the papers, or with it
            if that is smaller, so that an exact solution at this ε passes too.
        terminal: the largest 2·payoff − W at the paths' ends.
        delta: the larger of the two, or 0.
        holds: whether `delta` is zero, up to rounding.
        log_rho_bound: (W(0, x0) + T·interior + terminal − 2Z)/ε, where `interior` always includes
            the noise's term. It bounds log ρ as dt → 0, if the sampled maxima hold everywhere.
    """

    interior: float
    terminal: float
    delta: float
    holds: bool
    log_rho_bound: float


@entry_point
def supersolution(
    problem: Problem,
    control: Control | Callable[..., Tensor] | None,
    paths: int = 1000,
    seed: int = 0,
) -> Supersolution:
    """Check a potential, or a subsolution from `rc.subsolution`, on sampled points."""
    check_ending(problem, "rc.supersolution")
    bound = bind(problem, control)
    problem = bound.problem
    if not isinstance(bound, Potential):
        raise InputError(f"A {type(bound).__name__} has no potential g to check.")
    paths, seed = limits.paths("paths", paths), checks.count("seed", seed, least=0)
    # A user's function solves the continuous equation, so it is differenced over a tiny step.
    ratio = 10_000 if isinstance(bound, UserPotential) else 1
    fine = bound if ratio == 1 else bound.on(problem.with_dt(problem.dt / ratio, "euler"))
    worst = problem.sde.x0.new_full((2,), -math.inf)

    residuals, columns = Residuals(fine, ratio), torch.arange(fine.problem.drives) % problem.drives

    def read(move: Transition) -> tuple[Tensor, ...]:
        x = move.step.x if ratio == 1 else move.step.position
        return x, move.drive, problem.alive(move.before)

    def watch(stretch: Stretch) -> None:
        states, drive, running = stretch.readings
        both = residuals(stretch.first, states, drive.roll(1, 1).sign()[..., columns]).cumsum(0)
        worst.copy_(worst.maximum(torch.where(running, both, -math.inf).amax((1, 2))))

    kernel = Kernel(bound, read=read)

    def run(chunk: Chunk) -> tuple[Weights, float, float]:
        state = simulate(bound, chunk.paths, Noise(problem, seed, chunk.number), kernel, watch)
        longest = problem.dt * float(problem.endings(state)[0].max())
        return Weights.of(checked_outcome(problem, state)), _final_gap(bound, state), longest

    parts, gaps, lengths = zip(
        *each_chunk("supersolution", paths, chunk_size(problem), run), strict=True
    )
    weights, gap, longest = sum(parts, Weights()), max(gaps), max(lengths)
    with_noise, interior = 2 * float(worst[1]), 2 * float(worst.min())
    start = 2 * float(potential_of(bound, 0, problem.sde.x0[None]))
    ceiling = (start + longest * max(with_noise, 0) + 2 * gap) / problem.eps
    # The bound is for paths from x0 alone.
    ceiling = ceiling if problem.sde.law is None else math.inf
    delta = max(interior, 2 * gap, 0.0)
    shortfall = max(interior * longest, 2 * gap)
    return Supersolution(
        interior=interior,
        terminal=2 * gap,
        delta=delta,
        holds=weights.hits > 0 and shortfall <= _TOLERANCE * (problem.eps + abs(start)),
        log_rho_bound=ceiling - 2 * weights.log_mean if weights.hits else math.inf,
    )


def _final_gap(control: Potential, state: State) -> float:
    problem = control.problem
    payoff, lengths = problem.eps * problem.log_payoff(state), problem.endings(state)[0]
    hits, gaps = payoff > -math.inf, [-math.inf]
    for k in lengths[hits].unique().tolist():
        rows = hits & (lengths == k)
        gaps.append(
            float((payoff[rows] - control.value(k, problem.paid_at(k, state[0][rows]))).max())
        )
    return max(gaps)
