"""What the experiments share: reference values, a pool of one-core workers, and tables."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

REFERENCES = json.loads((Path(__file__).parents[1] / "tests/data/references.json").read_text())


def reference(name, **settings):
    """The reference entry of a named problem at these settings."""
    entries = REFERENCES[name]["values"]
    return next(e for e in entries if all(e[key] == value for key, value in settings.items()))


def in_parallel(function, cases, jobs):
    """Yield function(*case) for each case, in order, each on one core."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, context, torch.set_num_threads, (1,)) as pool:
        yield from pool.map(function, *zip(*cases, strict=True))


def print_row(*cells):
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def print_heading(*cells):
    print_row(*cells)
    print_row(*["---"] * len(cells))
