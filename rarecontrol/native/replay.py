"""Holds a fast path against plain torch, on a few of the rows and steps that it really took."""

import itertools
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from rarecontrol.support import audit
from rarecontrol.support.agreement import (
    GOLDEN,
    NUDGES,
    gaps,
    is_rounding,
    nudged,
    sizes,
    telling_rows,
)

Tensors = tuple[Tensor, ...]
# From the step number, the carried values and the step's inputs, each (rows, ...), to the next
# carried values and the step's outputs. The number is (1,) or, in a replay, one for each row.
Body = Callable[[Tensor, Tensors, Tensors], tuple[Sequence[Tensor], Sequence[Tensor]]]

# A first pass is noted this often over the horizon, and no closer than the second many steps.
_LOOKS, _NEAREST = 8, 10
_MOST_DENSE_STEPS = 1024
# Narrow passes are noted ever more rarely, down to once in this many steps of a row.
_ROW_STEPS = 200_000
# By whether any of it is in float32: the share of a step's change that may differ, and the nudge
# that stands for rounding.
_AGREEMENT, _NUDGE = {False: 1e-7, True: 2e-5}, {False: 1e-12, True: 1e-6}
_ROUNDING = 1e-12


class FastPath(Protocol):
    """It takes steps in multiples of `span`, and returns None where it leaves them to torch."""

    name: str
    span: int
    has_singles: bool

    def __call__(
        self, first: int, carried: Tensors, inputs: Tensors
    ) -> tuple[Tensors, Tensors] | None: ...


