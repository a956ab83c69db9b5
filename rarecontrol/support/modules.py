"""Helpers for torch modules."""

import copy
from typing import TypeVar

from torch import nn

Module = TypeVar("Module", bound=nn.Module)


def shallow_copy(module: Module) -> Module:
    """A module that shares every tensor and child, but whose slots can be replaced."""
    twin = copy.copy(module)
    for slot in ("_modules", "_buffers", "_parameters"):
        twin.__dict__[slot] = module.__dict__[slot].copy()
    return twin
