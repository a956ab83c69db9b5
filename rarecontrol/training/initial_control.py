"""The control that training starts from."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from rarecontrol.controls.base import Potential
from rarecontrol.controls.expansions import around_the_best, g2
from rarecontrol.controls.field import Design, Field
from rarecontrol.controls.linear import g1
from rarecontrol.controls.mixture import mixture
from rarecontrol.controls.neural import CLOCK_FEATURES, Neural, twist_count
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.stationary import stationary_g2
from rarecontrol.controls.variate import NeuralVariate
from rarecontrol.errors import InputError, InstantonError
from rarecontrol.instanton.orbits.survey import survey
from rarecontrol.instanton.routes import Route
from rarecontrol.instanton.search import has_instantons
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.nonlinearity import find_axes
from rarecontrol.problems.findings.periods import periods, wrapped
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.loop import simulate
from rarecontrol.sampling.noise import Noise
from rarecontrol.support import checks, seeds
from rarecontrol.training.difficulty import Difficulty
from rarecontrol.training.directions import leading_directions
from rarecontrol.training.layout import with_parts
from rarecontrol.training.parts import Parts
from rarecontrol.training.paths.drawing import PathSource
from rarecontrol.training.settings import Settings
from rarecontrol.training.updates.validation import validate_all


def _tamed_g2(problem: Problem, twisted: bool) -> Potential:
    if isinstance(problem, GrowthRate):
        return stationary_g2(problem, twisted, tamed=True)
    if not has_instantons(problem):
        return g2(problem, twisted)
    return around_the_best(problem, twisted, True)


BASES: dict[str, Callable[[Problem, bool], Potential | None]] = {
    "none": lambda problem, twisted: None,
    "g1": lambda problem, twisted: g1(problem),
    "g2": _tamed_g2,
    "mixture": mixture,
}

# In few dimensions a network learns the whole potential faster than it learns to undo an
# expansion's errors, unless those are already small. In many, any usable expansion helps.
_GOOD_EXPANSION = 0.3
_USABLE_EXPANSION = 5.0
_FEW_DIMENSIONS = 2
_DIRECTIONS = 12
# A spline spans so many paths along the routes, and as many whose weights are tempered so.
_FRAMING_PATHS, _FRAMING_POWER = 128, 0.05


def checked_base(base: str | Potential | None) -> str | Potential:
    if isinstance(base, Potential):
        return base
    return checks.choice("base", "none" if base is None else base, ["auto", *BASES])


def choose_base(
    base: str | Potential, difficulty: Difficulty, settings: Settings
) -> tuple[Potential | None, Potential | None]:
    """The base, and an expansion that "auto" passed over but that the result must still beat."""
    problem = difficulty.problem
    if isinstance(base, Potential):
        return base.on(problem), None
    if base != "auto":
        return BASES[base](problem, settings.twisted), None
    if difficulty.guide is not None:
        return difficulty.guide, None
    if isinstance(problem, GrowthRate):
        # Without its matrix, a loop would only be in the network's way.
        is_usable = any(o.regular or len(o.states) == 1 for o in survey(problem).orbits[:1])
        return mixture(problem, settings.twisted) if is_usable else None, None
    if not difficulty.routes and not (difficulty.instantons and difficulty.instantons[0].regular):
        return None, None
    try:
        warmest = problem.with_eps(settings.eps[-1])
        expansion = mixture(warmest, settings.twisted).on(problem)
    except InstantonError:
        if not difficulty.routes:
            raise
        return None, None
    if difficulty.routes:
        return expansion, None  # from nothing, a network on a field learns too slowly
    error = max(weights.rel_error for weights in validate_all(expansion, problem, settings))
    # The edge of a sharp event is hard to learn, and the expansion has it in closed form.
    easy = problem.sde.dimension <= _FEW_DIMENSIONS and problem.constraint is None
    good = error < (_GOOD_EXPANSION if easy else _USABLE_EXPANSION)
    return (expansion, None) if good else (None, expansion)


def suited_to(base: Potential | None, difficulty: Difficulty) -> Difficulty:
    """Without a second-order base, a tail's edge is softened so that a network can fit it."""
    problem = difficulty.problem
    if problem.constraint is None or (base is not None and not base.quadratic):
        return difficulty
    softened = problem.with_eps(problem.eps)
    forcings = [
        float(path.drive[-1].norm())
        for path in (*map(Route.of, difficulty.instantons), *difficulty.routes)
    ]
    softened.steepest = 4 * max([math.sqrt(2 * difficulty.action / difficulty.duration), *forcings])
    return replace(difficulty, problem=softened)


