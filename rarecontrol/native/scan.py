"""A loop over steps, on rows that do not interact."""

import gc
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from rarecontrol.errors import summarize
from rarecontrol.native.expressions import ROW, Node
from rarecontrol.native.library import UnsupportedError, exclusively, interpreter
from rarecontrol.native.program import build_program
from rarecontrol.native.tracer import Tracer
from rarecontrol.support import deadline

Tensors = tuple[Tensor, ...]
# From the step number (1,), the carried values and the step's inputs, each (rows, ...), to the
# next carried values and the step's outputs.
Body = Callable[[Tensor, Tensors, Tensors], tuple[Sequence[Tensor], Sequence[Tensor]]]

_CHECKED_ROWS = 7
# Networks compute in float32, and the two sum in different orders.
_AGREEMENT = 1e-3


class Scan:
    """Its first call on the CPU traces the body, with every other tensor that it reads as a
    constant. Where that fails, or a gradient is wanted, torch takes each step instead."""

    def __init__(self, body: Body, native: bool = True) -> None:
        self.body = body
        self.traced: _Traced | None = None
        self.refusal: str | None = None if native else "not asked for"

    def __call__(
        self, first: int, carried: Sequence[Tensor], inputs: Sequence[Tensor]
    ) -> tuple[Tensors, Tensors]:
        """Inputs and outputs are (steps, rows, ...)."""
        deadline.check()
        carried, inputs = tuple(carried), tuple(inputs)
        if self.prepare(first, carried, inputs):
            assert self.traced is not None
            if (result := self.traced(first, carried, inputs)) is not None:
                return result
        return self.in_torch(first, carried, inputs)

    def prepare(self, first: int, carried: Tensors, inputs: Tensors) -> bool:
        """Whether the interpreter takes such a call."""
        plain = all(type(part) is Tensor and part.is_cpu for part in (*carried, *inputs))
        if torch.is_grad_enabled() or not plain or not math.prod(inputs[0].shape[:2]):
            return False
        if self.traced is not None or self.refusal is not None:
            return self.traced is not None
        with exclusively():
            if self.traced is None and self.refusal is None:
                try:
                    with warnings.catch_warnings(action="ignore"), _without_collections():
                        self.traced = self._checked_trace(first, carried, inputs)
                except UnsupportedError as error:
                    self.refusal = str(error)
                except Exception as error:
                    self.refusal = summarize(error)
        return self.traced is not None

    def in_torch(self, first: int, carried: Tensors, inputs: Tensors) -> tuple[Tensors, Tensors]:
        numbers = torch.arange(first, first + len(inputs[0]), device=inputs[0].device)[:, None]
        outputs = []
        for k, *given in zip(numbers, *inputs, strict=True):
            after, made = self.body(k, carried, tuple(given))
            carried = tuple(after)
            outputs.append(made)
        return carried, tuple(map(torch.stack, zip(*outputs, strict=True)))

    def _checked_trace(self, first: int, carried: Tensors, inputs: Tensors) -> "_Traced":
        interpreter()
        traced = _Traced(self.body, first, carried, inputs)
        # Other rows than the one that was traced, and where there is one another step.
        carried = tuple(part[-_CHECKED_ROWS:] for part in carried)
        inputs = tuple(part[:2, -_CHECKED_ROWS:] for part in inputs)
        expected, found = self.in_torch(first, carried, inputs), traced(first, carried, inputs)
        if found is None or not all(map(_agree, sum(found, ()), sum(expected, ()))):
            raise UnsupportedError("the traced step disagrees with the plain one")
        return traced


@contextmanager
def _without_collections() -> Iterator[None]:
    """A trace makes many objects, and each full collection walks all of torch's."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def _agree(ours: Tensor, theirs: Tensor) -> bool:
    """States have units, and a log-weight can be zero up to rounding."""
    ours, theirs = ours.double(), theirs.double()
    size = theirs.nan_to_num(0, 0, 0).abs().amax() if theirs.numel() else 0.0
    close = (ours - theirs).abs() <= _AGREEMENT * size + 1e-12
    # Once a path has overflowed, the order of operations decides between ∞ and NaN.
    return bool((close | ~(ours.isfinite() | theirs.isfinite())).all())


class _Traced:
    def __init__(self, body: Body, first: int, carried: Tensors, inputs: Tensors) -> None:
        tracer, k = Tracer(), torch.tensor([first], device="cpu")
        graph = tracer.graph
        tracer.write(k, np.array([graph.node("LOAD", (), None, False)]))
        rows = [part[:1].detach().clone() for part in (*carried, *(each[0] for each in inputs))]
        for stream, row in enumerate(rows):
            single = row.dtype == torch.float32 and stream >= len(carried)
            name = "LOAD" + "32" * single
            nodes = [graph.node(name, (), (stream, j), single, ROW) for j in range(row.numel())]
            tracer.write(row, np.array(nodes, dtype=object).reshape(row.shape))
        olds: list[Node] = [node for row in rows[: len(carried)] for node in tracer.read(row).flat]
        with tracer.following():
            after, made = body(k, tuple(rows[: len(carried)]), tuple(rows[len(carried) :]))
        if any(part.shape[:1] != (1,) for part in (*after, *made)):
            raise UnsupportedError("a result has no rows")
        news = [node for part in after for node in tracer.read(part).flat]
        stored = [
            (node, (stream, j))
            for stream, part in enumerate(made, start=len(rows))
            for j, node in enumerate(tracer.read(part).flat)
        ]
        self.program = build_program(graph, list(zip(olds, news, strict=True)), stored)
        self.outputs = [(part.shape[1:], part.dtype) for part in made]
        self.precisions = [
            part.dtype if part.dtype == torch.float32 else torch.float64 for part in inputs
        ]

    def __call__(
        self, first: int, carried: Tensors, inputs: Tensors
    ) -> tuple[Tensors, Tensors] | None:
        """None if an index is out of range, for which torch has the better message."""
        steps, rows = inputs[0].shape[:2]
        layout = torch.contiguous_format
        after = [part.to(torch.float64, copy=True, memory_format=layout) for part in carried]
        made = [
            inputs[0].new_empty((steps, rows, *shape), dtype=torch.float64)
            for shape, _ in self.outputs
        ]
        given = map(_as, inputs, self.precisions)
        streams = [
            part if part.dim() == 3 else part.reshape(steps, rows, -1) for part in (*given, *made)
        ]
        if not self.program.run(first, after, streams):
            return None
        return (
            tuple(_as(new, old.dtype) for new, old in zip(after, carried, strict=True)),
            tuple(_as(part, dtype) for part, (_, dtype) in zip(made, self.outputs, strict=True)),
        )


def _as(part: Tensor, dtype: torch.dtype) -> Tensor:
    """Even a conversion that does nothing hands Python's lock to other threads."""
    return part if part.dtype == dtype else part.to(dtype)


def row_by_row(
    function: Callable[[Tensor, Tensor], Tensor], native: bool = True
) -> Callable[[int, Tensor], Tensor]:
    """A function of a step number (1,) and rows, for a caller that asks it many times."""
    scan = Scan(lambda k, _, given: ((), (function(k, given[0]),)), native)
    return lambda k, rows: scan(k, (), (rows[None],))[1][0][0]
