"""The entry point for splitting."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from rarecontrol.controls.base import Control, Potential
from rarecontrol.controls.custom import scalar_field
from rarecontrol.errors import InputError
from rarecontrol.problems.arguments import check_shared
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.grid import with_grid
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import path_work
from rarecontrol.solving.branching import Branching, Population, Splitter
from rarecontrol.solving.growth.estimator import estimate_growth
from rarecontrol.splitting.families import Pace
from rarecontrol.splitting.learning import learn_score
from rarecontrol.support import checks, limits
from rarecontrol.support.entry import entry_point

# Resampling cannot recover a route whose weights are this far, in logs, beyond a run's reach.
_OUT_OF_REACH = 5.0
# While extrapolation clearly moves log A by more than this, the step is halved.
_LARGEST_CORRECTION = 0.05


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
        score: None learns one. A function of x, or of (t, x), is a reaction coordinate, of
            which only the order matters. A potential, such as `rc.g2` or a trained control,
            steers the particles too, and serves free energies as well.
        paths: starting particles, over all batches.
        compile: force the compiled path on or off. By default it is used where it pays.
    """
    check_shared(problem)
    paths, seed = limits.paths("paths", paths, least=2), checks.count("seed", seed, least=0)
    if problem.time_rate:
        raise InputError("Splitting does not estimate mean times. Use rc.solve.")
    if problem.is_rate:
        return estimate_growth(problem, score, paths, seed, compile)
    if isinstance(score, Control):
        return _resample(problem, score, paths, seed, compile)
    if not problem.splits:
        raise InputError(
            f"A {type(problem).__name__} is no probability, so splitting needs a potential for its "
            "score, such as rc.g2(problem) or rc.train(problem)."
        )
    coordinate = None if score is None else scalar_field("score", score, problem)
    learned = learn_score(problem, coordinate)
    sample = Branching(Splitter(learned), problem, _LARGEST_CORRECTION, seed, compile)
    sample.draw(paths)
    while sample.deepen():
        sample.draw(paths)
    assert sample.result is not None
    return sample.result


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
    population = Population(control, control.importance(), seed)
    population.draw(paths, Pace(compile, path_work(control, paths)))
    result = population.cross_checked(population.result, _OUT_OF_REACH)
    if not result.continuous:
        return result
    note = "A potential belongs to one grid, so the step's error is not in the error bar."
    return replace(result, continuous=False, notes=(*result.notes, note))
