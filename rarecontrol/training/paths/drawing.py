"""Draws the paths that training learns from: the control's own, forced ones and guided ones."""

from collections.abc import Callable

import torch

from rarecontrol.analysis.adversary import adversary_suits, worst_paths
from rarecontrol.controls.base import Control
from rarecontrol.controls.neural import Neural
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.variate import NeuralVariate
from rarecontrol.errors import BlowUpError
from rarecontrol.instanton.routes import Route
from rarecontrol.problems.base import Problem, State
from rarecontrol.sampling.batch import Batch, record, whole_step
from rarecontrol.sampling.noise import ForcedNoise, Forcings, widening
from rarecontrol.support import ranks, seeds
from rarecontrol.support.capacity import fits_in_memory
from rarecontrol.training.difficulty import Difficulty
from rarecontrol.training.losses.base import Loss
from rarecontrol.training.paths.forcings import lasting_forcings, random_forcings
from rarecontrol.training.paths.guided import Follower, along_product
from rarecontrol.training.paths.kernels import Kernels, compiling_pays
from rarecontrol.training.paths.trust_region import within_trust_region
from rarecontrol.training.settings import Settings

_POINTS_AN_UPDATE = 8000
_STRETCH = 32
# A curvature is linear in its parameters, and gains more from many updates than from large ones.
_CURVED_THINNING = 4
_LEAST_PATHS_AN_UPDATE, _MOST_PATHS_AN_UPDATE = 12, 128
# Beyond this size, a state's step and base cost more than a network that reads a few directions.
_CHEAP_STATE = 48
# On a device that pays for each launch. A larger batch would teach little more.
_MOST_WIDENING = 8
# Drawing paths step by step costs more than learning from them, so a draw serves many updates.
_OFF_POLICY_REUSE, _USES_OF_A_PATH = 64, 4
# Natural gradients would fit the noise of paths that they saw twice, and need only small batches.
_RIDGED_REUSE, _RIDGED_POINTS, _RIDGED_PATHS = 32, 3200, 32
# Each search costs as much as hundreds of updates in more dimensions than this.
_ADVERSARY_DIMENSIONS = 4
# A path that goes this many times as far as the usual one has blown up.
_BLOWN_UP = 1e6
# A batch with a smaller share of sound paths ends the training.
_LEAST_SOUND = 0.25


