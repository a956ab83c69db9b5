"""Late imports of libraries that change the interpreter's state as they load."""

import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def leaving_no_trace() -> Iterator[None]:
    """On Python's `random` and on the warning filters."""
    state = random.getstate()
    try:
        with warnings.catch_warnings():
            yield
    finally:
        random.setstate(state)
