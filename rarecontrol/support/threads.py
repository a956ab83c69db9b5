"""Control over torch's own threads."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def one_thread_an_operation() -> Iterator[None]:
    """Then no sum depends on the thread count. Our operations are too small to gain much from
    sharing, and they slow down severalfold when their threads compete with another process."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
