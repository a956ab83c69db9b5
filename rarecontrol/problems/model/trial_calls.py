"""Finds out how to call a user's function, and refuses one that cannot be used."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rarecontrol.errors import InputError, summarize
from rarecontrol.problems.findings import probing
from rarecontrol.problems.findings.probing import Shape, probe_points, trial_rows
from rarecontrol.problems.model.call import (
    ADAPTING,
    BATCHING,
    BOX,
    IGNORING_STATE,
    IGNORING_TIME,
    VECTORISING,
    Call,
)
from rarecontrol.problems.model.checking import agrees_with_untouched
from rarecontrol.problems.model.convention import ADAPTED, UNTOUCHED, Convention
from rarecontrol.problems.model.differences import find_box
from rarecontrol.problems.model.graphs import is_arithmetic, operations_between
from rarecontrol.problems.model.recording import digest, record
from rarecontrol.problems.model.refusals import (
    Generators,
    RefusalError,
    changes_its_argument,
    mixes_states,
    random_function,
    refuse_swapped_arguments,
)
from rarecontrol.support.calculus import gradient

# Operations behind which a slope can hide from autograd.
_HIDING = {"numpy", "__array__", "tolist", "detach", "long", "int", "bucketize", "searchsorted"}
_HIDING |= {"grad", "backward"}
_ABS = {"abs", "__abs__", "absolute"}
_TIMES_TRIED = [0.0, 1e-3, 0.7, 30.0]
# For an opaque function, the fastest first: each layout, and whether it is NumPy's.
_LAYOUTS = (("rows", True), ("rows", False), ("columns", True), ("singly", True), ("singly", False))


@dataclass(frozen=True)
class TrialCalls:
    """Of the function with this `name`, which must return one of the `shapes` for each state.

    One that autograd cannot follow is differenced on the scale `unit()`.
    """

    name: str
    function: Callable[..., Any]
    timed: bool
    shapes: Sequence[Shape]
    x0: Tensor
    unit: Callable[[], Tensor]

    def run(self) -> tuple[Call, bool]:
        """How to call it, and whether it is made of arithmetic alone."""
        try:
            call, polynomial = self._any_call()
        except InputError:
            if self.timed:
                refuse_swapped_arguments(self.name, self.function, only_first=False)
            raise
        if self.timed and self._ignores_time(call):
            call = _with(call, IGNORING_TIME)
        if self.timed and not {IGNORING_TIME, IGNORING_STATE} <= call.caches:
            only_first = IGNORING_STATE in call.caches and self._ignores_the_batch(call)
            refuse_swapped_arguments(self.name, self.function, only_first)
        return call, polynomial

    @property
    def _t(self) -> Tensor:
        return self.x0.new_zeros(())

    def _ignores_the_batch(self, call: Call) -> bool:
        result = call.result(self._t, self.x0.repeat(2, 1))
        return call.unit is not None or torch.as_tensor(result).dim() <= len(call.shape)

    def _any_call(self) -> tuple[Call, bool]:
        failure = None
        try:
            if (found := self._as_torch()) is not None:
                return found
        except _NotTorchError as error:
            failure = error.__cause__
        return self._as_opaque(failure), False

    def _first_call(self, call: Call, points: Tensor) -> tuple[Call, Any]:
        """In the first convention of this layout that the function takes, and its result."""
        layout, numpy = call.convention[:2]
        homes = dict.fromkeys([self.x0.device, torch.device("cpu")])
        forms = [
            *itertools.product(homes, UNTOUCHED, (False, True)),
            *itertools.product([self.x0.device], [ADAPTED], (False, True)),
        ]
        failures = []
        for home, precision, tracked in forms[:1] if numpy else forms:
            call = replace(call, convention=Convention(layout, numpy, precision, home, tracked))
            t, given = self._t, points.clone()
            attempt = partial(call.attempt, precision, t)
            try:
                result = attempt(given)
            except RefusalError:
                raise
            except Exception as error:
                failures.append(error)
                continue
            if given.requires_grad:
                continue  # it asks for a graph of its own
            if t._version or given._version or not torch.equal(given, points):
                raise changes_its_argument(self.name)
            generators = Generators(self.function, home)
            if generators.are_drawn_from(lambda f=attempt: f(points.clone())):  # type: ignore[misc]
                raise random_function(self.name)
            return self._adapting(call), result
        raise failures[0]

    def _adapting(self, call: Call) -> Call:
        return call if call.convention.numpy else _with(call, ADAPTING)

    def _checked_adapting(self, call: Call, points: Tensor) -> Call:
        """A scripted module, for one, does not let its operations be promoted or moved."""
        if call.convention.precision in (UNTOUCHED[0], ADAPTED):
            return call
        with suppress(Exception):
            call.attempt(ADAPTED, self._t, points)
            # It must do the same, and not ask for the type of x to choose a constant.
            ours, theirs = (digest(*record(c, self.x0)[:2], False) for c in (call, call.bare()))
            if ours == theirs and agrees_with_untouched(call, self._t, points[:4]):
                return call
        return call.without(ADAPTING)

    def _as_torch(self) -> tuple[Call, bool] | None:
        """None unless autograd follows it."""
        x0, t = self.x0, self._t
        points = probe_points(x0, trial_rows(x0), 0.01)
        caches = frozenset({BATCHING, VECTORISING})
        try:
            call, values = self._first_call(
                Call(self.function, self.timed, Convention(), caches), points
            )
        except RefusalError:
            raise
        except Exception as error:
            raise _NotTorchError from error
        values = points.new_tensor(values) if type(values) in (int, float) else values
        if not isinstance(values, Tensor) or self._fills_a_work_array(call):
            return None
        self._refuse_complex(values)
        try:
            with torch.enable_grad():
                call.result(t, points.clone().requires_grad_().clone())
        except Exception as error:
            raise _NotTorchError from error
        call = self._checked_adapting(replace(call, shape=self._shape_of(values, points)), points)

        rows, (names, _, whole, _, rounds_time, compares) = partial(call.rows, t), record(call, x0)
        with torch.enable_grad():
            variable = points.clone().requires_grad_()
            tracked_values = rows(variable.clone())
            operations = operations_between(tracked_values, variable)
        follows = operations is not None
        # One result for the whole batch must be a constant.
        shared = values.dim() <= len(call.shape)
        independent = probing.treats_rows_apart(rows, points) and not (follows and shared)
        if not independent and (whole or follows):
            raise mixes_states(self.name)
        if follows and not _has_slope(tracked_values, variable):
            return None
        reads_state = follows or self._varies(call.rows)
        hides = not _HIDING.isdisjoint(names)
        if follows and hides and not probing.autograd_is_right(rows, points):
            return None
        if not follows and not (independent and (not reads_state or (whole and not hides))):
            return None
        call = replace(call, has_abs=not _ABS.isdisjoint(names))
        call = call if whole and not rounds_time else call.without(VECTORISING)
        if not reads_state:
            return _with(call, IGNORING_STATE), True
        return call, operations is not None and is_arithmetic(operations) and not compares

    def _fills_a_work_array(self, call: Call) -> bool:
        """Such an array would carry one call's graph, or one thread's numbers, into the next."""
        first, second = (record(call, self.x0).written for _ in range(2))
        return any(a is b and a.is_floating_point() for a in first for b in second)

    def _shape_of(self, values: Tensor, points: Tensor) -> tuple[int, ...]:
        shape = probing.fitting_shape(values, len(points), self.shapes)
        if shape is None:
            expected = " or ".join(
                f"({', '.join(['...', *(str(size or 'm') for size in shape)])})"
                for shape in self.shapes
            )
            raise InputError(
                f"{self.name} must return shape {expected} for states (..., {len(self.x0)}); for "
                f"states {tuple(points.shape)} it returned {tuple(values.shape)}. Index "
                "coordinates as x[..., i], join them with torch.stack(..., dim=-1), and reduce "
                "with .sum(-1)."
            )
        return shape

    def _as_opaque(self, failure: BaseException | None) -> Call:
        x0, unit, failures = self.x0, self.unit(), []
        in_torch = self._answers_arrays_with_a_tensor()
        for layout, numpy in sorted(_LAYOUTS, key=lambda form: in_torch and form[1]):
            caches = frozenset({BATCHING} if layout != "singly" else ())
            call = Call(self.function, self.timed, Convention(layout, numpy), caches, unit=unit)
            try:
                call = self._laid_out(call, unit)
            except RefusalError:
                raise
            except Exception as error:
                failures.append(error)
                continue
            box = find_box(partial(call.rows, self._t), x0, unit)
            call = call if box is None else _with(replace(call, box=box), BOX)
            return call if self._varies(call) else _with(call, IGNORING_STATE)
        for refusal in failures:
            if isinstance(refusal, InputError):
                raise refusal
        cause = failures[0] if failure is None or "numpy" in str(failure).lower() else failure
        raise InputError(
            f"{self.name} failed on states of shape {(trial_rows(x0), len(x0))} "
            f"({summarize(cause)}). It must be a NumPy or torch function "
            f"{'(t, x)' if self.timed else '(x)'} of states (..., {len(x0)}); the dimension is the "
            "length of x0."
        ) from cause

    def _answers_arrays_with_a_tensor(self) -> bool:
        """Then it is written for tensors, and arrays would change its precision."""
        states = probe_points(self.x0, trial_rows(self.x0), 1e-3).numpy(force=True)
        with suppress(Exception), np.errstate(all="ignore"):
            result = self.function(0.0, states) if self.timed else self.function(states)
            return isinstance(result, Tensor)
        return False

    def _laid_out(self, call: Call, unit: Tensor) -> Call:
        """It raises an error unless the function understands this call's layout."""
        x0, shapes = self.x0, self.shapes
        points = probe_points(x0, trial_rows(x0), 1e-3, unit)
        call, values = self._first_call(call, points)
        self._refuse_complex(values)
        shape = probing.fitting_shape(values, len(points), shapes)
        if shape is None and len(x0) == 1 and values.numel() == len(points):
            shape = (1,) * len(shapes[-1])  # in one dimension a number stands for a vector
        if shape is None:
            raise InputError(
                f"{self.name} must return shape {shapes[-1]} for each state of shape ({len(x0)},); "
                f"for states {tuple(points.shape)} it returned {tuple(values.shape)}."
            )
        call = self._checked_adapting(replace(call, shape=shape), points)
        rows, shared = partial(call.rows, self._t), values.shape[:1] != (len(points),)
        independent = probing.treats_rows_apart(rows, points)
        with suppress(Exception):
            independent &= probing.treats_rows_apart(rows, probe_points(x0, len(points), 5.0, unit))
        if not independent or (shared and self._varies(call.rows)):
            raise mixes_states(self.name)
        return call

    def _varies(self, function: Callable[[Tensor, Tensor], Tensor]) -> bool:
        times = self.x0.new_tensor(_TIMES_TRIED if self.timed else [0.0])
        return any(probing.varies(partial(function, t), self.x0) for t in times)

    def _ignores_time(self, call: Call) -> bool:
        """A branch may read it only far from x0."""

        def works(t: Any, x: Tensor) -> bool:
            try:
                call.rows(t, x)
            except Exception:
                return False
            return True

        time, batches = probing.Untouchable(), probing.near_and_far(self.x0)
        return all((works(time, x) or not works(self._t, x)) and not time.used for x in batches)

    def _refuse_complex(self, values: Tensor) -> None:
        if values.is_complex():
            raise RefusalError(
                f"{self.name} returns complex numbers, and states are real. Give the real and "
                "imaginary parts as two coordinates."
            )


def _has_slope(values: Tensor, x: Tensor) -> bool:
    """Torch has no derivative for some operations, such as x // 2."""
    try:
        gradient(values, x)
    except RuntimeError:
        return False
    return True


def _with(call: Call, cache: str) -> Call:
    return replace(call, caches=call.caches | {cache})


class _NotTorchError(Exception):
    """The function fails on tensors, or on those that autograd tracks."""
