"""Randomised Sobol points on the leading components of each path's noise.

The components are the control's mean forcing, as in Glasserman, Heidelberger and Shahabuddin's
stratification, and then the slowest modes of the Brownian motions. Each path alone keeps its law,
so the weights stay exact. Independent random shifts of one net give the error bar.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.problems.base import Outcome, Problem
from rarecontrol.sampling.chunks import Chunk, summed
from rarecontrol.sampling.loop import simulate, watched
from rarecontrol.sampling.noise import Noise, chunk_size
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.sampler import Sampler, checked_outcome
from rarecontrol.sampling.step import Transition
from rarecontrol.sampling.weights import Weights
from rarecontrol.solving.estimators.base import Offer, Request, Trial
from rarecontrol.solving.estimators.weighted import Weighing, Weighted
from rarecontrol.support import clock, progress, seeds

# A net's points and dimensions, the nets of a pilot, and the bits of a point.
_POINTS, _COMPONENTS, _PILOT_NETS, _BITS = 256, 16, 32, 30
# A chunk holds the noise of whole paths, so a path may have this many normals, and a chunk that.
_MOST_NORMALS, _NORMALS_A_CHUNK = 2**13, 2**21
_SET_UP_WORK, _WORK_A_NORMAL, _CHANCE = 0.1, 3e-9, 0.5
# The skewness of the mean of the nets beyond which their spread is no error bar.
_LARGEST_SKEWNESS = 0.3


class _SobolNoise(Noise):
    """Consecutive runs of paths each take the points of one net, under a shift of their own."""

    def __init__(
        self, problem: Problem, seed: int, chunk: Chunk, basis: Tensor, net: Tensor
    ) -> None:
        super().__init__(problem, seed, chunk.number)
        draws = {"generator": self.generator, "device": self.device}
        shifts = torch.randint(2**_BITS, (chunk.paths // _POINTS, 1, len(basis)), **draws)  # type: ignore[call-overload]
        cells = (net ^ shifts).flatten(0, 1)
        within = torch.rand(cells.shape, dtype=torch.float64, **draws)  # type: ignore[call-overload]
        leading = torch.special.ndtri(((cells + within) / 2**_BITS).clamp(1e-16, 1 - 1e-16))
        normals = super().normals(1, chunk.paths * problem.steps).view(chunk.paths, -1)
        normals = normals.addmm_(leading.to(normals) - normals @ basis.T, basis)
        self.rest = normals.view(chunk.paths, problem.steps, self.width).transpose(0, 1)

    def draw(self, steps: int, running: Tensor) -> Tensor:
        normals, self.rest = self.rest[:steps], self.rest[steps:]
        return normals.contiguous()


@dataclass(frozen=True)
class _Nets:
    paths: Weights = field(default_factory=Weights)
    means: Weights = field(default_factory=Weights)

    @classmethod
    def of(cls, outcome: Outcome) -> "_Nets":
        paths = Weights.of(outcome)
        means = torch.from_numpy(paths.scaled(outcome).reshape(-1, _POINTS).mean(1))
        return cls(paths, Weights.of(Outcome(means.abs().log() + paths.log_scale, means.sign())))

    def __add__(self, other: "_Nets") -> "_Nets":
        return _Nets(self.paths + other.paths, self.means + other.means)


class _SobolWeighing(Weighing):
    def __init__(self, sampler: Sampler, rtol: float, seed: int) -> None:
        super().__init__(sampler, rtol, seed)
        self.basis, self.nets = _leading_components(sampler.control), _Nets()
        engine = torch.quasirandom.SobolEngine(len(self.basis), scramble=True, seed=seed)
        self.net = (engine.draw(_POINTS, dtype=torch.float64) * 2**_BITS).long()
        self.net = self.net.to(self.basis.device)
        sampler.draw(_POINTS, seed)  # for the states on which the step's stability is judged

    @property
    def path_work(self) -> float:
        return super().path_work + _WORK_A_NORMAL * self.basis.shape[1]

    @property
    def error(self) -> float:
        return self.nets.means.rel_error / math.sqrt(self.nets.means.count)

    def draw(self, paths: int) -> None:
        sampler, watch, seed = self.sampler, clock.Stopwatch(), seeds.derive(self.seed, self.count)
        control, problem = sampler.control, sampler.control.problem
        size = min(chunk_size(problem, control.cost), _NORMALS_A_CHUNK // self.basis.shape[1])
        size, paths = _POINTS * max(size // _POINTS, 1), _POINTS * math.ceil(paths / _POINTS)

        def run(chunk: Chunk) -> _Nets:
            noise = _SobolNoise(problem, seed, chunk, self.basis, self.net)
            state = simulate(control, chunk.paths, noise, sampler.kernel, lambda _: chunk.check())
            return _Nets.of(checked_outcome(problem, state))

        self.nets += summed("sampling", paths, size, run, sampler.useful_threads(size), _Nets())
        self.weights, self.seconds = self.nets.paths, self.seconds + watch.seconds
        progress.estimate(self.nets.means.brief)

    def is_doubted(self) -> bool:
        return self._is_skewed() or super().is_doubted()

    def _is_skewed(self) -> bool:
        means = self.nets.means
        return abs(means.skewness) > _LARGEST_SKEWNESS * math.sqrt(means.count)

    def judged(self) -> Result:
        result, means = super().judged(), self.nets.means
        if self._is_skewed():
            reason = "A few of the Sobol nets decide the error bar, so it is itself uncertain."
            result = replace(result, reliable=False, reasons=(*result.reasons, reason))
        if not self.weights.hits:
            return result
        # One path that is unlike all so far would still move the mean by its own share.
        least = math.exp(self.weights.largest[-1] - result.log_value) / self.count
        return replace(result, log_stderr=max(means.log_stderr, min(least, result.log_stderr)))


class Sobol(Weighted):
    @property
    def pilot_paths(self) -> int:
        return _PILOT_NETS * _POINTS

    def weighing(self, sampler: Sampler, seed: int) -> Weighing:
        return _SobolWeighing(sampler, self.request.rtol, seed)


def _leading_components(control: Control) -> Tensor:
    """Orthonormal rows over a path's normals, step by step."""
    problem = control.problem
    steps, m = problem.steps, problem.drives

    def read(move: Transition) -> list[Tensor]:
        shift = move.proposal.shift
        return [0 * move.drive if shift is None else shift + 0 * move.drive]

    forcing = watched(control, _POINTS, Noise(problem, 0), read)[1][0].nanmean(1).cpu()
    orders = torch.arange(min(steps, math.ceil(_COMPONENTS / m)))[:, None] + 0.5
    modes = torch.cos(math.pi * orders * (torch.arange(steps) + 0.5) / steps).double()
    rows = torch.kron(modes, torch.eye(m).double())
    rows = torch.cat([forcing.reshape(1, -1), rows]) if forcing.any() else rows
    return torch.linalg.qr(rows[:_COMPONENTS].T)[0].T.contiguous().to(problem.device, torch.float32)


def sobol_points(request: Request, trials: Sequence[Trial]) -> Iterator[Offer]:
    """Under the simplest control that is trusted. Feedback leaves little along these components."""
    problem = request.problem
    if problem.stops_early or problem.steps * problem.drives > _MOST_NORMALS:
        return
    trusted = [trial.estimator for trial in trials if trial.work_ahead < math.inf]
    if isinstance(base := next(iter(trusted), None), Weighted) and not base.control.whole_normals:
        name = f"{base.name} on Sobol points"
        work = _SET_UP_WORK + 5 * _PILOT_NETS * _POINTS * base.path_work
        # A pilot has few nets, and its control is trusted already, so doubts get a longer run.
        build = partial(Sobol, name, base.control, request, tame=math.inf)
        yield Offer(name, work, build, chance=lambda rival: _CHANCE)
