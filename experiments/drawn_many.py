"""`rc.solve` on drawn problems in 50 to 2000 dimensions, with exact values.

python experiments/drawn_many.py [--seeds 2000 2100] [--further] [--rtol 0.02] [--jobs 2]

Seeds below 2000 are for tuning. `--further` takes counts, noise that reads the state, and exits.
A miss is in standard errors.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context

import torch
from drawn import many
from drawn_problems import ALLOWANCE, summarize
from shared import print_heading, print_row

import rarecontrol as rc


def study(seed, options):
    warnings.simplefilter("ignore")
    kind, problem, truth = many.draw(seed, many.FURTHER if options.further else many.KINDS)
    started = time.perf_counter()
    result = rc.solve(problem, rtol=options.rtol, seed=seed, seconds=options.seconds)
    miss = (result.log_value - truth) / (result.log_stderr + ALLOWANCE)
    cell = f"{miss:+.1f} of {result.log_stderr:.1%}" + " unreliable" * (not result.reliable)
    line = seed, kind, problem.sde.dimension, f"{truth:.1f}", result.method, result.scheme
    return (*line, time.perf_counter() - started, cell), miss if result.reliable else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[2000, 2100])
    parser.add_argument("--further", action="store_true")
    parser.add_argument("--rtol", type=float, default=0.02)
    parser.add_argument("--seconds", type=float, default=240)
    parser.add_argument("--jobs", type=int, default=2)
    options, misses = parser.parse_args(), []
    print_heading("seed", "kind", "d", "log A", "chosen", "scheme", "seconds", "miss")
    context = get_context("spawn")
    with ProcessPoolExecutor(options.jobs, context, torch.set_num_threads, (1,)) as pool:
        jobs = {pool.submit(study, seed, options): seed for seed in range(*options.seeds)}
        for done in as_completed(jobs):
            failure = (jobs[done], repr(done.exception())), None
            line, miss = failure if done.exception() else done.result()
            print_row(*line)
            misses.append(miss)
    print()
    print_heading("method", "problems", "reliable", "intervals that hold", "worst miss")
    summarize("solve", misses)


if __name__ == "__main__":
    main()
