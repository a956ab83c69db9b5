"""The verdict on drawn problems with exact values.

python experiments/drawn_problems.py [--seeds 2000 2300] [--kinds KIND ...] [--jobs 2]

Seeds below 2000 are for tuning, and the rest for reporting. Each problem is solved to 2%, and those
of a fixed horizon are also estimated with g1, g2 and the mixture. A miss is in standard errors.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context

import torch
from drawn import KINDS, draw
from shared import print_heading, print_row

import rarecontrol as rc

CONTROLS = {"g1": rc.g1, "g2": rc.g2, "mixture": rc.mixture}
# The exact values are good to about this, in log A.
ALLOWANCE = 1e-5


def study(seed, seconds):
    """A line to print, and each method's miss, or None where it claims nothing."""
    warnings.simplefilter("ignore")
    kind, problem, truth = draw(seed)
    started = time.perf_counter()
    results = {"solve": rc.solve(problem, rtol=0.02, seed=seed, seconds=seconds)}
    elapsed = time.perf_counter() - started
    for name, build in CONTROLS.items() if not problem.stops_early else ():
        try:
            results[name] = rc.estimate(problem, build(problem), 10_000, seed)
        except rc.RareControlError:
            results[name] = None
    misses, cells = {}, []
    for name, result in results.items():
        if result is None:
            misses[name], cell = None, "refused"
        else:
            miss = (result.log_value - truth) / (result.log_stderr + ALLOWANCE)
            misses[name] = miss if result.reliable else None
            cell = f"{miss:+.1f} of {result.log_stderr:.1%}" + " unreliable" * (not result.reliable)
        cells.append(cell)
    shape = f"d = {problem.sde.dimension}" + ", no dt" * problem.continuous
    return (seed, kind, shape, f"{truth:.1f}", results["solve"].method, elapsed, *cells), misses


def summarize(label, misses):
    claimed = [abs(miss) for miss in misses if miss is not None]
    if claimed:
        held = sum(miss <= 1.96 for miss in claimed) / len(claimed)
        print_row(label, len(misses), len(claimed), f"{held:.1%}", max(claimed))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[2000, 2300])
    parser.add_argument("--kinds", nargs="*", default=[kind.__name__ for kind in KINDS])
    parser.add_argument("--seconds", type=float, default=840)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = [s for s in range(*options.seeds) if KINDS[s % len(KINDS)].__name__ in options.kinds]
    print_heading("seed", "kind", "shape", "log A", "chosen", "seconds", "solve", *CONTROLS)
    rows = []
    with ProcessPoolExecutor(
        options.jobs, get_context("spawn"), torch.set_num_threads, (1,)
    ) as pool:
        jobs = {pool.submit(study, seed, options.seconds): seed for seed in seeds}
        for done in as_completed(jobs):
            failure = (jobs[done], repr(done.exception())), {"solve": None}
            line, misses = failure if done.exception() else done.result()
            print_row(*line)
            rows.append(misses)
    print()
    print_heading("method", "problems", "reliable", "intervals that hold", "worst miss")
    for name in ("solve", *CONTROLS):
        summarize(name, [row[name] for row in rows if name in row])
    summarize("solve, stopped", [row["solve"] for row in rows if len(row) == 1])


if __name__ == "__main__":
    main()
