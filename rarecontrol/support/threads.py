"""Control over torch's own threads."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch

from rarecontrol.support import checks

Item = TypeVar("Item")
Made = TypeVar("Made")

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


def side_by_side(
    function: Callable[[Item], Made], items: Sequence[Item], device: torch.device
) -> list[Made]:
    """For a few items whose work is done outside Python, without gradients."""
    if (threads := usable_threads(device)) == 1:
        return list(map(function, items))
    pool = _helpers(os.getpid(), threads - 1)
    others = [pool.submit(torch.no_grad()(function), item) for item in items[1:]]
    try:
        made = {0: function(items[0])}
        # Whatever no helper has begun is done here, from the far end.
        for j in range(len(others), 0, -1):
            made[j] = function(items[j]) if others[j - 1].cancel() else others[j - 1].result()
        return [made[j] for j in range(len(items))]
    finally:
        wait([other for other in others if not other.cancel()])  # they may hold raw pointers


@functools.cache
def _helpers(process: int, count: int) -> ThreadPoolExecutor:
    """A new thread would begin on the caller's own core, and no thread survives a fork."""
    return ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(1,))
