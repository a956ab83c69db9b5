"""The entry point: settles every guess, and sharpens the distinct routes among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

from rarecontrol.errors import InputError, InstantonError, warn
from rarecontrol.instanton.free_time.action import Action
from rarecontrol.instanton.free_time.curve import Curve
from rarecontrol.instanton.free_time.guesses import guesses, natural_action
from rarecontrol.instanton.free_time.target import Edge, Point
from rarecontrol.instanton.matrix_free.free_time import free_path
from rarecontrol.problems.sde import SDE
from rarecontrol.support.entry import entry_point


class _Stage(NamedTuple):
    mesh: float  # the tolerance of `Curve.remeshed`
    precision: float  # a round that changes the action by less than this share is the last
    rounds: int


_STAGES = _Stage(0.02, 1e-2, 8), _Stage(0.01, 1e-3, 16), _Stage(0.003, 1e-4, 24)
_RIGIDITY, _FROZEN = 0.01, 1e6
# The slack's share of the action may be this many times the precision, since it is corrected for.
_SLACK_SHARE, _TIGHTENING, _LEAST_SLACK = 10.0, 10.0, 1e-12
# Below this share of a straight line's action, a path counts as free.
_FREE = 1e-4
# Routes differ if they lie this far apart, in units of the target's distance.
_APART = 0.1
_DEAREST_RIVAL, _POOR = 2.0, 0.005


@dataclass(frozen=True)
class MinimumAction:
    """The cheapest way to the target. Within a fixed time, its probability is about exp(−action/ε).

    Attributes:
        action: the least ½ ∫ |u|² dt for which φ̇ = b(φ) + σ(φ) u leads from x0 to the target.
        error: an estimate of the action's numerical error. A route that was missed is not in it.
        path: φ at the nodes, (nodes, d).
        times: of the nodes. The true path may rest for ever at a fixed point; this one lingers.
        rivals: other local minima of up to twice the action, cheapest first.
    """

    action: float
    error: float
    path: Tensor = field(repr=False)
    times: Tensor = field(repr=False)
    rivals: tuple["MinimumAction", ...] = ()


class _Descent(NamedTuple):
    action: Action
    curve: Curve
    value: float
    borrowed: float = math.inf  # from the slack
    change: float = math.inf  # in the last round


@entry_point
def minimum_action(sde: SDE, target: Callable[[Tensor], Tensor] | Any) -> MinimumAction:
    """The least action from x0 to a point, or to the set where a level function is ≥ 0.

    The path takes as long as it likes, and σ may be singular. Nothing depends on ε. Beyond 32
    dimensions a set is reached with no matrix, and no rivals are given.

    >>> sde = SDE(lambda t, x: x - x**3, sigma=1.0, x0=[-1.0], eps=0.1)
    >>> round(minimum_action(sde, [1.0]).action, 3)
    0.5
    """
    if not isinstance(sde, SDE):
        raise InputError(
            f"sde must be an rc.SDE, such as problem.sde; received {type(sde).__name__}."
        )
    sde.refresh()
    if not sde.autonomous:
        raise InputError(
            "The drift or sigma reads the time, so a path's duration is not free. Use "
            "rc.asymptotics on a TailProbability, or make the time a coordinate."
        )
    if sde.after_step is not None:
        raise InstantonError("The search in free time knows no after_step. Use rc.asymptotics.")
    if sde.is_large and callable(target):
        return MinimumAction(*free_path(sde, Edge(sde, target).level))
    action, temperature = natural_action(sde, (Edge if callable(target) else Point)(sde, target))
    free = _FREE * temperature
    descents = [
        _relaxed(action, curve, temperature, _STAGES[0]) for curve in guesses(action, temperature)
    ]
    for stage in _STAGES:
        descents = _distinct([_settle(each, stage, free) for each in descents], free)
    best, *rivals = sorted((_sharpen(each, free) for each in descents), key=lambda r: r.action)
    if best.error > _POOR * best.action + free:
        warn(
            f"The least action, {best.action:.4g}, is uncertain by about {best.error:.1g}. The "
            "search needs functions that are twice differentiable along the path; smooth them."
        )
    return replace(best, rivals=tuple(rivals))


def _settle(descent: _Descent, stage: _Stage, free: float) -> _Descent:
    """Relax, lay the nodes anew and take up slack, in turn."""
    values = []
    for _ in range(stage.rounds):
        values.append(descent.value)
        action, size = descent.action, descent.value + free
        loose = descent.borrowed > _SLACK_SHARE * stage.precision * size
        if loose and descent.change < descent.borrowed and action.slack > _LEAST_SLACK:
            action = replace(action, slack=action.slack / _TIGHTENING)
        curve = descent.curve
        entry = action.target.entry(action.points(curve))
        curve = curve if entry is None else curve.cut_at(entry)
        before = descent
        descent = _relaxed(action, curve.without_rests().remeshed(stage.mesh), size, stage)
        if not math.isfinite(descent.value):
            return before._replace(change=before.value)
        if abs(descent.value - before.value) < _SLACK_SHARE * stage.precision * size:
            descent = _after_waiting(descent, size, stage)
        descent = descent._replace(change=abs(descent.value - before.value))
        if descent.value < free or (descent.change < stage.precision * size and not loose):
            return descent
    # It still creeps, so its last round says little of what remains.
    return descent._replace(
        change=max(descent.change, abs(values[len(values) // 2] - descent.value))
    )


def _after_waiting(descent: _Descent, size: float, stage: _Stage) -> _Descent:
    """Stretching cannot add a swing, which a path needs as it leaves or nears a fixed point."""
    for end in (0, -1):
        curve = descent.curve.waiting(end)
        if descent.action.tightened(curve, size)[0] < _DEAREST_RIVAL * descent.value:
            longer = _relaxed(descent.action, curve, size, stage)
            descent = longer if longer.value < descent.value - stage.precision * size else descent
    return descent


def _relaxed(
    action: Action, curve: Curve, size: float, stage: _Stage, rigidity: float = _RIGIDITY
) -> _Descent:
    curve = action.relax(curve, size, 0.1 * stage.precision, rigidity)
    return _Descent(action, curve, *action.tightened(curve, size))


def _distinct(descents: list[_Descent], free: float) -> list[_Descent]:
    sound = [d for d in descents if d.borrowed < d.value / 3 + free]
    if not sound:
        raise InstantonError(
            "No path that the noise can drive was found from x0 to the target. Check that sigma "
            "moves, directly or through the drift, the coordinates that must change, and that the "
            "SDE is defined on the way."
        )
    kept: list[_Descent] = []
    for descent in sorted(sound, key=lambda descent: descent.value):
        cheap = not kept or descent.value < _DEAREST_RIVAL * kept[0].value
        if cheap and all(descent.curve.distance(other.curve) > _APART for other in kept):
            kept.append(descent)
    return kept


def _sharpen(descent: _Descent, free: float) -> MinimumAction:
    """Halving the segments cuts their error to a quarter."""
    action, size, steps = descent.action, descent.value + free, [descent]
    for _ in range(2):
        steps.append(_relaxed(action, steps[-1].curve.halved(), size, _STAGES[-1], _FROZEN))
    coarse, fine = steps[-2:]
    correction = (fine.value - coarse.value) / 3
    error = abs(correction) + descent.change + fine.borrowed
    times = action.unit.new_tensor(fine.curve.times)
    return MinimumAction(max(fine.value + correction, 0.0), error, action.points(fine.curve), times)
