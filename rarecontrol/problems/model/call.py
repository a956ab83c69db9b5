"""A user's function on a batch of times and states, with the caches that make that quick."""

import math
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rarecontrol.errors import InputError
from rarecontrol.problems.model.convention import ADAPTED, DOUBLE, UNTOUCHED, Convention, Precision
from rarecontrol.problems.model.differences import differenced, where_defined
from rarecontrol.problems.model.graphs import flatten_kinks
from rarecontrol.problems.model.refusals import RefusalError

# Each is taken on trust after a few trials, and can be dropped. The values complete a sentence.
ADAPTING = "run in float64 on the problem's device"
BATCHING = "called on many states at once"
VECTORISING = "vectorised by torch.vmap"
BOX = "taken to be undefined beyond a box"
IGNORING_TIME = "taken not to read t"
IGNORING_STATE = "taken not to read x"

# Functions that autograd cannot follow may share a work array, so they take turns.
_turn = threading.RLock()


@dataclass(frozen=True)
class Call:
    """`function(t, x)`, or `function(x)` unless it is `timed`. For one state it returns `shape`.

    One that has a `unit` is opaque: autograd cannot follow it, and it is differenced on that scale.
    """

    function: Callable[..., Any]
    timed: bool
    convention: Convention
    caches: frozenset[str] = frozenset()
    shape: tuple[int, ...] = ()
    unit: Tensor | None = None
    box: Tensor | None = None
    has_abs: bool = False

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """Values (rows, *shape) for states (rows, d), at one time () or each at its own (rows,)."""
        if torch.is_grad_enabled() and not (_is_tracked(x) or _is_tracked(t)):
            with torch.no_grad():  # or the weights of a user's network would begin a graph
                return self(t, x)
        values = self._at_own_times(t, x) if t.dim() else self._at(t, x)
        if self.has_abs and values.requires_grad:
            flatten_kinks(values, x)
        return values

    def without(self, *caches: str) -> "Call":
        return replace(self, caches=self.caches - set(caches))

    def bare(self) -> "Call":
        """The untouched call, for one state at a time."""
        return replace(self, caches=self.caches & {BATCHING})

    def singly(self) -> "Call":
        """With states of shape (d,), which the function need not take."""
        unit = torch.ones(()) if self.unit is None else self.unit
        return replace(self, convention=self.convention._replace(layout="singly"), unit=unit)

    def alone(self, t: Tensor, state: Tensor) -> Tensor:
        """The value at one state, which no other can have changed. NaN where it raises an error."""
        # A function that squeezes its arrays may need a batch of two.
        for copies in (1, 2):
            try:
                return self.rows(t, state.repeat(copies, 1))[0]
            except RefusalError:
                raise
            except Exception:
                continue
        return state.new_full(self.shape, math.nan)

    def rows(self, t: Any, x: Tensor) -> Tensor:
        """At one time, with no slope if it is opaque. It passes the function's errors on."""
        if BATCHING in self.caches or self.convention.layout == "singly":
            return self._shaped(self.result(t, x), x)
        if self.convention.numpy:
            with suppress(Exception):
                return self.singly().rows(t, x)
        elif VECTORISING in self.caches and x.shape[0] > 1:
            with suppress(RuntimeError):
                return torch.vmap(lambda state: self.rows(t, state[None])[0])(x)
        return torch.cat([self._shaped(self.result(t, row), row) for row in x.split(1)])

    def result(self, t: Any, x: Tensor) -> Any:
        """What the function returns, in the first precision that it takes."""
        failure = None
        for precision in self._precisions(x):
            try:
                return self.attempt(precision, t, x)
            except RefusalError:
                raise
            except Exception as error:
                failure = failure or error
        assert failure is not None
        raise failure

    def attempt(self, precision: Precision, t: Any, x: Tensor) -> Any:
        if self.unit is None:
            return self.convention.in_torch(self._invoke, precision, t, x)
        with _turn:
            return self.convention.as_copy(self._invoke, precision, t, x)

    def _invoke(self, t: Any, x: Any) -> Any:
        return self.function(t, x) if self.timed else self.function(x)

    def _precisions(self, x: Tensor) -> tuple[Precision, ...]:
        """A branch may need another precision than the rest of the function."""
        convention = self.convention
        if convention.numpy or convention.precision.adapted:
            return (convention.precision,)
        first, *others = UNTOUCHED[UNTOUCHED.index(convention.precision) :]
        if ADAPTING not in self.caches:
            return first, *others, ADAPTED
        if first is DOUBLE and x.is_cpu and convention.home.type == "cpu":
            return first, ADAPTED, *others
        return ADAPTED, first, *others

    def _shaped(self, values: Any, x: Tensor) -> Tensor:
        if not isinstance(values, Tensor):
            values = x.new_full((), values)
        if values.dtype != x.dtype or values.device != x.device:
            if values.is_complex():
                raise InputError(
                    "A function returns complex numbers, and states are real. Give the real and "
                    "imaginary parts as two coordinates."
                )
            values = values.to(x)
        if self.unit is not None and values.numel() == len(x) * math.prod(self.shape):
            return values.reshape((len(x), *self.shape))
        shape = x.shape[0], *self.shape
        return values if values.shape == shape else values.expand(shape)

    def _at(self, t: Tensor, x: Tensor) -> Tensor:
        if self.unit is None:
            return self.rows(t, x)
        box = self.box if BOX in self.caches else None
        evaluate = partial(where_defined, partial(self.rows, t), self.shape, box)
        return differenced(evaluate, self.unit, x)

    def _at_own_times(self, t: Tensor, x: Tensor) -> Tensor:
        if IGNORING_TIME in self.caches:
            return self._at(t.new_zeros(()), x)
        # Python branches on t, or math.sin(t), cannot be vectorised over time.
        if VECTORISING in self.caches:
            with suppress(RuntimeError):
                return torch.vmap(lambda time, state: self.rows(time, state[None])[0])(t, x)
        order = t.argsort(stable=True)
        times, counts = t[order].unique_consecutive(return_counts=True)
        groups = zip(times, x[order].split(counts.tolist()), strict=True)
        return torch.cat([self._at(time, rows) for time, rows in groups])[order.argsort()]


def _is_tracked(tensor: Tensor) -> bool:
    """torch.vmap hides that, as when one problem's function is called by another's."""
    return tensor.requires_grad or torch.func.debug_unwrap(tensor).requires_grad


def _new_turn() -> None:
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    # The thread whose turn it is does not exist in the child.
    os.register_at_fork(after_in_child=_new_turn)
