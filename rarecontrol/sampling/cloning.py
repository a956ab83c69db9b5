"""Independent populations of particles that are resampled on their weights, for a growth rate.

A particle counts with its weight times exp(g/ε). Under the exact potential all then count alike,
and under any the sum over a population is unbiased. The log of that sum is not: it falls short by
half of its variance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from rarecontrol.controls.base import Control, Potential
from rarecontrol.controls.neural import Neural
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.stationary import Restepped, Stationary
from rarecontrol.controls.stationary_table import MOST_DRIVES, NODES, StationaryTable
from rarecontrol.errors import BlowUpError, InputError
from rarecontrol.instanton.orbits.survey import survey
from rarecontrol.native.scan import row_by_row
from rarecontrol.problems.base import State
from rarecontrol.problems.findings.periods import periods, wave_numbers
from rarecontrol.problems.findings.structure import scan_of
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.growth_grid import at_home, other_homes
from rarecontrol.sampling.kernel import Kernel
from rarecontrol.sampling.loop import readings_of
from rarecontrol.sampling.noise import Noise
from rarecontrol.sampling.sampler import checked_outcome, path_work
from rarecontrol.sampling.weights import Weights
from rarecontrol.support import audit

# Populations are resampled once one's effective share is below this.
_EVEN = 0.7
# The steps between two looks are halved or doubled to keep the log-weights' variance within these.
_CALM, _WILD = 0.03, 0.2
_NORMALS_AT_ONCE = 2**21
# For so many paths each population has a home of its own. Then they share their particles out.
_RACE = 2
# Lineages are first compared over so many paths.
_FIRST_WINDOW = 8
# Once g/ε has moved this far, the log-weights have lost their digits.
_RUNAWAY = 1e10
# The populations of a quick look, and their size.
_FEW = 4, 128
# A table must serve so many steps for each of its points. It spans this much of the paths' range.
_LEAST_USE, _BOX_WIDENING = 8, 2.0
# On settled particles the mean of g/ε moves by less than this for each coordinate.
_SETTLED_RISE = 5.0

RUNS_AWAY = (
    "Under this control the particles have no stationary law: g grows on them without end. So "
    "its rate is a false one, however small the residual. Use rc.g2, rc.mixture or rc.train."
)


class Memory(NamedTuple):
    """Of the variance of the state's slowest feature, the `share` that its mean along a lineage
    kept over so many `paths`. That is about twice the time to forget, over their length."""

    share: float
    paths: int


@dataclass(frozen=True)
class Populations:
    """After some paths. Rows are laid out population by population.

    Attributes:
        history: after each path, (3, populations): the log of the growth so far, and the means of
            g/ε and of what has been earned.
        log_shares: of each particle in its population, (populations, size).
        values: g/ε of each.
        window: the sums of each lineage's features, since the count of paths was a power of 2.
        is_exact: whether they began in their stationary law, under the SDE's exact potential.
    """

    state: State
    log_shares: Tensor
    values: Tensor
    history: tuple[Tensor, ...]
    stride: int = 1
    window: Tensor | float = 0.0
    middle: Tensor | float = 0.0
    memory: Memory | None = None
    is_exact: bool = False

    @property
    def paths(self) -> int:
        return len(self.history) - 1

    @property
    def has_run_away(self) -> bool:
        return bool((self.history[-1][1] - self.history[0][1]).abs().max() > _RUNAWAY)

    def rows(self, which: Tensor) -> Self:
        """These particles, with equal shares."""
        even = torch.full_like(self.log_shares, -math.log(self.log_shares.shape[1]))
        window = self.window[which] if isinstance(self.window, Tensor) else self.window
        state, values = tuple(part[which] for part in self.state), self.values[which]
        return replace(self, state=state, log_shares=even, values=values, window=window)


class Cloning:
    """Advances populations under one potential, by a path of `problem.path_time` at a time."""

    def __init__(
        self,
        control: Control,
        compile: bool | None = None,
        work: float = 0.0,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        if not isinstance(control, Potential):
            raise InputError(f"A {type(control).__name__} has no potential g to resample on.")
        self.control, self.problem = control, cast(GrowthRate, control.problem)
        fitted = control.dt if isinstance(control, Neural) else 0.0
        steering: Control = control if fitted == self.problem.dt else Restepped(control, fitted)
        problem, self.periods = self.problem, periods(self.problem)
        value: Callable[[Tensor, Tensor], Tensor] = control.value
        if _table_pays(control, work):
            steering = table = StationaryTable(steering, control, _box(steering), self.periods)
            value = table.value
        self.kernel = Kernel(steering, compile, work, dtype=dtype, blocks=False)
        self.importance = row_by_row(
            lambda k, x: value(k, x) / problem.eps, partial(scan_of, problem)
        )

    def begin(self, populations: int, size: int, noise: Noise) -> Populations:
        """An expansion or a network knows the wells that contend. With g = 0 all are tried."""
        problem = self.problem
        homes = [problem.homes, *(other_homes(problem) if isinstance(self.control, Plain) else ())]
        rows = torch.arange(size, device=problem.device)
        each = (homes[j % len(homes)] for j in range(populations))
        starts = torch.cat([x[(rows * len(x)) // size] for x in each])
        if (root := self._exact_spread()) is not None:
            normals = torch.randn(starts.shape, generator=noise.generator, device=starts.device)
            starts = starts + normals.to(root) @ root.T
        state = problem.start_at(starts)
        values = self.importance(1, state[0])
        shares = values.new_full((populations, size), -math.log(size))
        nothing = values.new_zeros(populations)
        first = torch.stack([nothing, values.view_as(shares).mean(1), nothing])
        return Populations(state, shares, values, (first,), is_exact=root is not None)

    def _exact_spread(self) -> Tensor | None:
        """A root of the stationary covariance, under g2 of a linear-quadratic problem."""
        found, control = survey(self.problem), self.control
        if not (found.is_exact and found.orbits and hasattr(control, "hessian")):
            return None
        best, live = found.best, found.space.live
        if not torch.equal(control.get_buffer("hessian"), best.hessian) or best.covariance is None:
            return None
        sizes = found.space.scales[live]
        values, vectors = torch.linalg.eigh(best.covariance / sizes / sizes[:, None])
        basis = torch.eye(len(live)).to(sizes)[:, live]
        return basis @ (sizes[:, None] * vectors * values.clamp(min=0).sqrt()) @ basis.T

    def advance(self, now: Populations, paths: int, noise: Noise) -> Populations:
        """It ends early if the particles run away."""
        history = list(now.history)
        for _ in range(paths):
            growth, taken = history[-1][0], 0
            while taken < self.problem.steps:
                most = max(1, _NORMALS_AT_ONCE // (len(now.values) * noise.width))
                steps = min(now.stride, most, self.problem.steps - taken)
                now, gain = self._generation(now, noise.normals(steps, len(now.values)))
                now = self._resampled(now, noise.generator)
                growth, taken = growth + gain, taken + steps
            carried = torch.stack([now.values, now.state[2]]).view(2, *now.log_shares.shape)
            history.append(torch.cat([growth[None], (carried * now.log_shares.exp()).sum(-1)]))
            audit.settle(only_if_many=True)
            now = self._remembered(now, len(history) - 1)
            if len(history) - 1 == _RACE:
                now = _shared_out(now, growth - history[-2][0], noise.generator)
            if replace(now, history=(history[0], history[-1])).has_run_away:
                break
        audit.settle()
        return replace(now, history=tuple(history))

    def _generation(self, now: Populations, normals: Tensor) -> tuple[Populations, Tensor]:
        """Also the log of each population's growth."""
        state, _ = self.kernel(0, (now.state[0], -now.values, *now.state[2:]), normals)
        values = self.importance(1, state[0])
        gains = (state[1] + values).view_as(now.log_shares)
        spread = float(gains.var(1).mean()) * now.stride / len(normals)
        if not math.isfinite(spread + float(state[0].sum())):
            checked_outcome(self.problem, state)
            raise BlowUpError("The potential is not finite at some particles. Make it so there.")
        factor = 0.5 if spread > _WILD else 2.0 if spread < _CALM else 1.0
        stride = min(math.ceil(factor * now.stride), self.problem.steps)
        growth = (now.log_shares + gains).logsumexp(1)
        shares = now.log_shares + gains - growth[:, None]
        return replace(now, state=state, log_shares=shares, values=values, stride=stride), growth

    def _resampled(self, now: Populations, generator: torch.Generator) -> Populations:
        shares, size = now.log_shares.exp(), now.log_shares.shape[1]
        if shares.square().sum(1).max() * size * _EVEN < 1:
            return now
        first = size * torch.arange(len(shares), device=shares.device)[:, None]
        return now.rows((first + _systematic(shares, size, generator)).flatten())

    def _remembered(self, now: Populations, paths: int) -> Populations:
        """Features are the coordinates that matter, and their squares or their angles' cosines."""
        x, waves = now.state[0], wave_numbers(self.periods)
        live, is_angle = self.periods.isfinite(), waves > 0
        z = x - now.middle
        odd, even = (waves * x).sin().where(is_angle, z), (waves * x).cos().where(is_angle, z * z)
        features = torch.cat([odd * live, even * live], -1)
        window, length = now.window + features, paths // 2
        if paths & (paths - 1):
            return replace(now, window=window)
        memory = now.memory
        if length >= _FIRST_WINDOW:
            shares = now.log_shares.exp().flatten() / len(now.log_shares)
            kept, whole = (shares @ (f - shares @ f).square() for f in (window / length, features))
            varies = whole > 1e-20 * (shares @ features.square())
            memory = Memory(float((kept / whole * varies).nan_to_num(0).max()) - 1 / length, length)
        return replace(now, window=0.0, middle=x.mean(0), memory=memory)


