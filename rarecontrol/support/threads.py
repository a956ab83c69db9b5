"""Control over torch's own threads."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from rarecontrol.support import checks

_users_threads: ContextVar[int | None] = ContextVar("the user's threads", default=None)


@contextmanager
def one_thread_an_operation() -> Iterator[None]:
    """Threads take whole chunks of work instead, so no sum depends on their count.

    Our operations are too small to gain much from sharing. Torch's threads also spin while they
    wait, which slows them severalfold on a busy machine, and they do not survive a fork.
    """
    before = torch.get_num_threads()
    token = _users_threads.set(_users_threads.get() or before)
    if before > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        _users_threads.reset(token)
        if before > 1:
            torch.set_num_threads(before)


def usable_threads(device: torch.device, wanted: int | None = None) -> int:
    """For whole chunks of work, side by side. By default the count that the user gave torch."""
    threads = _users_threads.get() or torch.get_num_threads()
    threads = threads if wanted is None else checks.count("threads", wanted)
    return threads if device.type == "cpu" else 1
