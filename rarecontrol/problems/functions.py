"""A user's function on a problem's own clock, callable on any batch of times and states."""

import inspect
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from rarecontrol.errors import InputError, summarize
from rarecontrol.problems.findings.probing import Shape, probe_points
from rarecontrol.problems.model.call import BATCHING, IGNORING_STATE, IGNORING_TIME
from rarecontrol.problems.model.model import Model
from rarecontrol.problems.model.recording import digest, record, values_over_time
from rarecontrol.support import budget
from rarecontrol.support.entry import entry_point
from rarecontrol.support.memory import call_memory
from rarecontrol.support.modules import shallow_copy

OfState = Callable[[Tensor], Tensor]

# A function that branches on t in Python is read at this many times: evenly up to the horizon or,
# without one, over this many decades around 1.
_TIMES_READ, _DECADES_READ = 4001, 12
_BISECTIONS = 50


def takes_time(function: Callable[..., Any]) -> bool:
    """Whether it is called as (t, x), and not with one argument."""
    target = function.forward if isinstance(function, nn.Module) else function
    if hasattr(target, "schema"):  # TorchScript has no Python signature
        given = [part for part in target.schema.arguments if not part.has_default_value()]
        return len(given) > 1 + isinstance(function, nn.Module)
    try:
        inspect.signature(target).bind(None)
    except TypeError:
        return callable(function)
    except ValueError:  # built-in functions such as torch.sin have no signature
        return False
    return False


class UserFunction(nn.Module):
    """Wraps `function(t, x)`, or `function(x)` when `timed` is false.

    For one state it returns `shape`, or else `other_shape`. One that autograd cannot follow is
    `opaque`, and is differenced on the scale `unit()`. Its own time runs from `delay` to
    `last_time`, and states pass through `within` first.
    """

    delay, last_time, checked_until = 0.0, math.inf, 0.0
    within: Callable[[Tensor | None, Tensor], Tensor] | None = None

    @entry_point
    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        x0: Tensor,
        shape: Shape,
        timed: bool,
        unit: Callable[[], Tensor],
        other_shape: Shape | None = None,
    ) -> None:
        super().__init__()
        shapes = [shape] if other_shape is None else [shape, other_shape]
        self.name, self.model = name, Model(name, function, timed, shapes, x0, unit)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.model.call.shape

    @property
    def opaque(self) -> bool:
        return self.model.call.unit is not None

    @property
    def is_batched(self) -> bool:
        return BATCHING in self.model.call.caches

    @property
    def autonomous(self) -> bool:
        return not self.model.timed or IGNORING_TIME in self.model.call.caches

    @property
    def reads_state(self) -> bool:
        return IGNORING_STATE not in self.model.call.caches

    @property
    def polynomial_form(self) -> bool:
        return self.model.is_polynomial

    def forward(self, t: Tensor | None, x: Tensor) -> Tensor:
        """t broadcasts against the batch of x (..., d). Returns (..., *shape)."""
        return self.evaluate(t, x if self.within is None else self.within(t, x))

    def arguments(self, x: Tensor) -> Tensor:
        """The rows that its model takes for these states."""
        return x

    def refresh(self, x0: Tensor, unit: Callable[[], Tensor]) -> None:
        self.model.refresh(self.arguments(x0), lambda: self.arguments(unit()).abs())

    def evaluate(self, t: Tensor | None, x: Tensor) -> Tensor:
        """On rows of `arguments`."""
        budget.check()
        rows = x.reshape(-1, x.shape[-1]) if x.dim() != 2 else x
        if t is None or not self.model.timed:
            time = x.new_zeros(())
        elif t.numel() == 1:
            time = self._own_time(t.reshape(()))
        else:
            time = self._own_time(t).expand(x.shape[:-1]).reshape(-1)
        values = self.model(time, rows)
        return values.reshape((*x.shape[:-1], *self.shape)) if x.dim() != 2 else values

    def delayed(self, delay: float) -> Self:
        """Its own time stands at 0 until t = `delay`."""
        if not self.model.timed or delay == self.delay:
            return self
        twin = shallow_copy(self)
        twin.delay = delay
        return twin

    def until(self, horizon: float, slack: float, x0: Tensor) -> Self:
        """Data with one entry a step end just short of the horizon. Their last entry holds on."""

        def failure(t: float) -> Exception | None:
            try:
                self.model.call.rows(x0.new_tensor(t), self.arguments(x0).repeat(2, 1))
            except Exception as error:
                return error
            return None

        if self.autonomous or horizon <= self.checked_until or (error := failure(horizon)) is None:
            return self
        low, high = 0.0, horizon
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if failure(middle) else (middle, high)
        if high < horizon - slack:
            raise InputError(
                f"{self.name} fails from t = {high:.6g} on ({summarize(error)}), and T = "
                f"{horizon:g}. Give it data up to T, or shorten T."
            )
        twin = shallow_copy(self)
        twin.last_time, twin.checked_until = low, horizon
        return twin

    def digest(self, x0: Tensor, horizon: float | None, rounded: bool = False) -> str:
        """It changes with what the function does, even far from x0 or for a moment."""
        x0 = self.arguments(x0)

        def compute() -> str:
            call = self.model.call
            names, constants, whole, *_ = record(call, x0)
            if not whole:
                x = torch.cat([probe_points(x0, 4, spread) for spread in (0.02, 0.4, 1.5)])
                constants = constants + values_over_time(call, self._times(horizon).to(x), x)
            if call.unit is not None:
                unit = call.unit.to(x0)
                x = torch.cat([probe_points(x0, 32, 2.0**power, unit) for power in range(8)])
                constants.append(call(x0.new_zeros(()), x))
            return digest(names, constants, rounded)

        return call_memory().recall((self.model, horizon, rounded), compute)

    def _times(self, horizon: float | None) -> Tensor:
        shares = torch.linspace(0, 1, 1 if self.autonomous else _TIMES_READ, dtype=torch.float64)
        return (
            horizon * shares if horizon else (_DECADES_READ * (shares - 0.5) * math.log(10)).exp()
        )

    def _own_time(self, t: Tensor) -> Tensor:
        if self.delay or self.last_time < math.inf:
            return (t - self.delay).clamp(0, self.last_time)
        return t
