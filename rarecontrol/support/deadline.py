"""Ends work that has outlasted its budget, wherever it is."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rarecontrol.support import ranks

_end: ContextVar[float] = ContextVar("the end of the budget", default=math.inf)


class OutOfTime(BaseException):
    """No `Exception`, so that nothing on the way takes it for a failure of its own work."""


@contextmanager
def ending_at(end: float) -> Iterator[None]:
    """By `time.monotonic`. Ranks would not all pass it at the same place, so they go on."""
    token = _end.set(min(end, _end.get()) if ranks.world_size() == 1 else math.inf)
    try:
        yield
    finally:
        _end.reset(token)


def check() -> None:
    if time.monotonic() > _end.get():
        raise OutOfTime
