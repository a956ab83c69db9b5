"""Independent random streams from one seed. Torch's global generator is never advanced."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def derive(seed: int, *labels: int | str) -> int:
    """A seed for the stream that `labels` name."""
    key = [zlib.crc32(label.encode()) if isinstance(label, str) else label for label in labels]
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])


def generator(seed: int, device: torch.device, index: int = 0) -> torch.Generator:
    """The `index`-th generator of a stream.

    The CPU generator reads 32 bits of its seed. Counting from one hashed value in odd strides keeps
    all chunks of a run distinct. Each seed has its own stride, or two runs could fall into step.
    """
    home = "cpu" if device.type == "meta" else device
    stride = derive(seed, "stride") | 1
    return torch.Generator(home).manual_seed((derive(seed, "noise") + index * stride) % 2**32)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed code that draws from the global CPU generator, and restore it afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