def untrained(
    base: Potential | None,
    parts: Parts,
    difficulty: Difficulty,
    settings: Settings,
    learned: dict[str, Any] | None = None,
) -> Neural | NeuralVariate:
    """To resume, it has the parts that a checkpoint has `learned`."""
    problem, seed = difficulty.problem, seeds.derive(settings.seed, "weights")
    sde, network = problem.sde, parts.network
    if problem.time_rate:
        if base is not None:
            raise InputError("A mean exit time trains a control variate, which takes no base.")
        design = Design(1, 0, settings.width, settings.depth, False, _time_scale(difficulty))
        return NeuralVariate(problem, Field(problem, design, network, seed))
    size = math.sqrt(settings.eps[0] * difficulty.action)
    twists = twist_count(problem.drives)
    # Around one instanton in many dimensions, the small deviations from it are what matters.
    alone = len(difficulty.instantons) == 1 or bool(difficulty.routes)
    moving = base is not None and sde.dimension > _FEW_DIMENSIONS and alone
    centres = problem.steps if moving else 1
    design = Design(CLOCK_FEATURES, twists, settings.width, settings.depth, False, size, centres)
    may_reduce = learned is None or "field.directions" in learned
    if network is None and moving and sde.is_large and may_reduce:
        # Every learned twist adds its own noise to the weights, so many are left to the base.
        twists = twists if problem.drives <= _DIRECTIONS else 0
        design = replace(design, directions=_DIRECTIONS, twists=twists)
    if isinstance(problem, GrowthRate):
        repeats = periods(problem)
        design = replace(design, periods=tuple(repeats.tolist()) if repeats.any() else ())
    elif network is None and base is None and sde.dimension > _FEW_DIMENSIONS:
        design = with_parts(design, problem, settings, parts, learned)
    field = Field(problem, design, network, seed)
    return Neural(problem, base, field, settings.twisted, _filled_in(settings.eps), problem.dt)


def _time_scale(difficulty: Difficulty) -> float:
    """About half the mean exit time, from the rate at which plain paths leave."""
    problem = difficulty.problem
    outcome = problem.outcome(simulate(Plain(problem), 256, Noise(problem, seed=0)))
    assert outcome.length is not None and outcome.cut_off is not None
    mean_time = float(outcome.length.sum() / (1 + (~outcome.cut_off).sum()))
    return max(difficulty.duration, mean_time / 2)


def _filled_in(levels: Sequence[float]) -> list[float]:
    """These ε, and enough between them for the time-only part to be interpolated."""
    nodes = [levels[0]]
    for low, high in itertools.pairwise(levels):
        parts = math.ceil(math.log(high / low) / math.log(1.6))
        nodes += [*(low * (high / low) ** (j / parts) for j in range(1, parts)), high]
    return nodes


def frame(field: Field, source: PathSource) -> None:
    """Centre and scale the network's input on where exploring paths go."""
    random = torch.Generator().manual_seed(0)
    batch = source.draw(source.settings.eps[-1], 0.9, random)
    track = batch.states[1:].median(1).values if field.design.centres > 1 else 0 * field.centre
    points = (batch.states[1:] - track[:, None])[batch.running]
    if field.design.directions:
        assert isinstance(source.control, Neural) and source.control.base is not None
        momenta = source.control.base.on(batch.problem).jet(batch.step()).momentum[batch.running]
        field.directions.copy_(leading_directions(points, momenta, field.design.directions))
        field.centre.copy_(track)
        return
    if field.design.periods:
        home = batch.states[0, 0]
        points = home + wrapped(points - home, field.periods)
    low, high = points[:: 1 + len(points) // 20_000].quantile(
        points.new_tensor([0.02, 0.98]), dim=0
    )
    if field.ridges is not None:
        # Forced paths go much further than any that matter, and would waste a spline's cells.
        near, axes = batch.states, find_axes(source.difficulty.problem)
        if (product := source.difficulty.product) is not None:
            both = (product.draw(_FRAMING_PATHS, random, p) for p in (None, _FRAMING_POWER))
            near = torch.cat([paths.states for paths in both], 1)
        elif source.has_guides:
            near = source.guided(source.control.on(batch.problem), _FRAMING_PATHS, random).states
        assert axes is not None
        field.ridges.place(axes, batch.states, near, field.design.size)
    field.centre.copy_(track + (low + high) / 2)
    field.spread.copy_(((high - low) / 4).maximum(1e-6 * batch.problem.scales))
