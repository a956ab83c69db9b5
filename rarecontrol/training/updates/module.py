"""The Lightning module."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from rarecontrol.controls.base import CONTROL_FORMAT, CONTROL_KIND, file_content
from rarecontrol.controls.neural import Neural
from rarecontrol.controls.variate import NeuralVariate
from rarecontrol.errors import StorageError
from rarecontrol.instanton.routes import Route
from rarecontrol.sampling.weights import Weights
from rarecontrol.support import budget, clock, ranks
from rarecontrol.training.parts import Parts
from rarecontrol.training.paths.drawing import PathSource
from rarecontrol.training.updates.checkpoint import Checkpoint
from rarecontrol.training.updates.descent import Descent
from rarecontrol.training.updates.meter import Meter
from rarecontrol.training.updates.metric import measure
from rarecontrol.training.updates.monitor import Monitor
from rarecontrol.training.updates.natural import METRIC_UPDATES, Natural
from rarecontrol.training.updates.validation import best_candidate, figures, validate_all

_VALIDATIONS = 8
_LEAST_STEPS_BETWEEN_VALIDATIONS = 192
# A learning curve has this many points, beside the validations. Under a budget in seconds they take
# this share of it at most.
_POINTS, _MEASURING_SHARE = 16, 0.15
# Training has enough once a round leaves more than this share of a log ρ that is good already.
# Hidden variance does not show in log ρ, and takes some steps to train away.
_SMALL_GAIN, _GOOD_LOG_RHO, _AMPLE_LOG_RHO, _LEAST_STEPS = 0.75, 0.25, 0.01**2, 600
# A later round begins under stronger noise, where barriers are lower, while log ρ is above this.
_LOST_LOG_RHO, _NOISE_FACTOR = 2.0, 3.0
_COUNTERS = ("step", "elapsed", "candidates")


class _Round(NamedTuple):
    """The learning rate rises and then falls to zero in each. Its times count from the first's."""

    number: int = 0
    first_step: int = 0
    begin: float = 0.0
    end: float | None = None  # by default the budget's
    updates: int | None = None  # in place of a time


