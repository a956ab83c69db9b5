"""Follows torch's operations on one row, and keeps a node for every number that varies.

The nodes shadow a tensor's storage, so views and changes in place need no rules of their own.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from rarecontrol.native import arrays, elementwise
from rarecontrol.native.arrays import Nodes, each, numbers
from rarecontrol.native.expressions import Graph, Node
from rarecontrol.native.library import UnsupportedError

# These only move entries about, or put zeros between them.
_MOVES = """cat stack roll flip repeat clone tril triu diag_embed diagonal_backward select_backward
slice_backward select_scatter slice_scatter constant_pad_nd index index_select gather index_put"""
_BY_SHAPE_ALONE = """zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty
new_empty_strided"""
# These read a tensor's numbers without an operation that could be followed.
_READERS = {"numpy", "__array__", "tolist", "__dlpack__", "data_ptr"}
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
_DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)


class Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self.failure: Exception | None = None
        # Each storage is held, so that no other takes its address.
        self.shadows: dict[int, tuple[Any, Nodes]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would spend a second on importing it

    @contextmanager
    def following(self) -> Iterator[None]:
        with _NoEscape(self), self:
            yield
        if self.failure is not None:
            raise self.failure  # the function caught it, and went another way than it would have

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.failure = error
            raise

    def varies(self, item: Any) -> bool:
        if isinstance(item, tuple | list):
            return any(map(self.varies, item))
        return isinstance(item, Tensor) and item.untyped_storage()._cdata in self.shadows

    def read(self, tensor: Tensor) -> Nodes:
        return self._view(tensor).copy() if self.varies(tensor) else numbers(self.graph, tensor)

    def write(self, tensor: Tensor, nodes: Nodes) -> None:
        if tensor.dtype not in _DTYPES:
            raise UnsupportedError(f"numbers of type {tensor.dtype}")
        storage = tensor.untyped_storage()
        if storage._cdata not in self.shadows:
            size = storage.nbytes() // tensor.element_size()
            shadow = np.empty(size, dtype=object)
            if size > tensor.numel():
                shadow = numbers(self.graph, tensor.as_strided((size,), (1,), 0))
            self.shadows[storage._cdata] = storage, shadow
        self._view(tensor)[...] = nodes

    def _view(self, tensor: Tensor) -> Nodes:
        shadow = self.shadows[tensor.untyped_storage()._cdata][1][tensor.storage_offset() :]
        strides = [shadow.itemsize * stride for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(shadow, tensor.shape, strides)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with self.noting_failure():
            return self._run(func, args, kwargs or {})

    def _run(self, func: Any, args: Any, kwargs: Any) -> Any:
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UnsupportedError("a function draws random numbers")
        is_view = func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags
        blind = (is_view and func._overloadname != "dtype") or name in _BY_SHAPE_ALONE.split()
        if blind or not self.varies([args, list(kwargs.values())]):
            return func(*args, **kwargs)
        if func._schema.is_mutable and isinstance(args[0], Tensor):
            self.write(args[0], self.read(args[0]))  # before its numbers are overwritten
        result = func(*args, **kwargs)
        results = result if isinstance(result, tuple) else (result,)
        if not all(isinstance(part, Tensor) for part in results):
            raise UnsupportedError("Python branches on t or x, or reads their numbers")
        if any(part.numel() for part in results):
            found = self._follow(func, name.removesuffix("_"), args, kwargs, results[0])
            for part, nodes in zip(results, found if len(results) > 1 else (found,), strict=True):
                self.write(part, np.reshape(nodes, part.shape))
        return result

    def _follow(self, func: Any, name: str, args: Any, kwargs: Any, result: Tensor) -> Any:
        if name in ("_to_copy", "copy", "fill", "zero"):
            source = args[0] if name == "_to_copy" else args[1] if args[1:] else 0
            return np.broadcast_to(self._converted(source, result.dtype), result.shape)
        if name in ("index", "index_put") and any(
            self.varies(index) and index.dtype == torch.bool for index in args[1]
        ):
            raise UnsupportedError("a function indexes by a mask")
        if name in _MOVES.split() and (moved := self._moved(func, name, args, kwargs)) is not None:
            return moved
        if name in arrays.READS_TENSORS:
            return arrays.READS_TENSORS[name](self.graph, *map(self._if_varies, args), **kwargs)
        if name in arrays.RULES and func._overloadname != "other":
            if name == "sum" and not args[0].numel():
                return numbers(self.graph, result)
            ready = (self._operand(a, result) if isinstance(a, Tensor) else a for a in args)
            return arrays.RULES[name](*ready, **kwargs)
        rule = elementwise.LOGIC.get(name) if result.dtype == torch.bool else None
        if (rule := rule or elementwise.RULES.get(name)) is None:
            raise UnsupportedError(f"it has no rule for {name}")
        options = {key: self._operand(value, result) for key, value in kwargs.items()}
        operands = (self._operand(argument, result) for argument in args)
        return each(lambda *row: self.graph.of(rule(*row, **options)), *operands)

    def _if_varies(self, item: Any) -> Any:
        if isinstance(item, list):
            return list(map(self._if_varies, item))
        return self.read(item) if self.varies(item) else item

    def _operand(self, item: Any, result: Tensor) -> Any:
        if isinstance(item, int | float):
            return self.graph.of(item)
        if not isinstance(item, Tensor):
            return item
        single = result.dtype == torch.float32
        return each(lambda node: node.as_single(single), self.read(item))

    def _converted(self, source: Tensor | float, dtype: torch.dtype) -> Nodes:
        def convert(node: Node) -> Node:
            if dtype.is_floating_point or not inexact:
                node = node.as_single(dtype == torch.float32)
            elif dtype != torch.bool:
                node = elementwise.truncated(node)
            return elementwise.truth(node) if dtype == torch.bool else node

        tensor = source if isinstance(source, Tensor) else torch.tensor(source, dtype=dtype)
        inexact = tensor.is_floating_point()
        return each(convert, self.read(tensor))

    def _moved(self, func: Any, name: str, args: Any, kwargs: Any) -> Nodes | None:
        """Run the operation on the entries' numbers. None if it does more than move them."""
        pool: list[Any] = [self.graph.of(0)]

        def numbered(item: Tensor | list[Tensor]) -> Any:
            if isinstance(item, list):
                return list(map(numbered, item))
            pool.extend(self.read(item).flat)
            return torch.arange(len(pool) - item.numel(), len(pool)).reshape(item.shape)

        data = {"select_scatter": (0, 1), "slice_scatter": (0, 1), "index_put": (0, 2)}
        places = data.get(name, (0,))
        if self.varies([a for j, a in enumerate(args) if j not in places]):
            return None
        args = [numbered(a) if j in places else a for j, a in enumerate(args)]
        if name == "constant_pad_nd" and args[2:]:
            pool[0], args[2] = self.graph.of(args[2]), 0
        entries = np.array(pool, dtype=object)
        if name == "index_put" and args[3:] and args[3]:
            sums, targets = (
                entries[args[0].numpy()].ravel(),
                args[0][tuple(slice(None) if index is None else index for index in args[1])],
            )
            for target, source in zip(
                targets.flatten(), args[2].expand_as(targets).flatten(), strict=True
            ):
                sums[int(target) - 1] += entries[int(source)]
            return sums
        return entries[func(*args, **kwargs).numpy()]


class _NoEscape(TorchFunctionMode):
    """A number that left the trace unseen would be taken for a constant."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        read = args[:1] if name in _READERS else ()
        if name in _BUILDERS:
            read = [a for a in (*args, *kwargs.values()) if isinstance(a, list | tuple)]
        if self.tracer.varies(read):
            with self.tracer.noting_failure():
                raise UnsupportedError(f"a function hands t or x to {name}")
        return func(*args, **kwargs)
