"""Helpers for torch modules."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle
from torch import nn

Module = TypeVar("Module", bound=nn.Module)


def shallow_copy(module: Module) -> Module:
    """A module that shares every tensor and child, but whose slots can be replaced."""
    twin = object.__new__(type(module))
    twin.__dict__.update(module.__dict__)
    for slot in ("_modules", "_buffers", "_parameters"):
        twin.__dict__[slot] = module.__dict__[slot].copy()
    return twin


@dataclass(frozen=True)
class ByValue:
    """It is unpickled as its content, which may hold lambdas and closures.

    Tensors in it travel as bytes, and not as shared memory that ends with the sending process.
    """

    content: Any

    def __reduce__(self) -> tuple[Callable[[bytes], Any], tuple[bytes]]:
        return pickle.loads, (cloudpickle.dumps(self.content),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self.content
