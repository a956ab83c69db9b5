"""The entry point: solves once, and reuses that estimator for the neighbouring problems."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from rarecontrol.errors import BlowUpError, warn
from rarecontrol.explaining.reuse import control_to_reuse, visited_under
from rarecontrol.explaining.slopes.differences import (
    SWING,
    Apart,
    Difference,
    Goal,
    Shared,
    Solver,
)
from rarecontrol.explaining.slopes.variants import Variants
from rarecontrol.problems.arguments import check_ending, check_shared, checked_parameters
from rarecontrol.problems.base import Problem
from rarecontrol.problems.sources import copying
from rarecontrol.sampling.result import Result
from rarecontrol.solving.branching import Branching, Splitter
from rarecontrol.solving.defensive import defended
from rarecontrol.solving.driver import paths_for
from rarecontrol.solving.solve import answer
from rarecontrol.solving.tabulating import tabulated
from rarecontrol.solving.verdict import no_answer
from rarecontrol.splitting.learning import learn_score
from rarecontrol.splitting.steering import Steering
from rarecontrol.support import budget, checks, limits, seeds
from rarecontrol.support.entry import entry_point

# A route that the estimator has missed carries less than about half of this.
_RTOL, _ANSWER_SHARE = 0.02, 0.5
# The most that a step changes the problem's functions, on shared paths and in runs apart.
_CHANGE, _CHANGE_APART = 0.04, 0.05
# The step's error in log A is a product of up to about this many powers of the functions.
_POWERS = 5
# An error this many times rtol gets a note.
_SHORT, _FALLS_SHORT = 2, "Its error is beyond rtol."
_OUT_OF_TIME = "The time budget ended before this slope was measured. Raise seconds."
_CANCELS = "A can hardly be told from 0, so its log has no slope to measure."


@dataclass(frozen=True)
class Slope:
    """∂ log|A| / ∂θ at θ = `value`. The elasticity is θ times that, and has no units.

    `reliable`, `reasons` and `notes` are as for a result.
    """

    value: float
    slope: float
    stderr: float
    reliable: bool
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def elasticity(self) -> float:
        return self.value * self.slope

    def __repr__(self) -> str:
        figure = f"{self.slope:.4g} ± {self.stderr:.2g} (elasticity {self.elasticity:.3g})"
        return " ".join(
            [figure, *["NOT RELIABLE."] * (not self.reliable), *self.reasons, *self.notes]
        )


@entry_point
def sensitivity(
    build: Callable[..., Problem],
    parameters: Mapping[str, float],
    seed: int = 0,
    *,
    rtol: float = 0.01,
    seconds: float = 840.0,
    progress: bool = True,
) -> dict[str, Slope]:
    """The slope of log A in each of the `parameters`, where `build(**parameters)` is the problem.

    A parameter may enter anywhere: the drift, the noise, the start, a level, a payoff, the horizon.
    `build` is called with plain floats near the given ones. Each slope is measured to a relative
    standard error of `rtol`, all within about `seconds`. Without a dt they are the SDE's own.
    """
    values = checked_parameters(build, parameters)
    rtol, seconds = limits.rtol("rtol", rtol), checks.positive("seconds", seconds)
    seed = checks.count("seed", seed, least=0)
    with copying():
        problem = build(**values)
    check_shared(problem)
    check_ending(problem, "rc.sensitivity")
    slopes = {n: Slope(v, math.nan, math.inf, False, (_OUT_OF_TIME,)) for n, v in values.items()}
    with budget.of(seconds, progress) as whole:
        slopes.update(_measured(build, values, problem, rtol, seed))
    if whole.interrupted and all(math.isnan(slope.slope) for slope in slopes.values()):
        raise KeyboardInterrupt
    if whole.cut_within:
        slopes = {n: replace(s, notes=(*s.notes, budget.CUT_SHORT)) for n, s in slopes.items()}
    return _warned(slopes)


def _measured(
    build: Callable[..., Problem],
    values: dict[str, float],
    problem: Problem,
    rtol: float,
    seed: int,
) -> Iterator[tuple[str, Slope]]:
    """Each parameter's slope in turn, unless its share of the budget ends first."""
    result = no_answer(problem)
    with budget.stage(share=_ANSWER_SHARE):
        result = answer(problem, _RTOL, seed)
    if result.cancels or not math.isfinite(result.log_value) or result.control is None:
        reasons = result.reasons or (_CANCELS,)
        yield from ((n, Slope(v, math.nan, math.inf, False, reasons)) for n, v in values.items())
        return
    goal, seed = Goal(rtol, len(values)), seeds.derive(seed, "slopes")
    variants = Variants(build, values, result.control.problem, visited_under(result.control))
    apart = Apart(_solver(result), result, variants, goal, seed)
    shared, change = _on_shared_paths(result, variants, goal, seed)
    steps = {name: variants.step(name, change) for name in values}
    for done, (name, step) in enumerate(steps.items()):
        if variants.ignores(name, step):
            note = f"The problem does not depend on {name}."
            yield name, Slope(values[name], 0.0, 0.0, result.reliable, result.reasons, (note,))
            continue
        differences = shared if shared and variants.can_share_paths(name, step) else apart
        try:
            with budget.stage(f"the slope in {name}", 1 / (len(steps) - done)) as stage:
                found = differences.along(name, step)
        except BlowUpError as error:
            beside = f"At {name} = {values[name]:g} ± {step:.2g}, {error}"
            found = Difference(step, math.nan, math.inf, (beside,))
        if stage.cut:
            continue
        reasons = (*result.reasons, *found.reasons)
        short = found.stderr > _SHORT * rtol * abs(found.value) and not reasons
        slope, stderr = found.value / found.step, found.stderr / found.step
        notes = (_FALLS_SHORT,) * short
        yield name, Slope(values[name], slope, stderr, not reasons, reasons, notes)


