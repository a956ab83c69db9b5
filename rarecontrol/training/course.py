"""One network's training: set up once, and then run in rounds that go on from one another."""

import itertools
from collections.abc import Iterator

from rarecontrol.controls.base import Potential
from rarecontrol.controls.neural import Neural
from rarecontrol.controls.variate import NeuralVariate
from rarecontrol.errors import InputError, warn
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.grid import with_grid
from rarecontrol.support import clock, ranks
from rarecontrol.support.files import PathLike
from rarecontrol.support.imports import leaving_no_trace
from rarecontrol.support.modules import deep_copy, shallow_copy
from rarecontrol.training import initial_control
from rarecontrol.training.difficulty import assess
from rarecontrol.training.losses import LOSSES, Loss
from rarecontrol.training.losses.exit_time import ExitTimeResidual
from rarecontrol.training.losses.own import build_loss, find_loss, loss_name
from rarecontrol.training.parts import Parts
from rarecontrol.training.paths.drawing import PathSource
from rarecontrol.training.paths.stationary import StationaryPathSource
from rarecontrol.training.paths.stopped import StoppedPathSource
from rarecontrol.training.settings import Settings
from rarecontrol.training.updates.checkpoint import Checkpoint
from rarecontrol.training.updates.monitor import Monitor
from rarecontrol.training.updates.validation import best_candidate, figures, validate, validate_all

_MOST_SKIPPED = 0.05
_STATIONARY_LOSSES = "hjb", "log_variance"


