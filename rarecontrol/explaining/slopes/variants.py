"""The problems on either side of a parameter's value, and how far to each side they should lie."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from rarecontrol.controls.base import Control
from rarecontrol.controls.reused import Reused
from rarecontrol.errors import InputError, summarize
from rarecontrol.explaining.slopes.comparison import Comparison, begins_alike, size_of
from rarecontrol.explaining.slopes.displaced import Displaced
from rarecontrol.problems.arguments import check_problem
from rarecontrol.problems.base import Problem
from rarecontrol.problems.derived.burn_in import with_burn_in
from rarecontrol.problems.findings.stability import Points
from rarecontrol.problems.sources import copying
from rarecontrol.support import audit

_MOST_TRIES, _MOST_FACTOR, _NEAR = 8, 1e3, 1.3
# A parabola through both sides may miss the functions half way by this share of their change, at
# the usual points. That leaves the difference within 0.3% of the slope.
_BEND, _USUAL, _BEND_IN_PLACES, _ROUNDING = 1e-3, 0.9, 0.02, 1e-6
_MOST_SHRINKINGS, _FOR_A_KINK = 6, 2
# A step that `build` refuses is divided by this, this often. Less would pass for rounding.
_RETREAT, _RETREATS = 16, 2
# Below this many jumps in time for each span of it, there is none.
_JUMPS = 0.05


class Variants:
    """`build(**values)` gave the problem that `grid` is a chain of. Its paths visit `points`."""

    def __init__(
        self, build: Callable[..., Any], values: Mapping[str, float], grid: Problem, points: Points
    ) -> None:
        self.build, self.values, self.grid = build, values, grid
        self.built: dict[tuple[str, float], Problem] = {}
        self.comparison = Comparison(self._built(values), grid, points)

    def at(self, name: str, offset: float) -> Problem:
        if (name, offset) not in self.built:
            near = {**self.values, name: self.values[name] + offset}
            self.built[name, offset] = self._built(near)
        return self.built[name, offset]

    def on_grid(self, name: str, offset: float) -> Problem:
        """With the same number of steps where no dt was given, so that the two chains err alike."""
        problem, grid = self.at(name, offset), self.grid
        stretch = problem.T / grid.T if problem.T and grid.T else 1.0
        if grid.sde.burn_in:
            problem = with_burn_in(problem, stretch * grid.sde.burn_in)
        if not problem.continuous:
            return problem
        return problem.on_grid(stretch * grid.dt, grid.scheme, grid.halvings)

    def following(self, control: Control, name: str, offset: float) -> Control:
        """The centre's control, at work on the problem at this offset."""
        problem, comparison = self.on_grid(name, offset), self.comparison
        delay = problem.steps - control.problem.steps
        if comparison.moves_a_set(problem):
            return Displaced(control, problem, delay, comparison.chain_time, comparison.x)
        return Reused(control, problem, delay)

    def ignores(self, name: str, step: float) -> bool:
        """A random start may hide a rare part that no reading meets, so it is always sampled."""
        low, high = (self.at(name, offset) for offset in (-step, step))
        same = (low.eps, low.dt, low.digest()) == (high.eps, high.dt, high.digest())
        return same and high.sde.law is None and not self._change(name, step)

    def can_share_paths(self, name: str, step: float) -> bool:
        sides, centre = [self.at(name, offset) for offset in (-step, step)], self.comparison.centre
        grid = centre.dt, centre.knots
        return all(begins_alike(side, centre) and (side.dt, side.knots) == grid for side in sides)

    def jump_rate(self, name: str, step: float) -> float:
        rate = self.comparison.jump_rate(self.at(name, step))
        return rate if rate * self.comparison.span > _JUMPS else 0.0

    def step(self, name: str, change: float) -> float:
        """An offset that changes the problem's functions by about this share, and smoothly."""
        value = self.values[name]
        if self._counts_steps(name):
            return self.shortened(name, value, change)
        # A value of 0 says nothing of the parameter's scale.
        retreats = _RETREATS if value else _MOST_TRIES
        step = first = self._allowed(name, change * (abs(value) or 1.0), retreats)
        law = self.grid.sde.law
        kinks_count = (law is None or law.smooth) and not self.jump_rate(name, step)
        for _ in range(_MOST_TRIES):
            found = self._change(name, step)
            if change / _NEAR <= found <= _NEAR * change:
                break
            wanted = step * (min(change / found, _MOST_FACTOR) if found else _MOST_FACTOR)
            while wanted > _NEAR * step and not self._is_smooth(name, wanted, kinks_count):
                wanted = math.sqrt(wanted * step)
            if found < change and wanted <= _NEAR * step:
                break
            step = wanted
        step = step if found else first
        for shrinkings in range(_MOST_SHRINKINGS):
            if self._is_smooth(name, step, kinks_count and shrinkings < _FOR_A_KINK):
                break
            step /= 2
        return self._allowed(name, step, 0)

    def shortened(self, name: str, step: float, share: float) -> float:
        dt = self.grid.dt
        return dt * max(1, round(share * step / dt)) if self._counts_steps(name) else share * step

    def _is_smooth(self, name: str, step: float, kinks_count: bool) -> bool:
        """Whether the functions are a parabola in the parameter. A kink or a jump is none at a few
        points whatever the step, and yet log A is smooth."""
        if self._failure(name, (-step, step / 2, step)):
            return False
        low, half, high = (self.comparison.gaps(self.at(name, s * step)) for s in (-1, 0.5, 1))
        misses = [(h - 3 * b / 8 + a / 8).abs() for a, h, b in zip(low, half, high, strict=True)]
        usual = [miss.sort(0).values[: math.ceil(_USUAL * len(miss))] for miss in misses]
        change = size_of(high) + _ROUNDING
        in_places = kinks_count and size_of(misses) > _BEND_IN_PLACES * change
        return not in_places and size_of(usual) <= _BEND * change

    def _counts_steps(self, name: str) -> bool:
        """Whether it is the horizon of a chain, which only whole steps can change."""
        if not self.grid.continuous and self.values[name] == self.grid.T:
            with suppress(Exception):
                return self.at(name, self.grid.dt).T != self.grid.T
        return False

    def _allowed(self, name: str, step: float, retreats: int) -> float:
        """Or a shorter one, to which `build` does not object on either side."""
        for shorter in (step / _RETREAT**j for j in range(retreats + 1)):
            if not (failure := self._failure(name, (shorter, -shorter))):
                return shorter
        hint = " To vary the horizon freely, leave dt out." * ("divide" in failure)
        raise InputError(
            f"build fails at {name} = {self.values[name]:g} ± {shorter:.2g} ({failure}). A slope "
            f"needs a parameter that can vary continuously to both sides of its value.{hint}"
        )

    def _failure(self, name: str, offsets: tuple[float, ...]) -> str:
        try:
            finite = all(math.isfinite(self._change(name, offset)) for offset in offsets)
        except Exception as error:
            return summarize(error)
        return "" if finite else "its functions are not finite, or change their shape"

    def _change(self, name: str, offset: float) -> float:
        return size_of(self.comparison.gaps(self.at(name, offset)))

    def _built(self, values: Mapping[str, float]) -> Problem:
        audit.settle()
        with copying():
            problem = self.build(**values)
        check_problem(problem)
        for part in self.grid.functions():
            if part.model.has_changed():
                raise InputError(
                    f"build changed the {part.name} of a problem that it had made before, so all "
                    "its problems are one. Let each function hold its own parameters, as a closure "
                    "that is made inside build does."
                )
        return problem.to(self.grid.device)