def _table_pays(control: Control, work: float) -> bool:
    problem, d = control.problem, control.problem.sde.dimension
    is_ours = isinstance(control, Neural | Stationary) and control.cost > 1
    fits = d in NODES and problem.drives <= MOST_DRIVES
    return is_ours and fits and work > _LEAST_USE * control.cost * NODES[d] ** d


def _box(control: Control) -> Tensor:
    """Well beyond where its own paths go, or once around an angle."""
    problem = cast(GrowthRate, control.problem)
    kernel = Kernel(control, False, read=lambda move: move.after[:1])
    points = readings_of(kernel, _FEW[1], Noise(problem, 0))[1][0].flatten(0, 1)
    points = torch.cat([problem.homes, points[points.isfinite().all(-1)]])
    low, high, repeats = points.amin(0), points.amax(0), periods(problem)
    half = (_BOX_WIDENING * (high - low) / 2 + problem.scales).where(repeats == 0, repeats / 2)
    return (low + high) / 2 + torch.stack([-half, half]).nan_to_num(0, 1, -1)


def settled_weights(control: Control, seed: int, paths: int) -> Weights:
    """Of particles that have settled, over so many more paths without resampling. They are
    scaled so that their mean is exp(λ/ε)."""
    problem = at_home(cast(GrowthRate, control.problem))
    bound = control.on(problem)
    cloning, noise = (
        Cloning(bound, work=path_work(bound, math.prod(_FEW) * (2 * _RACE + paths))),
        Noise(problem, seed),
    )
    now = cloning.advance(cloning.begin(*_FEW, noise), 2 * _RACE, noise)
    if now.has_run_away:
        return Weights()
    state: State = now.state[0], -now.values, *now.state[2:]
    for _ in range(paths):
        state, _ = cloning.kernel(0, state, noise.normals(problem.steps, len(now.values)))
    audit.settle()
    state = state[0], state[1] + cloning.importance(1, state[0]), *state[2:]
    weights = Weights.of(checked_outcome(problem, state))
    rate = weights.log_mean / (paths * problem.path_time)
    return replace(weights, log_scale=weights.log_scale + rate - weights.log_mean)


