"""What a user's function does, as bytes that change whenever it does.

Values at some points would miss a change elsewhere, such as a brief pulse. So the torch operations
of one call are recorded, with every constant that they read. Run folders store the digest.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from rarecontrol.problems.model.call import Call
from rarecontrol.support import audit

# These hand a number to Python, where a branch or a table can hide from the record.
_ESCAPES = {"__bool__", "__float__", "__int__", "__index__", "item", "tolist", "numpy", "__array__"}


class Record(NamedTuple):
    names: list[str]
    constants: list[Tensor]
    whole: bool  # whether nothing escaped the record
    written: list[Tensor]  # the constants that the call changed
    rounds_time: bool  # whether it compares t in float32, as torch does only for a single t
    compares_state: bool = False  # which autograd does not record


def record(call: Call, x0: Tensor) -> Record:
    """Of the user's own operations, whatever mode is around them. An opaque call shows none."""
    if call.unit is not None:
        return Record([], [], False, [], False)
    records = []

    def recorded(*arguments: Tensor) -> Any:
        with _Recorder((None, *arguments)[-2:]) as recorder:
            result = call.function(*arguments)
        recorder.read(result)
        whole = id(result) in recorder.known and _ESCAPES.isdisjoint(recorder.names)
        written = [part for part, version in recorder.versions if part._version != version]
        records.append((recorder, whole, written))
        return result

    with torch.no_grad(), audit.watching(0):
        replace(call, function=recorded).result(x0.new_zeros(()), x0.repeat(2, 1))
    recorder, whole, written = records[-1]
    constants = list(map(torch.as_tensor, recorder.constants))
    return Record(
        recorder.names, constants, whole, written, recorder.rounds_time, recorder.compares_state
    )


def values_over_time(function: Callable[..., Tensor], times: Tensor, x: Tensor) -> list[Tensor]:
    """For a function whose trace is not whole. A table may end before the times do."""
    values = []
    for t in times:
        with torch.no_grad(), suppress(Exception):
            values.append(function(t, x))
    return [torch.stack(values)] if values else []


def digest(names: list[str], constants: list[Tensor], rounded: bool) -> str:
    """`rounded` keeps six digits, on which two machines agree."""
    result = hashlib.sha256(" ".join(names).encode())
    for constant in constants:
        values = constant.detach().to_dense().cpu().resolve_conj()
        values = values.resolve_conj().resolve_neg()
        array = (torch.view_as_real(values) if values.is_complex() else values).double().numpy()
        if rounded:
            fraction, exponent = np.frexp(array)
            array = np.ldexp(np.round(fraction, 6), exponent)
        result.update(array.tobytes())
    return result.hexdigest()[:16]


class _Recorder(TorchFunctionMode):
    def __init__(self, arguments: tuple[Tensor | None, ...]) -> None:
        super().__init__()
        self.names: list[str] = []
        self.constants: list[Tensor | np.ndarray] = []
        self.rounds_time = self.compares_state = False
        self.of_state = {id(arguments[-1])}
        self.versions: list[tuple[Tensor, int]] = []
        # Each tensor is held, so that no other takes its id.
        held = [object() if part is None else part for part in arguments]
        self.known = {id(part): (number, part) for number, part in enumerate(held)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.names.append(getattr(func, "__name__", "call"))
        self.read((args, sorted((kwargs or {}).items())))
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and not result.is_floating_point():
            kinds = {(p.dtype, p.dim() > 0) for p in args if isinstance(p, Tensor)}
            self.rounds_time |= {(torch.float64, False), (torch.float32, True)} <= kinds
        is_of_state = not self.of_state.isdisjoint(map(id, tree_leaves((args, kwargs))))
        for part in result if isinstance(result, tuple | list) else (result,):
            if isinstance(part, Tensor):
                if is_of_state and not self.names[-1].startswith("new_"):
                    self.of_state.add(id(part))
                    self.compares_state |= not (part.is_floating_point() or part.is_complex())
                self.known.setdefault(id(part), (len(self.known), part))
        return result

    def read(self, item: Any) -> None:
        if id(item) in self.known:
            self.names.append(f"#{self.known[id(item)][0]}")
        elif isinstance(item, Tensor):
            self.constants.append(item)
            self.versions += [] if item.is_inference() else [(item, item._version)]
        elif isinstance(item, int | float | complex | np.ndarray | np.number):
            self.constants.append(np.array(item) + np.zeros(1))
        elif isinstance(item, slice):
            self.read((item.start, item.stop, item.step))
        elif isinstance(item, tuple | list):
            for part in item:
                self.read(part)
        elif item is None or item is Ellipsis or isinstance(item, str):
            self.names.append(str(item))
