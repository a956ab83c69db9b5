"""This process's place in torch.distributed. Alone, it is rank 0 of 1."""

from typing import Any, TypeVar

import torch.distributed as dist

Item = TypeVar("Item")


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def gather(item: Item) -> list[Item]:
    """Every rank's item, on every rank, in rank order."""
    if world_size() == 1:
        return [item]
    items: list[Any] = [None] * world_size()
    dist.all_gather_object(items, item)
    return items


def agree(item: Item) -> Item:
    """Rank 0's item. For decisions that rest on a clock or a file."""
    return gather(item)[0]