class PathSource:
    """One draw serves a round of updates. All randomness follows from the step number."""

    escaping = 0.0  # the share of the exploring paths that ignore the control

    def __init__(
        self,
        control: Neural | NeuralVariate,
        difficulty: Difficulty,
        settings: Settings,
        loss: Loss,
        compile: bool | None = None,
    ) -> None:
        self.control, self.difficulty, self.settings, self.loss = (
            control,
            difficulty,
            settings,
            loss,
        )
        problem = difficulty.problem
        self.exploration = settings.exploration if loss.off_policy else 0.0
        self.scales, self.anneal = problem.scales, settings.anneal
        self.widening = min(widening(problem), _MOST_WIDENING)
        self.size_batches()
        if compile is None and compiling_pays(problem, settings, self.round):
            compile = True
        self.kernels, self.follow = Kernels(compile), Follower(bool(compile))
        self.copies = min(3, len(settings.eps))
        self.round *= self.copies
        stored = 32 * self.copies * self.paths * (problem.sde.dimension + problem.drives)
        activations = 100 * self.batch_paths * settings.width * settings.depth
        fits_in_memory(
            f"Training on paths of {problem.steps:,} steps",
            problem.steps * (stored + activations),
            "Use a larger dt, or a smaller network or batch.",
            problem.device,
        )
        self.instantons = [Route.of(path) for path in difficulty.instantons if path.regular]
        self.instantons += difficulty.routes
        self.adversaries: list[Route] = []
        self.draws: list[Batch] = []
        self.on_draw: Callable[[Control, Batch], None] = lambda control, batch: None

    def size_batches(self) -> None:
        """Set the paths of an update and of a draw, and the updates of a round."""
        problem, loss = self.difficulty.problem, self.loss
        design = self.control.field.design
        points = problem.steps * (problem.sde.dimension if design.local else 1)
        points *= _CURVED_THINNING if design.curved and (loss.off_policy or loss.pathwise) else 1
        paths = min(_MOST_PATHS_AN_UPDATE, _POINTS_AN_UPDATE // points)
        reuse, uses = _OFF_POLICY_REUSE, _USES_OF_A_PATH // (1 if loss.off_policy else 2)
        if design.ridges is not None and loss.off_policy:
            paths = min(_RIDGED_PATHS, _RIDGED_POINTS // problem.steps)
            reuse, uses = _RIDGED_REUSE, 1
        if design.directions:
            paths = min(paths, paths * _CHEAP_STATE // problem.sde.dimension)
        paths = max(_LEAST_PATHS_AN_UPDATE, paths)
        reuse = loss.reuse or (reuse if loss.off_policy else 1)
        # A loss that is not off-policy compares paths with one another, which takes more at once.
        least = 0 if loss.off_policy else 2 * _LEAST_PATHS_AN_UPDATE
        self.batch_paths = self.settings.batch or max(self.widening * paths, least)
        self.round, self.stretches = reuse, False
        self.paths = self.batch_paths * max(1, reuse // uses)

    def batch(self, step: int, progress: float) -> Batch:
        seed = seeds.derive(self.settings.seed, "update", step, ranks.rank())
        random = torch.Generator().manual_seed(seed)
        # At first the control changes fast, and its old paths soon lie in the wrong places.
        early = self.stretches and step < 2 * self.round
        if step % (max(1, self.round // 4) if early else self.round) == 0 or not self.draws:
            levels = self._noise_strengths(progress, random)
            with ranks.failing_together():
                self.draws = [self._buffer(eps, random) for eps in levels]
        draw = self.draws[step % self.copies]
        if self.stretches:
            count = self.settings.batch or self.widening * _POINTS_AN_UPDATE // 2 // _STRETCH
            return draw.stretches(count, _STRETCH, random)
        rows = torch.randperm(draw.paths, generator=random)[: self.batch_paths]
        return draw.select(rows.to(draw.states.device))

    def _buffer(self, eps: float, random: torch.Generator) -> Batch:
        """The paths of one round of updates."""
        batch = self.draw(eps, self.exploration, random)
        self.on_draw(self.control.on(batch.problem), batch)
        if (ridges := self.control.field.ridges) is not None:
            # A spline would bend its ends to reach for paths that were forced beyond them.
            within = ridges.spans(batch.states).all(0) | (batch.detour == 0)
            batch = batch.select(within.nonzero().flatten())
        if self.settings.trust_region is None or not isinstance(self.control, Neural):
            return batch
        control = self.control.on(batch.problem)
        return within_trust_region(batch, control, self.settings.trust_region)

    def draw(self, eps: float, exploration: float, random: torch.Generator) -> Batch:
        problem = self.difficulty.problem.with_eps(eps)
        control = self.control.on(problem)
        guided = round(self.paths * exploration / 3) if self.has_guides else 0
        wild = round(self.paths * exploration * self.escaping)
        forced = torch.arange(self.paths - guided - wild) < self.paths * exploration - guided - wild
        forcings = random_forcings(
            problem, forced, self.difficulty.action, self.difficulty.duration, random
        )
        with torch.no_grad():
            batch = self._record("own", control, forcings, random)
            batch.detour.copy_(forcings.detour(problem))
            if guided:
                batch = batch.joined(self.guided(control, guided, random))
            if wild:
                batch = batch.joined(self._escapes(problem, wild, random))
            batch = self._with_sequels(control, batch, random) if exploration else batch
            # These paths only teach; one that blew up can be left out without biasing anything.
            reach = ((batch.states - problem.sde.x0) / self.scales).abs().amax((0, 2))
            sound = reach < _BLOWN_UP * (1 + reach.nanmedian())
            sound &= (
                batch.log_ratio.sum(0).isfinite() & problem.final_value(batch.states[-1]).isfinite()
            )
        if sound.sum() < _LEAST_SOUND * batch.paths:
            raise BlowUpError(
                f"{int((~sound).sum())} of {batch.paths} training paths blew up or have a reward "
                "that is not finite. Use a smaller dt or learning_rate, and a finite reward."
            )
        return batch.select(sound.nonzero().flatten())

    @property
    def has_guides(self) -> bool:
        return bool(self.instantons or self.adversaries or self.difficulty.product)

    @torch.no_grad()
    def guided(self, control: Control, paths: int, random: torch.Generator) -> Batch:
        """Paths along the routes that are known, if it `has_guides`."""
        if self.difficulty.product is not None:
            return along_product(control, self.difficulty.product, paths, random)
        return self.follow(control, self.instantons + 3 * self.adversaries, paths, random)

    def _record(
        self,
        role: str,
        control: Control,
        forcings: Forcings,
        random: torch.Generator,
        start: State | None = None,
    ) -> Batch:
        seed = int(torch.randint(2**31, (), generator=random))
        noise = ForcedNoise(control.problem, seed, forcings)
        kernel = self.kernels.of(role, control, whole_step)
        return record(control, forcings.force.shape[1], noise, kernel, start)

    def _with_sequels(self, control: Control, batch: Batch, random: torch.Generator) -> Batch:
        """Only paths that stop can have been cut off."""
        return batch

    def _escapes(self, problem: Problem, paths: int, random: torch.Generator) -> Batch:
        """Paths that ignore the control, so that an exit it has lost is still seen."""
        if (guide := self.difficulty.guide) is not None:
            nudged = torch.arange(paths) < paths / 2
            nudges = random_forcings(problem, nudged, problem.eps, self.difficulty.duration, random)
            batch = self._record("guide", guide.on(problem), nudges, random)
            batch.detour.copy_(nudges.detour(problem))
            return batch
        forcings = lasting_forcings(
            problem, paths, self.difficulty.action, self.difficulty.duration, random
        )
        batch = self._record("plain", Plain(problem), forcings, random)
        batch.detour.fill_(0.3 * self.difficulty.action / problem.eps)
        return batch

    def seek_adversaries(self) -> None:
        """Look for paths that carry hidden variance under the control as it now is."""
        problem = self.difficulty.problem
        if (
            not self.exploration
            or problem.splits
            or self.difficulty.product is not None
            or not adversary_suits(problem, _ADVERSARY_DIMENSIONS)
        ):
            return
        control = self.control.on(problem)
        known = [guide.drive for guide in self.instantons[:2] + self.adversaries[:2]]
        with torch.no_grad():
            found = worst_paths(control, known, starts=4, iterations=8)
        fresh = [
            Route(a.states.clone(), a.drive.clone(), a.gains.clone())
            for a in found
            if not a.unbounded
        ]
        self.adversaries = (fresh[:3] + self.adversaries)[:6]

    def _noise_strengths(self, progress: float, random: torch.Generator) -> list[float]:
        low, high = self.settings.eps[0], self.settings.eps[-1]
        if low == high:
            return [low * self.anneal ** max(0.0, 1 - progress / 0.4)]
        places = (
            torch.arange(self.copies) + torch.rand(self.copies, generator=random)
        ) / self.copies
        return [low * (high / low) ** place for place in (1.2 * places - 0.1).clamp(0, 1).tolist()]
