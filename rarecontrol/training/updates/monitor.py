"""What a user sees of training: a progress bar and, on request, learning curves."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import Tensor

from rarecontrol.analysis.optimum import find_optimum
from rarecontrol.analysis.sva import sva
from rarecontrol.controls.base import Control
from rarecontrol.controls.expansions import g2
from rarecontrol.controls.linear import g1
from rarecontrol.errors import RareControlError
from rarecontrol.instanton.search import search_is_cheap
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.weights import Weights
from rarecontrol.support import clock, ranks
from rarecontrol.support.files import PathLike
from rarecontrol.support.progress import training_bar
from rarecontrol.training.updates.validation import figures, validate

Measures = dict[str, float]

LOSS_EVERY = 10
_RESIDUAL_PATHS = 128
# The counted work that the optimal control may cost.
_OPTIMUM_SECONDS = 3.0
# TensorBoard opens on the group of tags that comes first in the alphabet.
_FIRST = "against_baselines"
_ERRORS = "rel_error", "sva_residual", "control_error", "log_value_error"


class Monitor:
    """g1, g2 and the network log the same tags in sibling folders, so they share each chart.

    It `measures` for a `log_dir`, or for somebody who `listens`. `curve` holds the network's
    measures so far, and `baselines` those of g1 and g2.
    """

    def __init__(self, problem: Problem, log_dir: PathLike | None, listens: bool) -> None:
        self.bar, self.measures = training_bar(), listens or log_dir is not None
        self.writers: dict[str, Any] = {}
        self.curve: list[Measures] = []
        self.baselines: dict[str, Measures] = {}
        started = clock.now()
        self.optimum = find_optimum(problem, _OPTIMUM_SECONDS) if self.measures else None
        if log_dir is not None and ranks.rank() == 0:
            self._open(problem, log_dir)
        self.set_up_seconds = clock.now() - started

    def _open(self, problem: Problem, log_dir: PathLike) -> None:
        from torch.utils.tensorboard import SummaryWriter

        is_cheap = problem.is_rate or search_is_cheap(problem)
        for name, build in (("g1", g1), ("g2", g2)) if is_cheap else ():
            with suppress(RareControlError):  # one that does not exist here is simply not drawn
                control = build(problem)
                self.baselines[name] = self._measured(control, validate(control, problem, 0))[0]
        for name in ("neural", *self.baselines):
            self.writers[name] = SummaryWriter(str(Path(log_dir) / name))

    def update(self, step: int, progress: float, loss: Tensor) -> None:
        self.bar.update(int(100 * progress) - self.bar.n)
        if self.writers and step % LOSS_EVERY == 0:
            self.writers["neural"].add_scalar("training/loss", float(loss.detach()), step)

    def validated(self, weights: Weights) -> None:
        self.bar.set_postfix_str(f"rel_error {weights.rel_error:.3g}", refresh=False)

    def add_point(self, control: Control, weights: Weights, place: Measures) -> None:
        """The control's measures, at the `place` in training: its step, work and seconds."""
        measures, histograms = self._measured(control, weights)
        self.curve.append(place | measures)
        if not self.writers:
            return
        step, work = int(place["step"]), round(1000 * place["work"])  # an axis takes integers
        for tag, values in histograms.items():
            self.writers["neural"].add_histogram(f"training/{tag}", values, step)
        for name, own in {"neural": measures, **self.baselines}.items():
            for tag, value in own.items():
                self.writers[name].add_scalar(f"training/{tag}", value, step)
                if tag in _ERRORS and 0 < value < math.inf:
                    self.writers[name].add_scalar(f"{_FIRST}/log10_{tag}", math.log10(value), step)
                    self.writers[name].add_scalar(f"by_work/log10_{tag}", math.log10(value), work)

    def _measured(self, control: Control, weights: Weights) -> tuple[Measures, dict[str, Tensor]]:
        log_rho, log_value, _ = figures(weights)
        measures = {
            "rel_error": weights.rel_error,
            "effective_share": math.exp(-log_rho),
            "log_value": log_value,
            "sva_residual": math.nan,
        }
        if self.optimum is not None:
            measures["control_error"] = self.optimum.control_error(control)
            measures["log_value_error"] = abs(log_value - self.optimum.log_value)
        with suppress(RareControlError):  # logging must not end a run that may still recover
            found = sva(control.problem, control, paths=_RESIDUAL_PATHS) if weights.hits else None
            if found is not None and len(found.q):
                histograms = {"Q": found.q, "log_weights": found.log_weights.clamp(min=-1e30)}
                return measures | {"sva_residual": found.rms}, histograms
        return measures, {}

    def close(self) -> None:
        self.bar.close()
        for writer in self.writers.values():
            writer.close()
