"""Time and peak memory as paths and steps grow tenfold. Needs an idle machine.

python experiments/scaling.py

Each case runs in a fresh process.
"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

from shared import print_heading, print_row

import rarecontrol as rc


def weights(paths, dt):
    problem = rc.named_problem("double_well", dt=dt)
    return problem, rc.estimate(problem, rc.g2(problem), paths)


def splitting(paths, dt):
    problem = rc.named_problem("two_wells", dt=dt)
    return problem, rc.split(problem, paths=paths)


def measure(method, paths, dt):
    problem, result = method(paths, dt)
    return problem.steps, result.seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_fresh_process(*case):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *case).result()


def main():
    print_heading("method", "paths", "steps", "seconds", "ratio", "peak MiB", "ratio")
    for method, paths in ((weights, 10**6), (splitting, 2**17)):
        cases = [(paths, 0.01), (10 * paths, 0.01), (paths, 0.001)]
        figures = [in_fresh_process(method, *case) for case in cases]
        for (count, _), (steps, seconds, peak) in zip(cases, figures, strict=True):
            slower, larger = seconds / figures[0][1], peak / figures[0][2]
            print_row(method.__name__, f"{count:,}", steps, seconds, slower, round(peak), larger)


if __name__ == "__main__":
    main()