class Schedule:
    """Which steps of a loop of up to so many `steps` are checked.

    The first pass is checked from its first step to its last, and at each if it is `dense`. After
    that, every chunk of paths gives one step or two.
    """

    def __init__(self, steps: int, dense: bool = False) -> None:
        self.steps, self.dense = steps, dense
        self.next = self.reached = self.done = self.turn = 0
        self.waits: dict[int, float] = defaultdict(float)  # by thread

    def due(self, first: int, steps: int, rows: int) -> list[int]:
        """Of a call that takes these steps, counted from its first. That one costs the least to
        check, and is where the rows are chosen, so it stands in for those just after it."""
        end, thread, offsets = first + steps, threading.get_ident(), set[int]()
        self.reached, self.done = max(self.reached, end), self.done + steps
        while (k := max(self.next, first)) < end:
            dense = self.dense and k < _MOST_DENSE_STEPS
            offsets.add(k - first if dense or k - first >= _NEAREST else 0)
            gap = 1 if dense else max(min(k // 2, self.steps // _LOOKS), _NEAREST)
            self.next = k + gap if k + 1 >= self.steps else min(k + gap, self.steps - 1)
        self.waits[thread] -= steps
        if not offsets and self.waits[thread] > 0:
            return []
        self.turn += 1
        longest = max(self.reached, min(self.done / 4, _ROW_STEPS / rows))
        self.waits[thread] = longest * (1 - 0.5 * (self.turn * GOLDEN % 1))
        return sorted({0, *offsets, *[steps - 1] * (end == self.steps)})


class _Sample(NamedTuple):
    """Some rows, each at its own step k, and what the fast path made of them."""

    k: Tensor
    carried: Tensors
    inputs: Tensors  # (rows, span, ...)
    found: Tensors

    def rows(self, chosen: Tensor) -> "_Sample":
        return _Sample(self.k[chosen], *(tuple(p[chosen] for p in parts) for parts in self[1:]))


class Replay:
    """The notes on one `fast` path, which repeats `body`."""

    def __init__(self, body: Body, fast: FastPath, schedule: Schedule) -> None:
        self.body, self.fast, self.schedule = body, fast, schedule
        self.visits: deque[tuple[tuple[int, ...], Tensors, Tensors]] = deque()

    def note(self, first: int, carried: Tensors, inputs: Tensors) -> None:
        """Of a call to the fast path. It waits for no device."""
        current, span = audit.current(), self.fast.span
        if current is None or not (due := self.schedule.due(first, *inputs[0].shape[:2])):
            return
        offsets = sorted({offset // span * span for offset in due})
        rows = telling_rows(carried[0] if carried else inputs[0][-1], self.schedule.turn)
        kept = tuple(part[: offsets[-1] + span].index_select(1, rows) for part in inputs)
        self.visits.append(
            ((first, *offsets), tuple(p.index_select(0, rows) for p in carried), kept)
        )
        current.steps.append(self)

    def replay(self) -> audit.Finding | None:
        samples = list(self._samples())
        if not samples:
            return None
        k, *rest = zip(*samples, strict=True)
        whole = _Sample(torch.cat(k), *(_joined(parts, 0) for parts in rest))
        # All steps in one call are quick, but it is one step at a time that the run would take.
        suspect = torch.ones_like(whole.k, dtype=torch.bool)
        with suppress(Exception), audit.watching(len(whole.k)):
            suspect = self._differs(whole, self._in_torch(whole.k, whole))
        for step in whole.k[suspect].unique().tolist():
            if self._is_wrong(whole.rows(whole.k == step)):
                message = (
                    f"At step {step}, {self.fast.name} disagreed with plain torch on a state that "
                    "the run had visited. The work was done again without it."
                )
                return audit.Finding(audit.EVERY_FUNCTION, self.fast.name, message)
        return None

    def _samples(self) -> Iterator[_Sample]:
        """The fast path takes the noted rows again, and stops at each step that is due."""
        groups = defaultdict(list)
        for _ in range(len(self.visits)):
            steps, *parts = self.visits.popleft()
            groups[steps].append(parts)
        for (first, *offsets), members in groups.items():
            starts, drawn = zip(*members, strict=True)
            yield from self._walk(first, offsets, _joined(starts, 0), _joined(drawn, 1))

    def _walk(
        self, first: int, offsets: list[int], carried: Tensors, inputs: Tensors
    ) -> Iterator[_Sample]:
        marks = sorted({*offsets, *(offset + self.fast.span for offset in offsets)})
        for begin, end in itertools.pairwise(marks):
            given = tuple(part[begin:end] for part in inputs)
            if (result := self.fast(first + begin, carried, given)) is None:
                return
            if begin in offsets:
                k = given[0].new_full(given[0].shape[1:2], first + begin, dtype=torch.long)
                found = *result[0], *(made[-1] for made in result[1])
                yield _Sample(k, carried, tuple(part.transpose(0, 1) for part in given), found)
            carried = result[0]

    def _in_torch(self, k: Tensor, sample: _Sample) -> Tensors:
        carried: Sequence[Tensor] = sample.carried
        for j in range(self.fast.span):
            carried, made = self.body(k + j, tuple(carried), tuple(p[:, j] for p in sample.inputs))
        return tuple(
            part.expand_as(like) for part, like in zip((*carried, *made), sample.found, strict=True)
        )

    def _excesses(self, sample: _Sample, expected: Tensors) -> Iterator[Tensor]:
        """Each result's gap where that is too wide, and 0 elsewhere."""
        for j, (found, value) in enumerate(zip(sample.found, expected, strict=True)):
            value = value.double()
            change = value - sample.carried[j] if j < len(sample.carried) else value
            # States have units, while a log-weight has none and can be zero up to rounding.
            size = value.abs().nan_to_num(0, 0, 0)
            floor = _ROUNDING * (size.sum(-1, keepdim=True) if size.dim() > 1 else 1 + size)
            gap = gaps(found, value)
            yield gap.where(gap > _AGREEMENT[self.fast.has_singles] * sizes(change) + floor, 0.0)

    def _differs(self, sample: _Sample, expected: Tensors) -> Tensor:
        excesses = [gap.reshape(len(gap), -1) for gap in self._excesses(sample, expected)]
        return torch.cat(excesses, 1).any(1)

    def _is_wrong(self, sample: _Sample) -> bool:
        """For rows of one step. An error that only plain torch raises counts too."""
        k, share = sample.k[:1], _NUDGE[self.fast.has_singles]
        try:
            with audit.watching():
                expected = self._in_torch(k, sample)
        except Exception:
            return True
        if not self._differs(sample, expected).any():
            return False
        # A start is often a whole number, and a network's rounding must show there too.
        state = sample.carried[0] if sample.carried else None
        near = (
            tuple(nudged(p, share, p is not state).flatten(0, 1) for p in parts)
            for parts in sample[1:]
        )
        try:
            around = self._in_torch(k, _Sample(k, *near))
        except Exception:
            return False  # it is defined up to these very states
        results = zip(self._excesses(sample, expected), expected, around, strict=True)
        return any(
            not is_rounding(gap, value, others.unflatten(0, (NUDGES, -1))).all()
            for gap, value, others in results
        )


def _joined(groups: Sequence[Tensors], axis: int) -> Tensors:
    if len(groups) == 1:
        return groups[0]
    return tuple(torch.cat(parts, axis) for parts in zip(*groups, strict=True))
