"""Control over torch's own threads."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

_HOME_PROCESS = os.getpid()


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


def safe_after_fork() -> AbstractContextManager[None]:
    """OpenMP's threads do not survive a fork, and the child would wait for them for ever."""
    return nullcontext() if os.getpid() == _HOME_PROCESS else one_thread_an_operation()