def require_stationary_law(control: Control) -> None:
    """Without one, a potential may solve the HJB equation with a false λ."""
    cloning, noise = Cloning(control), Noise(control.problem, 0)
    now = cloning.advance(cloning.begin(*_FEW, noise), 2 * _FIRST_WINDOW, noise)
    means = torch.stack(now.history)[:, 1].mean(-1)
    early, late = means[[now.paths // 4, now.paths // 2, now.paths]].diff().abs().tolist()
    if now.has_run_away or late > max(1.5 * early, _SETTLED_RISE * len(cloning.periods)):
        raise BlowUpError(RUNS_AWAY)


def _shared_out(now: Populations, growth: Tensor, generator: torch.Generator) -> Populations:
    """Every population draws from all: half by how these have just grown, and half evenly."""
    count, size = now.log_shares.shape
    shares = now.log_shares.exp() * (0.5 * (growth.softmax(0) + 1 / count))[:, None]
    rows = _systematic(shares.view(1, -1), count * size, generator)
    return now.rows(rows.view(size, count).T.flatten())


def _systematic(shares: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """For each row of shares, so many of its columns at even steps from one random offset."""
    options = {"dtype": shares.dtype, "device": shares.device}
    offsets = torch.rand(len(shares), 1, generator=generator, **options)  # type: ignore[call-overload]
    marks = (torch.arange(draws, device=shares.device) + offsets) / draws
    return torch.searchsorted(shares.cumsum(1), marks).clamp(max=shares.shape[1] - 1)
