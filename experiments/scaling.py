"""Time and peak memory of rc.estimate as paths and steps grow tenfold. Needs an idle machine.

python experiments/scaling.py

Each case runs in a fresh process, after one that fills the compiler's cache.
"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

from shared import print_heading, print_row

import rarecontrol as rc

CASES = [(10**6, 0.01), (10**7, 0.01), (10**6, 0.001)]


def measure(paths, dt):
    problem = rc.named_problem("double_well", dt=dt)
    result = rc.estimate(problem, rc.g2(problem), paths, compile=True)
    return problem.steps, result.seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_fresh_process(*case):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *case).result()


def main():
    for dt in {dt for _, dt in CASES}:
        in_fresh_process(1000, dt)
    figures = [in_fresh_process(*case) for case in CASES]
    print_heading("paths", "steps", "seconds", "ratio", "peak MiB", "ratio")
    for (paths, _), (steps, seconds, peak) in zip(CASES, figures, strict=True):
        print_row(
            f"{paths:,}", steps, seconds, seconds / figures[0][1], round(peak), peak / figures[0][2]
        )


if __name__ == "__main__":
    main()
