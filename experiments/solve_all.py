"""rc.solve(rtol=0.01) on every named problem whose value is known.

python experiments/solve_all.py [--jobs 2] [--only PROBLEM ...]
"""

import argparse
import math
import time

from shared import REFERENCES, in_parallel, print_heading, print_row, reference

import rarecontrol as rc

NAMES = [
    *REFERENCES,
    "linear_quadratic",
    "maier_stein",
    "multiplicative",
    "langevin",
    "brownian_exit_100d",
]


def known_log_value(name, problem):
    if name == "brownian_exit_100d":
        return math.log(10)
    if name not in REFERENCES:
        return rc.exact(problem).log_value
    keys = {"eps": problem.eps} | ({"T": problem.horizon} if name == "ou_exit" else {})
    entry = reference(name, **keys)
    if "Z" in entry:
        return entry["Z"] / problem.eps
    return math.log(next(value for key, value in entry.items() if key not in keys))


def measure(name):
    problem, started = rc.named_problem(name), time.perf_counter()
    result = rc.solve(problem, rtol=0.01)
    seconds = time.perf_counter() - started
    miss = math.expm1(result.log_value - known_log_value(name, problem))
    return (
        name,
        result.method,
        round(seconds),
        f"{miss:+.2%}",
        f"{result.log_stderr:.2%}",
        result.reliable,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", nargs="*", default=NAMES)
    options = parser.parse_args()
    print_heading(
        "problem", "chosen", "seconds", "from the exact value", "standard error", "reliable"
    )
    for row in in_parallel(measure, [(name,) for name in options.only], options.jobs):
        print_row(*row)
