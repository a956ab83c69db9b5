"""The problems on either side of a parameter's value, and how far to each side they should lie."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from rarecontrol.errors import InputError, summarize
from rarecontrol.problems.arguments import check_problem
from rarecontrol.problems.base import Problem
from rarecontrol.problems.burn_in import with_burn_in
from rarecontrol.problems.probing import probe_points
from rarecontrol.problems.stability import Points

_MOST_TRIES, _MOST_FACTOR, _NEAR, _STARTS = 8, 1e3, 1.3, 16
# A parabola through both sides may miss the functions half way by this share of their change, at
# the usual points. That leaves the difference within 0.3% of the slope.
_BEND, _USUAL, _BEND_IN_PLACES, _ROUNDING = 1e-3, 0.9, 0.02, 1e-6
_MOST_SHRINKINGS, _FOR_A_KINK, _RETREAT = 6, 2, 16
# A second difference of this share leaves a second-order scheme within 0.3%. Its reach in time is
# no whole number of half steps, in which a period could hide.
_ROUGH, _ASKEW = 0.1, 1.24
# A coordinate without noise of its own has its σ measured against this share of its motion.
_QUIET = 0.1


class Variants:
    """`build(**values)` gave the problem that `grid` is a chain of. Its paths visit `points`."""

    def __init__(
        self, build: Callable[..., Any], values: Mapping[str, float], grid: Problem, points: Points
    ) -> None:
        self.build, self.values, self.grid = build, values, grid
        self.chain_time, self.x = points.k.to(points.x) * grid.dt, points.x
        self.t = (self.chain_time - grid.lead * grid.dt).clamp(min=0)
        self.built: dict[tuple[str, float], Problem] = {}
        self.centre = self._built(values)
        self.readings = self._read(self.centre, self.t, self.x)
        drift, noise, _, *others = self.readings
        span, time = (self.x.amax(0) - self.x.amin(0)).maximum(grid.scales), grid.time_scale
        self.units = [
            drift.abs().mean(0).maximum(span / time),
            noise.norm(dim=-1).mean(0).maximum(_QUIET * span / math.sqrt(time))[:, None],
            span,
            *(_spread(each) for each in others),
        ]

    def at(self, name: str, offset: float) -> Problem:
        if (name, offset) not in self.built:
            self.built[name, offset] = self._built(
                {**self.values, name: self.values[name] + offset}
            )
        return self.built[name, offset]

    def ignores(self, name: str, step: float) -> bool:
        low, high = (self.at(name, offset) for offset in (-step, step))
        same = (low.eps, low.dt, low.digest()) == (high.eps, high.dt, high.digest())
        return same and not self._change(name, step).any()

    def moves_a_set(self, name: str, offset: float) -> bool:
        pair = self.grid, self.on_grid(name, offset)
        ours, theirs = (each.heights(self.x, self.chain_time).nan_to_num() for each in pair)
        return not torch.equal(ours, theirs)

    def is_resolved(self, name: str, offset: float) -> bool:
        """Whether what it adds to the functions is about linear over one step of the chain."""
        grid, reach = self.grid, _ASKEW * self.grid.dt
        t = self.t.clamp(min=reach, max=(grid.T or math.inf) - reach)
        normals = probe_points(self.x.new_zeros(grid.sde.noise_dimension), len(t), 1.0)
        move = math.sqrt(grid.eps * grid.dt) * grid.sde.sigma(t + grid.sde.burn_in, self.x).apply(
            normals
        )

        def added(t: Tensor, x: Tensor) -> list[Tensor]:
            ours, base = (self._read(each, t, x) for each in (self.at(name, offset), self.centre))
            return [
                ((a - b) / u).nan_to_num(0, 0, 0)
                for a, b, u in zip(ours, base, self.units, strict=True)
            ]

        here = added(t, self.x)
        for later, aside in ((reach, 0.0), (0.0, move)):
            trios = zip(
                added(t - later, self.x - aside),
                here,
                added(t + later, self.x + aside),
                strict=True,
            )
            if _size([a - 2 * b + c for a, b, c in trios]).max() > _ROUGH * _size(here).max():
                return False
        return True

    def on_grid(self, name: str, offset: float) -> Problem:
        """With the same number of steps where no dt was given, so that the two chains err alike."""
        problem, grid = self.at(name, offset), self.grid
        stretch = problem.T / grid.T if problem.T and grid.T else 1.0
        if grid.sde.burn_in or problem.sde.burn_in:
            problem = with_burn_in(problem, stretch * grid.sde.burn_in)
        return problem.on_grid(stretch * grid.dt, grid.scheme) if problem.continuous else problem

    def step(self, name: str, change: float) -> float:
        """An offset that changes the problem's functions by about this share, and smoothly."""
        value = self.values[name]
        if self._counts_steps(name):
            return self.shortened(name, value, change)
        step = first = self._allowed(name, change * (abs(value) or 1.0))
        for _ in range(_MOST_TRIES):
            found = float(self._change(name, step).max())
            if change / _NEAR <= found <= _NEAR * change:
                break
            factor = min(change / found, _MOST_FACTOR) if found else _MOST_FACTOR
            wanted = self._allowed(name, factor * step)
            while wanted > _NEAR * step and self._bends(name, wanted):
                wanted = math.sqrt(wanted * step)
            if factor > 1 and wanted <= _NEAR * step:
                break
            step = wanted
        step = step if found else first
        for shrinkings in range(_MOST_SHRINKINGS):
            if not self._bends(name, step, anywhere=shrinkings < _FOR_A_KINK):
                break
            step /= 2
        return step

    def _bends(self, name: str, step: float, anywhere: bool = True) -> bool:
        """Whether the functions are no parabola in the parameter. A kink or a jump is none at a
        few points whatever the step, and yet log A is smooth."""
        low, half, high = (self._gaps(name, share * step) for share in (-1, 0.5, 1))
        misses = [(h - 3 * b / 8 + a / 8).abs() for a, h, b in zip(low, half, high, strict=True)]
        usual = [miss.sort(0).values[: math.ceil(_USUAL * len(miss))] for miss in misses]
        change = _size(high).max() + _ROUNDING
        in_places = anywhere and _size(misses).max() > _BEND_IN_PLACES * change
        return bool(in_places or _size(usual).max() > _BEND * change)

    def shortened(self, name: str, step: float, share: float) -> float:
        dt = self.grid.dt
        return dt * max(1, round(share * step / dt)) if self._counts_steps(name) else share * step

    def _counts_steps(self, name: str) -> bool:
        """Whether it is the horizon of a chain, which only whole steps can change."""
        if self.grid.continuous or self.values[name] != self.grid.T:
            return False
        try:
            return self.at(name, self.grid.dt).T != self.grid.T
        except Exception:
            return False

    def _allowed(self, name: str, step: float) -> float:
        """Or a shorter one, to which `build` does not object on either side."""
        for tries in reversed(range(_MOST_TRIES)):
            try:
                if all(self._change(name, side).isfinite().all() for side in (step, -step)):
                    return step
                failure = "its functions are not finite, or change their shape"
            except Exception as error:
                failure = summarize(error)
            step /= _RETREAT if tries else 1
        raise InputError(
            f"build fails at {name} = {self.values[name]:g} ± {step:.2g} ({failure}). A slope "
            "needs a parameter that can vary continuously to both sides of its value."
        )

    def _change(self, name: str, offset: float) -> Tensor:
        return _size(self._gaps(name, offset))

    def _gaps(self, name: str, offset: float) -> list[Tensor]:
        triples = zip(
            self._read(self.at(name, offset), self.t, self.x),
            self.readings,
            self.units,
            strict=True,
        )
        return [
            ((ours - base) / unit).where(base.isfinite(), 0)
            if ours.shape == base.shape
            else base * math.nan
            for ours, base, unit in triples
        ]

    def _built(self, values: Mapping[str, float]) -> Problem:
        problem = self.build(**values)
        check_problem(problem)
        return problem.to(self.grid.device)

    def _read(self, problem: Problem, t: Tensor, x: Tensor) -> list[Tensor]:
        """Each (rows, ...): the drift, the noise, starts, the horizon, and every other function."""
        sde, t = problem.sde, t + problem.sde.burn_in
        noise = math.sqrt(sde.eps) * sde.sigma(t, x).matrix()
        others = [f for f in problem.functions() if f not in (sde.drift, sde.sigma_function)]
        return [
            sde.drift(t, x),
            noise.view(-1, *noise.shape[-2:]),
            sde.typical_starts(_STARTS),
            x.new_tensor([problem.T or 1.0]),
            *(function(t, x) for function in others),
        ]


def _spread(values: Tensor) -> Tensor:
    values = values.nan_to_num(0, 0, 0)
    spread = values.amax(0) - values.amin(0)
    return spread.where(spread > 0, values.abs().amax(0)).where(values.any(0), 1.0)


def _size(gaps: list[Tensor]) -> Tensor:
    """Of each reading, in the coordinate where it is largest."""
    return torch.stack([gap.abs().mean(0).max() for gap in gaps])