class Course:
    """See `rc.train` for the arguments."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        base: str | Potential | None = "auto",
        parts: Parts | None = None,
        checkpoint: PathLike | None = None,
        log_dir: PathLike | None = None,
        compile: bool | None = None,
    ) -> None:
        started, parts = clock.now(), parts or Parts()
        objective = _loss_for(problem, settings, parts)
        base = initial_control.checked_base(base)
        if not problem.has_grid:
            problem = with_grid(problem.with_eps(settings.eps[0])).with_eps(problem.eps)
        self.problem, self.settings = problem, settings
        names = base if isinstance(base, str) else "given", loss_name(parts.loss)
        store = Checkpoint(checkpoint, problem, settings, *names)
        snapshot = store.read()

        # Lightning takes seconds to import, which programs that never train should not pay.
        with leaving_no_trace():
            from rarecontrol.training.updates.module import ControlModule
            from rarecontrol.training.updates.trainer import check_listeners

        check_listeners(parts)
        difficulty = assess(problem.with_eps(settings.eps[0]), snapshot)
        chosen, self.fallback = initial_control.choose_base(base, difficulty, settings)
        self.difficulty = difficulty = initial_control.suited_to(chosen, difficulty)
        learned = None if snapshot is None else snapshot["learned"]
        control = initial_control.untrained(chosen, parts, difficulty, settings, learned)
        kind = StoppedPathSource if problem.stops_early else PathSource
        kind = StationaryPathSource if problem.is_rate else kind
        source = kind(control, difficulty, settings, objective, compile)
        monitor = Monitor(difficulty.problem, log_dir, parts.use_lightning)
        try:
            self.module = module = ControlModule(control, source, monitor, store, parts)
            if snapshot is None:
                self._begin(started)
            else:
                module.resume(snapshot)
        except BaseException:
            monitor.close()
            raise

    def _begin(self, started: float) -> None:
        module, settings, control = self.module, self.settings, self.module.control
        control.field.strength.fill_(0)
        initial_control.frame(control.field, module.source)
        before = clock.now()
        module.add_candidate()
        control.field.strength.fill_(1)
        if settings.seconds is not None:
            # Set-up and the last validation come out of the budget, up to half of it.
            overhead = 2 * clock.now() - started - before
            module.seconds = max(settings.seconds - overhead, settings.seconds / 2)

    def rounds(self, first: float | None = None) -> Iterator[float]:
        """Train for `first` seconds, and then for twice as long each time, until the budget ends.
        None is a single round. After each, yield the seconds that the next would take."""
        with leaving_no_trace():
            from rarecontrol.training.updates.trainer import fit

        module, total = self.module, ranks.agree(self.module.seconds)
        if first is None or total is None or module.elapsed >= total:
            fit(module)
            return
        # A last round that is shorter than the one before would undo more than it adds.
        ends = (first * (2**number - 1) for number in itertools.count())
        marks = [*itertools.takewhile(lambda end: not end or 1.5 * end < total, ends), total]
        for number, (begin, end) in enumerate(itertools.pairwise(marks)):
            if ranks.agree(module.elapsed < end):
                module.begin_round(number, begin, end, None)
                fit(module)
                if module.stopped:
                    return
                if end < total:
                    yield marks[number + 2] - end

    def train_round(self, number: int, updates: int) -> None:
        """One that goes on from the last. Unlike a round by the clock, it repeats exactly."""
        with leaving_no_trace():
            from rarecontrol.training.updates.trainer import fit

        self.module.begin_round(number, 0.0, None, updates)
        fit(self.module)

    def best(self, or_start: bool = True, or_mixture: bool = True) -> Neural | NeuralVariate:
        """The best network on validation. Its start may rival it, and so may a mixture that was
        passed over as its base. Further training leaves the result as it is."""
        module, settings, problem = self.module, self.settings, self.difficulty.problem
        if (skipped := module.descent.skipped) > _MOST_SKIPPED * module.step:
            warn(
                f"{skipped} of {module.step} updates had a gradient that was not finite, "
                "and were skipped. Try a smaller dt or learning_rate."
            )
        rivals = module.candidates[0 if or_start or not module.step else 1 :]
        best, control = best_candidate(rivals), _copied(module.control)
        control.load_state_dict(control.state_dict() | best["state"])
        if or_mixture and self.fallback is not None:
            spare = initial_control.untrained(self.fallback, Parts(), self.difficulty, settings)
            spare.field.strength.fill_(0)
            rival = {"figures": [figures(w) for w in validate_all(spare, problem, settings)]}
            control = spare if best_candidate([rival, best]) is rival else control
        if isinstance(control, Neural) and control.on_grid:
            for level in sorted(set(control.eps) - set(settings.eps)):
                validate(control, problem.with_eps(level), settings.seed)
        control.zero_grad()
        return control.requires_grad_(False).on(self.problem)

    def close(self) -> None:
        self.module.monitor.close()


def _copied(control: Neural | NeuralVariate) -> Neural | NeuralVariate:
    """It shares the base, which training does not change."""
    twin = shallow_copy(control)
    twin.field = deep_copy(control.field)
    for name, buffer in control.named_buffers(recurse=False):
        setattr(twin, name, buffer.clone())
    return twin


def _loss_for(problem: Problem, settings: Settings, parts: Parts) -> Loss:
    name = loss_name(parts.loss)
    if problem.time_rate:
        if len(settings.eps) > 1:
            raise InputError("A control variate is trained for one eps. Leave eps out.")
        if name != Parts.loss or settings.trust_region:
            unused = "trust_region" if name == Parts.loss else f"loss={name!r}"
            warn(
                f"A mean exit time trains a control variate on the residual Lφ + 1, so {unused} "
                "is not used."
            )
        return ExitTimeResidual()
    if problem.stops_early and getattr(find_loss(parts.loss), "pathwise", False):
        raise InputError(
            f"The {name} loss differentiates along paths, which a stopping time does not allow. "
            "Use loss='hjb'."
        )
    if problem.is_rate and name in LOSSES and name not in _STATIONARY_LOSSES:
        raise InputError(
            f"The {name} loss needs paths that end, and those of a growth rate do not. Use "
            f"{' or '.join(_STATIONARY_LOSSES)}."
        )
    loss = build_loss(parts.loss, problem)
    if loss.pathwise and settings.trust_region:
        raise InputError(
            f"A trust region tempers the weights of paths, and the {name} loss learns from their "
            "slopes. Leave trust_region out, or use loss='hjb'."
        )
    return loss
