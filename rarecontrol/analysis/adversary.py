"""The path that dominates a control's second moment, which a run may never draw.

E w² is the untilted expectation of payoff² · dP/dQ. As ε → 0 it concentrates on the path that
maximises 2(f + Σℓ dt) − ½Σ|v|² dt + ε log dP/dQ. That maximum is Spiliopoulos's −v0, and the
Riccati determinant around it gives his v1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.errors import InputError, InstantonError
from rarecontrol.instanton.constrained import constrained_optima
from rarecontrol.instanton.newton import Ascent, ascend
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.path import expand
from rarecontrol.instanton.search import has_instantons, instantons, search_is_cheap
from rarecontrol.instanton.starts import action_unit, start_count, trial_drives, varied_starts
from rarecontrol.problems.arguments import check_ending
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.structure import is_traceable
from rarecontrol.problems.schemes.base import Step
from rarecontrol.sampling.grid import bind
from rarecontrol.support.entry import entry_point
from rarecontrol.support.linear import dot
from rarecontrol.support.logs import SAFE_LOG

# Networks compute in float32, which bounds how far their gradient can be driven down.
_TOLERANCE = 1e-5
# For a search that nobody asked for. Work is the control's cost times the dimension.
_MOST_DIMENSIONS, _MOST_WORK = 16, 100
# A variance below this hides nothing, whichever path it comes from.
_SLIGHT_LOG_RHO = 0.1


@dataclass(frozen=True)
class Adversary:
    """The small-noise prediction of a control's true variance.

    Attributes:
        log_rho: the predicted log ρ, summed over the paths found. Infinite if it has no bound.
        v0, v1: E w² ≈ exp(−v0/ε − v1) from the dominant path alone.
        path: that path, (steps + 1, d).
        instanton: the best instanton, for comparison.
        log_probability: about the log of the chance that one sampled path follows `path`.
    """

    log_rho: float
    v0: float
    v1: float
    path: Tensor
    instanton: Tensor
    log_probability: float

    @property
    def rel_error(self) -> float:
        return math.sqrt(max(math.expm1(self.log_rho), 0)) if self.log_rho < SAFE_LOG else math.inf

    def hidden(self, paths: int) -> bool:
        """Whether the variance comes from a path that a run of this size will not draw."""
        return self.log_probability + math.log(paths) < 0 and self.log_rho > _SLIGHT_LOG_RHO

    def __str__(self) -> str:
        decades = -self.log_probability / math.log(10)
        return (
            f"The second moment is dominated by a path that about one in 10^{decades:.1f} sampled "
            f"paths follows. Predicted log ρ = {self.log_rho:.4g} (rel_error {self.rel_error:.3g})."
        )


def _serves(problem: Problem) -> bool:
    return problem.sde.law is None and not problem.signed


def adversary_suits(problem: Problem, dimensions: int) -> bool:
    """Whether its search applies, with exact derivatives in at most so many dimensions."""
    return _serves(problem) and is_traceable(problem) and problem.sde.dimension <= dimensions


def adversary_is_cheap(control: Control) -> bool:
    """Whether its search, which differentiates the control three times, may run unasked."""
    problem = control.problem
    light = not control.whole_normals and control.cost * problem.sde.dimension <= _MOST_WORK
    return light and adversary_suits(problem, _MOST_DIMENSIONS) and search_is_cheap(problem)


def second_moment_objective(control: Control) -> Objective:
    problem = control.problem

    def bonus(step: Step, drive: Tensor) -> Tensor:
        gain = step.eps * control.proposal(step).log_ratio(step, drive)
        reward = problem.reward(step)
        return gain if reward is None else gain + reward

    return Objective(problem, lambda x: 2 * problem.final_value(x), bonus)


def worst_paths(
    control: Control, known: list[Tensor], starts: int, iterations: int
) -> list[Ascent]:
    """Climb from the `known` drives, their reversals, and a few varied forcings."""
    objective = second_moment_objective(control)
    forcings = varied_starts(
        objective, trial_drives(objective, action_unit(control.problem), sizes=9), starts
    )
    guesses = [factor * drive for drive in known for factor in (1.0, -1.0)]
    drives = torch.cat([forcings, *(guess[:, None] for guess in guesses)], 1)
    return ascend(objective, drives, _TOLERANCE, iterations)


@entry_point
def adversary(
    problem: Problem, control: Control | Callable[..., Tensor] | None = None
) -> Adversary:
    """Search for the path that dominates the second moment, in any dimension.

    It is a local search from several starts and a small-noise expansion, so it can miss a worse
    path, and it is rough where ε is large. `rc.exact` is the judge in one or two dimensions.
    """
    check_ending(problem, "rc.adversary")
    bound = bind(problem, control)
    bound.require_steps("rc.adversary")
    return predict(bound, start_count(bound.problem), iterations=80)


def predict(bound: Control, starts: int, iterations: int) -> Adversary:
    """A shorter search gives a lower bound, which is enough to show that variance is hidden."""
    problem = bound.problem
    if not has_instantons(problem):
        raise InputError("The adversary needs a fixed horizon. Use rc.exact in one dimension.")
    if not _serves(problem):
        raise InputError(
            "The adversary serves neither a law of the start nor a payoff. Use rc.solve."
        )
    optima, eps = instantons(problem), problem.eps
    objective, likeliest = second_moment_objective(bound), problem.positions(optima[0].states)
    if problem.constraint is not None:
        rivals = constrained_optima(problem, objective.bonus).instantons
    else:
        ascents = worst_paths(bound, [p.drive for p in optima[:4]], starts, iterations)
        if ascents and ascents[0].unbounded:
            worst = problem.positions(ascents[0].states)
            return Adversary(math.inf, -math.inf, math.nan, worst, likeliest, -math.inf)
        rivals = [
            expand(objective, a) for a in ascents[:1] + [a for a in ascents[1:] if a.converged]
        ]
    if not rivals:
        raise InstantonError("The adversary's search did not converge. Use rc.exact if d ≤ 2.")
    rivals = rivals[:1] + [path for path in rivals[1:] if path.regular]
    worst_path = max(rivals, key=lambda path: path.rough_log_mass(eps))
    masses = [
        torch.tensor([p.rough_log_mass(eps) for p in group], dtype=torch.float64)
        for group in (rivals, optima)
    ]
    step = problem.step(problem.indices(), worst_path.states[:-1, None])
    normal = bound.proposal(step).normal_of(step, worst_path.drive[:, None])
    return Adversary(
        log_rho=float((masses[0].logsumexp(0) - 2 * masses[1].logsumexp(0)).clamp(min=0)),
        v0=-worst_path.value,
        v1=worst_path.value / eps - worst_path.rough_log_mass(eps),
        path=problem.positions(worst_path.states),
        instanton=likeliest,
        log_probability=-0.5 * float(dot(normal, normal).sum()),
    )
