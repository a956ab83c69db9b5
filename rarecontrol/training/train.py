"""The entry point for training."""

import time
import warnings
from collections.abc import Sequence

from torch import nn

from rarecontrol.controls.base import Control, Potential
from rarecontrol.controls.neural import Neural
from rarecontrol.errors import InputError, RareControlWarning
from rarecontrol.problems.arguments import check_shared
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.grid import with_grid
from rarecontrol.support.calculus import entry_point
from rarecontrol.support.files import PathLike
from rarecontrol.support.imports import leaving_no_trace
from rarecontrol.support.threads import one_thread_an_operation
from rarecontrol.training import initial_control
from rarecontrol.training.difficulty import assess
from rarecontrol.training.losses import LOSSES, Loss
from rarecontrol.training.losses.exit_time import ExitTimeResidual
from rarecontrol.training.paths.drawing import path_source
from rarecontrol.training.settings import Settings
from rarecontrol.training.updates.checkpoint import Checkpoint
from rarecontrol.training.updates.monitor import Monitor
from rarecontrol.training.updates.validation import best_candidate, figures, validate, validate_all

DEFAULT_SECONDS = 60.0


@entry_point
@one_thread_an_operation()
def train(
    problem: Problem,
    loss: str = "hjb",
    seconds: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    base: str | Potential | None = "auto",
    twisted: bool = True,
    exploration: float = 0.3,
    anneal: float = 1.0,
    eps: Sequence[float] | None = None,
    network: nn.Module | None = None,
    width: int = 32,
    depth: int = 3,
    learning_rate: float = 0.01,
    checkpoint: PathLike | None = None,
    log_dir: PathLike | None = None,
) -> Control:
    """Train a neural control, and return the best one on validation, the start included.

    For a mean exit time it trains a control variate. Under torch.distributed each rank draws
    its own paths, and DDP averages the gradients.

    Args:
        loss: hjb, log_variance, cross_entropy, relative_entropy, variance, moment or
            adjoint_matching.
        seconds, steps: the budget; whichever ends first, or 60 seconds if neither is given.
            Only a budget in steps alone repeats exactly.
        base: what the network corrects: "none", "g1", "g2", "mixture", a potential, or "auto".
            For an exit or a committor in several dimensions, "auto" is splitting's score.
        twisted: also learn each step's covariance.
        exploration: the share of paths that are pushed or guided away from the control's own.
            It serves hjb, log_variance and moment.
        anneal: start at this multiple of ε, and reach ε after 40% of the budget.
        eps: train one network for the whole range that these values span.
        network: your own module for the potential, called as network(t, x) with t (rows, 1) and
            x (rows, d), or with one argument (rows, 1 + d). It is copied, not changed.
        checkpoint: a file that training writes as it goes, and resumes from if it exists.
        log_dir: a folder for TensorBoard logs.
    """
    started = time.monotonic()
    check_shared(problem)
    if seconds is None and steps is None:
        seconds = DEFAULT_SECONDS
    levels = [problem.eps] if eps is None else eps
    settings = Settings(
        loss,
        seconds,
        steps,
        seed,
        twisted,
        exploration,
        anneal,
        levels,
        width,
        depth,
        learning_rate,
    )
    objective = _loss_for(problem, settings)
    base = initial_control.checked_base(base)
    if not problem.has_grid:
        problem = with_grid(problem.with_eps(settings.eps[0])).with_eps(problem.eps)
    store = Checkpoint(checkpoint, problem, settings, base if isinstance(base, str) else "given")
    snapshot = store.read()

    # Lightning takes seconds to import, which programs that never train should not pay.
    with leaving_no_trace():
        from rarecontrol.training.updates.module import ControlModule
        from rarecontrol.training.updates.trainer import fit

    difficulty = assess(problem.with_eps(settings.eps[0]), snapshot)
    chosen, fallback = initial_control.choose_base(base, difficulty, settings)
    difficulty = initial_control.suited_to(chosen, difficulty)
    control = initial_control.untrained(chosen, network, difficulty, settings)
    source = path_source(control, difficulty, settings, objective)
    monitor = Monitor(difficulty.problem, log_dir)
    module = ControlModule(control, source, monitor, store)
    try:
        if snapshot is None:
            control.field.strength.fill_(0)
            initial_control.frame(control.field, source)
            before = time.monotonic()
            module.add_candidate()
            control.field.strength.fill_(1)
            if settings.seconds is not None:
                # Set-up and the last validation come out of the budget, up to half of it.
                overhead = 2 * time.monotonic() - started - before
                module.seconds = max(settings.seconds - overhead, settings.seconds / 2)
        else:
            module.resume(snapshot)
        fit(module)
    finally:
        monitor.close()

    if module.skipped > 0.05 * module.step:
        warnings.warn(
            f"{module.skipped} of {module.step} updates had a gradient that was not finite, and "
            "were skipped. Try a smaller dt or learning_rate.",
            RareControlWarning,
            stacklevel=3,
        )
    best = best_candidate(module.candidates)
    module.adopt(best["state"])
    if fallback is not None:
        spare = initial_control.untrained(fallback, None, difficulty, settings)
        rival = {"figures": [figures(w) for w in validate_all(spare, difficulty.problem, settings)]}
        control = spare if best_candidate([rival, best]) is rival else control
    if isinstance(control, Neural) and control.on_grid:
        for level in sorted(set(control.eps) - set(settings.eps)):
            validate(control, difficulty.problem.with_eps(level), settings.seed)
    control.zero_grad()
    return control.requires_grad_(False).on(problem)


def _loss_for(problem: Problem, settings: Settings) -> Loss:
    if problem.time_rate:
        if len(settings.eps) > 1:
            raise InputError("A control variate is trained for one eps. Leave eps out.")
        if settings.loss != "hjb":
            warnings.warn(
                f"A mean exit time trains a control variate on the residual Lφ + 1, so "
                f"loss={settings.loss!r} is not used.",
                RareControlWarning,
                stacklevel=4,
            )
        return ExitTimeResidual()
    loss = LOSSES[settings.loss]()
    if loss.pathwise and problem.stops_early:
        raise InputError(
            f"The {settings.loss} loss differentiates along paths, which a stopping time does "
            "not allow. Use loss='hjb'."
        )
    return loss
