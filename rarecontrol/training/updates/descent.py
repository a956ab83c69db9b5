"""The optimiser and its schedule: ours, or a user's."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from rarecontrol.controls.ridges import Ridges
from rarecontrol.errors import InputError, summarize
from rarecontrol.support.soap import Soap
from rarecontrol.training.parts import Parts
from rarecontrol.training.updates.natural import Natural

_WARM_UP_STEPS = 20


class Descent:
    """A user's optimiser gets the gradients as they are, and no schedule unless one is given."""

    def __init__(
        self, parameters: list[nn.Parameter], parts: Parts, rate: float, ridges: Ridges | None
    ) -> None:
        self.parameters, self.parts = parameters, parts
        self.typical_norm, self.skipped = 0.0, 0
        self.optimizer: Optimizer = (
            Soap(parameters, rate) if ridges is None else Natural(parameters, rate, ridges)
        )
        if parts.optimizer is not None:
            self.optimizer = _made("optimizer", parts.optimizer, list(parameters), Optimizer)
            held = {id(each) for group in self.optimizer.param_groups for each in group["params"]}
            if held.isdisjoint(map(id, parameters)):
                raise InputError(
                    "The optimiser holds none of the parameters that it was given. Make it from "
                    "those: training works on a copy of your network."
                )
        self.rates = [group.get("lr") for group in self.optimizer.param_groups]
        self.scheduler: LRScheduler | None = None
        if callable(parts.schedule):
            self.scheduler = _made("schedule", parts.schedule, self.optimizer, LRScheduler)

    @property
    def names(self) -> dict[str, str]:
        schedule = self.parts.schedule if self.scheduler is None else type(self.scheduler).__name__
        return {"optimizer": type(self.optimizer).__name__, "schedule": str(schedule)}

    def prepare(self, updates: int, progress: float) -> None:
        """For the next update of a round that has had so many, once the gradients are there."""
        if self.parts.schedule == "linear":
            factor = min(1.0, (updates + 1) / _WARM_UP_STEPS) * (1 - progress)
            for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
                group["lr"] = rate and rate * factor
        gradients = [p.grad for p in self.parameters if p.grad is not None]
        norm = float(torch.nn.utils.get_total_norm(gradients))
        if not math.isfinite(norm):
            self.skipped += 1
            self.optimizer.zero_grad()
        elif norm > 0 and self.parts.optimizer is None:
            # The loss falls by orders of magnitude. Scaling by the recent norm lets the
            # optimiser's memory follow it, and stops one wild path from wrecking the weights.
            recent = 0.9 * self.typical_norm + 0.1 * min(norm, 3 * self.typical_norm)
            self.typical_norm = recent or norm
            for gradient in gradients:
                gradient /= max(self.typical_norm, norm / 2)

    def advance(self, loss: Tensor) -> None:
        """After an update that began at this loss."""
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(loss)
        elif self.scheduler is not None:
            self.scheduler.step()

    def snapshot(self) -> dict[str, Any]:
        return {
            "typical_norm": self.typical_norm,
            "skipped": self.skipped,
            "optimizer": self.optimizer.state_dict(),
            "scheduler": None if self.scheduler is None else self.scheduler.state_dict(),
        }

    def resume(self, snapshot: dict[str, Any]) -> None:
        self.typical_norm, self.skipped = snapshot["typical_norm"], snapshot["skipped"]
        self.optimizer.load_state_dict(snapshot["optimizer"])
        if self.scheduler is not None:
            self.scheduler.load_state_dict(snapshot["scheduler"])


def _made(name: str, make: Callable[[Any], Any], argument: Any, kind: type) -> Any:
    try:
        made = make(argument)
    except Exception as error:
        given = "the list of parameters" if name == "optimizer" else "the optimiser"
        raise InputError(f"{name} failed when called with {given}: {summarize(error)}.") from error
    if not isinstance(made, kind):
        raise InputError(f"{name} must return a torch {kind.__name__}; it returned {made!r}.")
    return made