class ControlModule(LightningModule):
    """One update a step. Between draws it validates, seeks adversaries and saves its state.

    Lightning's validation loop runs for each new point of the learning curve, and logs it.
    """

    def __init__(
        self,
        control: Neural | NeuralVariate,
        source: PathSource,
        monitor: Monitor,
        checkpoint: Checkpoint,
        parts: Parts,
    ) -> None:
        super().__init__()
        self.field, self.auxiliary = control.field, source.loss.auxiliary
        # The control stays out of the module tree, or DDP would broadcast its tables each step.
        self.__dict__["control"] = control
        self.source, self.settings = source, source.settings
        self.monitor, self.checkpoint = monitor, checkpoint
        self.parts, self.meter = parts, Meter(monitor.measures or self.settings.work is not None)
        source.on_draw = self.meter.add_draw
        self.descent = Descent(
            list(self.parameters()), parts, self.settings.learning_rate, self.field.ridges
        )
        self.step, self.elapsed, self.progress = 0, 0.0, 0.0
        self.measuring, self.stopped = 0.0, False  # seconds spent on the curve; by a callback
        self.candidates: list[dict[str, Any]] = []
        self.seconds, self.ticked = self.settings.seconds, clock.now()
        self.round = _Round()

    control: Neural | NeuralVariate

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.descent.optimizer

    def training_step(self, _: Any) -> Tensor:
        budget.check()
        batch = self.source.batch(self.step, self.progress)
        self._renew_metric()
        evaluate = partial(self.source.loss, self.control.on(batch.problem), batch)
        loss = self.meter.update(self.step, evaluate, self)
        self.monitor.update(self.step, self.progress, loss)
        if self.parts.use_lightning:
            self.log("loss", loss, batch_size=batch.paths)
        return loss

    def _renew_metric(self) -> None:
        """Ranks share the first one's, so that they take the same steps."""
        optimizer, draw = self.descent.optimizer, self.source.draws[0]
        if not isinstance(optimizer, Natural) or (optimizer.metric and self.step % METRIC_UPDATES):
            return
        control = cast(Neural, self.control).on(draw.problem)
        windows = self.source.loss.windows(control, len(draw.drive))[1:]
        optimizer.metric = self.meter.paid(partial(measure, control, draw, windows))
        optimizer.metric = ranks.agree(optimizer.metric).to(draw.states.device)

    def validation_step(self, _: Any) -> None:
        point = {key: value for key, value in self.monitor.curve[-1].items() if key != "step"}
        self.log_dict(point, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A file of Lightning's ModelCheckpoint is a saved control too."""
        with suppress(StorageError):  # a base of the user's own code cannot be stored
            content = file_content(self.control)
            checkpoint |= {"format": CONTROL_FORMAT, "kind": CONTROL_KIND, **content}

    def backward(self, loss: Tensor, *_: Any, **__: Any) -> None:
        """A network in the user's drift must not gather gradients."""
        loss.backward(inputs=[part for part in self.parameters() if part.requires_grad])

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.descent.prepare(self.step - self.round.first_step, self.progress)

    def on_train_batch_end(self, outputs: Any, *_: Any) -> None:
        self.descent.advance(outputs["loss"])
        self.step += 1
        self.measure_progress()
        last = self.candidates[-1]
        rested = self.step >= last["step"] + _LEAST_STEPS_BETWEEN_VALIDATIONS
        renewal = METRIC_UPDATES if isinstance(self.descent.optimizer, Natural) else 1
        between_draws = self.step % self.source.round == 0 and self.step % renewal == 0
        if self.progress >= 1 or self.trainer.should_stop:
            self.add_candidate()
        elif between_draws and rested and self.stage > last["stage"]:
            self.add_candidate()
            self.source.seek_adversaries()
        elif self._point_is_due():
            self._add_point()
        self.trainer.should_stop |= self.progress >= 1
        if self.parts.use_lightning:
            self.trainer.limit_val_batches = int(self.monitor.curve[-1]["step"] == self.step)
        if between_draws and self.checkpoint.due():
            self.checkpoint.write(self.snapshot())

    def on_train_end(self) -> None:
        self.stopped = self.progress < 1
        if self.candidates[-1]["step"] < self.step:
            self.add_candidate()
        self.checkpoint.write(self.snapshot())

    def _point_is_due(self) -> bool:
        if not self.monitor.measures:
            return False
        steps, last = self.settings.steps, self.monitor.curve[-1]
        by_steps = steps is not None and _POINTS * (self.step - last["step"]) >= steps
        if (work := self.settings.work) is not None:
            done = self.meter.work - last["work"] / ranks.world_size()
            by_steps = ranks.agree(by_steps or _POINTS * done >= work)
        if self.seconds is None:
            return by_steps
        by_time = _POINTS * (self.elapsed - self.measuring - last["seconds"]) >= self.seconds
        cheap = self.measuring <= _MEASURING_SHARE * self.elapsed
        return ranks.agree(by_steps or (by_time and cheap))

    @torch.no_grad()
    def _add_point(self, weights: Weights | None = None) -> None:
        """To the learning curve. Training goes on as it would have without."""
        started, before = clock.now(), self.learned()
        problem = self.source.difficulty.problem
        if weights is None:
            weights = validate_all(self.control, problem, self.settings, self.source.kernels, True)[
                0
            ]
        work = self.meter.work * ranks.world_size()
        place = {"step": self.step, "work": work, "seconds": self.elapsed - self.measuring}
        bound = self.control.on(problem.with_eps(self.settings.eps[0]))
        self.monitor.add_point(bound, weights, place)
        self.adopt(before)  # a validation refits the time-only part
        self.measuring += (clock.now() - started) * (self.step > 0)

    @property
    def stage(self) -> int:
        return int((self.round.number + self.progress) * _VALIDATIONS)

    def begin_round(
        self, number: int, begin: float, end: float | None, updates: int | None
    ) -> None:
        if number and self.progress >= 1:
            self.source.seek_adversaries()
        self.round = _Round(number, self.step, begin, end, updates)
        lost = number > 0 and best_candidate(self.candidates)["figures"][0][0] > _LOST_LOG_RHO
        lost &= not self.control.problem.time_rate  # a variate belongs to one ε
        self.source.anneal, self.source.draws = _NOISE_FACTOR if lost else 1.0, []

    def has_enough(self) -> bool:
        """Whether one path gives 1%, or a good control gained little in the last round."""
        before = [c for c in self.candidates if c["step"] <= self.round.first_step]
        old, new = (best_candidate(group)["figures"] for group in (before, self.candidates))
        pairs = [(earlier[0], later[0]) for earlier, later in zip(old, new, strict=True)]
        done = all(
            later < _AMPLE_LOG_RHO or _SMALL_GAIN * earlier < later < _GOOD_LOG_RHO
            for earlier, later in pairs
        )
        return ranks.agree(done and self.step >= _LEAST_STEPS)

    def finish(self) -> None:
        """So that a checkpoint does not ask for the rest of the budget."""
        self.seconds = self.elapsed
        self.checkpoint.write(self.snapshot())

    def measure_progress(self) -> None:
        """From 0 to 1 in each round, by whichever budget ends first."""
        now, steps, done = clock.now(), self.settings.steps, self.step
        if self.round.updates is not None:
            steps, done = self.round.updates, self.step - self.round.first_step
        self.elapsed, self.ticked = self.elapsed + now - self.ticked, now
        by_steps = 0.0 if steps is None else (done / steps if steps else 1.0)
        begin, end = self.round.begin, self.round.end or self.seconds
        by_time = 0.0 if end is None else ranks.agree((self.elapsed - begin) / (end - begin))
        work = self.settings.work
        by_work = 0.0 if work is None else ranks.agree(self.meter.work / work)
        self.progress = min(1.0, max(by_steps, by_time, by_work))

    @torch.no_grad()
    def add_candidate(self) -> None:
        """Validate the control as it is. Ranks use the same paths, and so stay alike."""
        problem = self.source.difficulty.problem
        weights = validate_all(self.control, problem, self.settings, self.source.kernels)
        self.candidates.append(
            {
                "stage": self.stage,
                "step": self.step,
                # A brief run's rate holds its start's transient, and so proves no missed mass.
                "figures": [figures(each, not problem.is_rate) for each in weights],
                "state": self.learned(),
            }
        )
        self.monitor.validated(weights[0])
        if self.monitor.measures:
            self._add_point(weights[0])

    def learned(self) -> dict[str, Tensor]:
        state = self.control.state_dict()
        return {name: state[name].clone() for name in state if not name.startswith("base.")}

    def adopt(self, learned: dict[str, Tensor]) -> None:
        self.control.load_state_dict(self.control.state_dict() | learned)

    def snapshot(self) -> dict[str, Any]:
        """All that the next draw depends on. Its paths are drawn from the step number."""
        state = {name: getattr(self, name) for name in _COUNTERS}
        if self.auxiliary is not None:
            state["auxiliary"] = dict(self.auxiliary.state_dict())
        return (
            state
            | self.descent.snapshot()
            | {
                "parts": self._names(),
                "callbacks": {each.state_key: each.state_dict() for each in self.parts.callbacks},
                "curve": self.monitor.curve,
                "work": (self.meter.work, self.meter.update_price),
                "measuring": self.measuring,
                "seconds": self.seconds,
                "learned": self.learned(),
                "adversaries": [[r.states, r.drive, r.gains] for r in self.source.adversaries],
                "difficulty": self.source.difficulty.describe(),
            }
        )

    def _names(self) -> dict[str, str]:
        return self.descent.names | {"network": type(self.parts.network).__name__}

    def resume(self, snapshot: dict[str, Any]) -> None:
        self.checkpoint.check_parts(snapshot, self._names())
        for name in (*_COUNTERS, "seconds"):
            setattr(self, name, snapshot[name])
        self.adopt(snapshot["learned"])
        if self.auxiliary is not None and "auxiliary" in snapshot:
            self.auxiliary.load_state_dict(snapshot["auxiliary"])
        self.descent.resume(snapshot)
        for callback in self.parts.callbacks:
            if state := snapshot.get("callbacks", {}).get(callback.state_key):
                callback.load_state_dict(state)
        self.meter.work, self.meter.update_price = snapshot.get("work", (0.0, 0.0))
        self.measuring = snapshot.get("measuring", 0.0)
        self.monitor.curve = snapshot.get("curve", [])
        if self.monitor.measures and not self.monitor.curve:
            self._add_point()
        device = self.control.problem.device
        self.source.adversaries = [
            Route(states.to(device), drive.to(device), gains.to(device))
            for states, drive, gains in snapshot["adversaries"]
        ]