def _warned(slopes: dict[str, Slope]) -> dict[str, Slope]:
    if doubtful := [name for name, slope in slopes.items() if not slope.reliable]:
        message = f"The slope in {', '.join(doubtful)} is not reliable."
        warn(f"{message} {slopes[doubtful[0]].reasons[0]}")
    return slopes


def _on_shared_paths(
    result: Result, variants: Variants, goal: Goal, seed: int
) -> tuple[Shared | None, float]:
    """None where only splitting serves. Also the share by which a step changes the functions."""
    # Wells, and the steps around them, belong to one problem.
    by_wells = result.method == "wells" or variants.grid.near_wells is not None
    control = None if by_wells else control_to_reuse(result, seed)
    if control is None:
        return None, _CHANGE_APART
    paths = goal.parameters * paths_for(result.rel_error, goal.rtol)
    # log A grows about as the square of the functions, in proportion to its own size.
    change = min(_CHANGE, SWING / (2 + 2 * abs(result.log_value)))
    step, error = result.time_step, math.inf
    if step is not None and step.asymptotic and control.problem.dt == result.dt:
        error = math.hypot(step.error, step.stderr)
    control = defended(tabulated(control, paths))
    return Shared(control, variants, goal, _POWERS * change * error, seed), change


def _solver(centre: Result) -> Callable[[Problem, int], Solver]:
    """The scores that were learned for the centre serve its neighbours too."""
    steering = centre.control if centre.method == "splitting" else None

    def solver(problem: Problem, seed: int) -> Solver:
        if not isinstance(steering, Steering) or problem.horizon != steering.problem.horizon:
            return lambda rtol: answer(problem, rtol, seed)
        sample = Branching(Splitter(learn_score(steering.problem), steering), problem, _RTOL, seed)
        return lambda rtol: (
            sample.to_tolerance(rtol, paths_for(centre.rel_error, rtol), cross_check=False)
            or no_answer(problem)
        )

    return solver
