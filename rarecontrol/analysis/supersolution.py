"""How far a potential is from being a supersolution, and the variance bound that follows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.analysis.residual import potential_of, residual
from rarecontrol.controls.base import Control, Potential
from rarecontrol.controls.custom import UserPotential, as_control
from rarecontrol.errors import InputError
from rarecontrol.problems.base import Problem, State
from rarecontrol.problems.stopped import StoppedProblem, StoppedState
from rarecontrol.sampling.loop import Transition, simulate
from rarecontrol.sampling.noise import Noise, chunk_size
from rarecontrol.sampling.sampler import checked_outcome
from rarecontrol.sampling.weights import Weights
from rarecontrol.support import checks
from rarecontrol.support.calculus import entry_point
from rarecontrol.support.threads import one_thread_an_operation

_TOLERANCE = 1e-4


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
@one_thread_an_operation()
def supersolution(
    problem: Problem,
    control: Control | Callable[..., Tensor] | None,
    paths: int = 1000,
    seed: int = 0,
) -> Supersolution:
    """Check a potential, or a subsolution from `rc.subsolution`, on sampled points."""
    bound = as_control(problem, control)
    if not isinstance(bound, Potential):
        raise InputError(f"A {type(bound).__name__} has no potential g to check.")
    paths, seed = checks.count("paths", paths), checks.count("seed", seed, least=0)
    # A user's function solves the continuous equation, so it is differenced over a tiny step.
    ratio = 10_000 if isinstance(bound, UserPotential) else 1
    fine = bound if ratio == 1 else bound.on(problem.with_dt(problem.dt / ratio))
    worst = problem.sde.x0.new_full((2,), -math.inf)

    def watch(move: Transition) -> None:
        k = move.k * ratio
        step = fine.problem.step(problem.index(k), move.step.x)
        noiseless, noisy = residual(
            fine, k, step, fine.proposal(step), move.drive.roll(1, 0).sign()
        )
        both = torch.stack([noiseless, noiseless + noisy])
        if problem.stops_early:
            both = torch.where(StoppedState(*move.before).ending == 0, both, -math.inf)
        worst.copy_(worst.maximum(both.amax(1)))

    size, weights, gap, longest = chunk_size(problem), Weights(), -math.inf, problem.horizon or 0.0
    for chunk, first in enumerate(range(0, paths, size)):
        state = simulate(
            bound, min(size, paths - first), Noise(problem, seed, chunk), observer=watch
        )
        outcome = checked_outcome(problem, state)
        weights += Weights.of(outcome)
        gap = max(gap, _final_gap(bound, state, problem.eps * (outcome.log_size - state[1])))
        longest = longest if outcome.length is None else max(longest, float(outcome.length.max()))
    with_noise, interior = 2 * float(worst[1]), 2 * float(worst.min())
    start = 2 * float(potential_of(bound, 0, problem.sde.x0[None]))
    ceiling = (start + longest * max(with_noise, 0) + 2 * gap) / problem.eps
    delta = max(interior, 2 * gap, 0.0)
    return Supersolution(
        interior=interior,
        terminal=2 * gap,
        delta=delta,
        holds=weights.hits > 0 and delta <= _TOLERANCE * (1 + abs(start)),
        log_rho_bound=ceiling - 2 * weights.log_mean if weights.hits else math.inf,
    )


def _final_gap(control: Potential, state: State, payoff: Tensor) -> float:
    problem, x = control.problem, state[0]
    if not isinstance(problem, StoppedProblem):
        return float((payoff - control.value(problem.steps, x)).max())
    hits = payoff > -math.inf
    x, length = problem.levels[0].project(x[hits]), StoppedState(*state).length[hits]
    values = control.outlook(problem.step(length.long(), x)).value if len(x) else payoff[hits]
    return max((payoff[hits] - values).tolist(), default=-math.inf)
