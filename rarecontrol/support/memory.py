"""A cache whose keys say everything that its values depend on."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Remembered = TypeVar("Remembered")


class Memory(dict[Hashable, Any]):
    def recall(self, key: Hashable, compute: Callable[[], Remembered]) -> Remembered:
        if key not in self:
            self[key] = compute()
        result: Remembered = self[key]
        return result
