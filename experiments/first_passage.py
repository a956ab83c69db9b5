"""First passages and long mean times from the literature, and some made-up ones.

python experiments/first_passage.py solve [NAME[:SEED] ...] [--jobs 1]
python experiments/first_passage.py compare [NAME ...] [--seconds 150] [--methods ...]
python experiments/first_passage.py networks [NAME ...] [--seconds 120]

Each run has a fresh process, and the cores are shared out among the jobs. A miss is in standard
errors, beyond the reference's own allowance.
"""

import argparse
import math
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import torch
from shared import print_heading, print_row
from unlike_passages import UNLIKE

import rarecontrol as rc

# The named problem, its ε, the SDE's value and the allowance on its log. None is from this package.
PUBLISHED = {
    "oscillator": ("oscillator", None, 6.25e-7, 0.006),
    "damper": ("damper", None, 3.0e-7, math.log(1.5)),
    "duffing": ("duffing", None, 2.00e-3, 0.005),
    "three_holes": ("three_holes", None, 1.95e-5, 0.005),
    "three_holes_cold": ("three_holes", 0.2, 4.36e-11, 0.01),
    "ball": ("ball", None, 1.0583e-8, 0.0),
    "two_wells": ("two_wells", None, 6e-6, 0.15),
    "amoc": ("amoc", None, 3.9e-9, math.log(1.5)),
    "kramers": ("kramers", 0.05, 1.0211e5, 0.0),
    "kramers_cold": ("kramers", 0.02, 3.2496e11, 0.0),
    "muller_brown": ("muller_brown", 20.0, 198.3, 0.0),
    "muller_brown_cold": ("muller_brown", 10.0, 6.89e6, 0.0),
    "maier_stein_time": ("maier_stein_time", None, 5719.0, 0.0),
    "duffing_time": ("duffing_time", None, 922.0, 0.0065),
    "ou_exit_time": ("ou_exit_time", 0.1, 6545.7, 0.0),
}
PROBABILITIES = list(PUBLISHED)[:8]
METHODS = ("naive", "splitting", "g1", "g2", "mixture", "neural")
PILOT, TRAINING_SHARE = 1024, 0.5


def posed(name):
    """The problem, and a function that gives its log value and the allowance."""
    if name in UNLIKE:
        return UNLIKE[name]()
    named, eps, value, allowance = PUBLISHED[name]
    settings = ({} if named == "amoc" else {"dt": None}) | ({"eps": eps} if eps else {})
    return rc.named_problem(named, **settings), lambda: (math.log(value), allowance)


def figures(result, truth):
    log_value, allowance = truth()
    gap = result.log_value - log_value
    miss = math.copysign(max(abs(gap) - allowance, 0), gap) / result.log_stderr
    values = f"{math.exp(log_value):.4g}", f"{result.value:.4g}", f"{result.log_stderr:.1%}"
    return *values, f"{miss:+.1f}", "yes" if result.reliable else "no"


def solved(name, seed):
    (problem, truth), started = posed(name), time.perf_counter()
    result = rc.solve(problem, rtol=0.02, seed=seed)
    seconds, law = round(time.perf_counter() - started), result.eyring_kramers or ""
    return name, seed, result.method, *figures(result, truth), seconds, law


def trained(name, seconds):
    (problem, truth), started = posed(name), time.perf_counter()
    control = rc.train(problem, seconds=seconds)
    seconds = round(time.perf_counter() - started)
    result = rc.estimate(problem, control, 10_000)
    return name, seconds, result.rel_error, *figures(result, truth)


def at_equal_cost(name, method, seconds):
    """Setting up and checking count. What they leave is spent on paths, or else a pilot stands."""
    problem, deadline = posed(name)[0], time.perf_counter() + seconds
    builders = {"g1": rc.g1, "g2": rc.g2, "mixture": rc.mixture}
    builders["neural"] = lambda problem: rc.train(problem, seconds=TRAINING_SHARE * seconds)
    try:
        control = builders[method](problem) if method in builders else None
    except rc.RareControlError:
        return "refused"

    def run(paths, seed):
        if method == "splitting":
            return rc.split(problem, paths=paths, seed=seed)
        return rc.estimate(problem, control, paths, seed)

    result, paths = run(PILOT, 0), PILOT
    # Few paths cost nearly as much as many, so the size is found by growing.
    while (growth := min((deadline - time.perf_counter()) / result.seconds, 16)) > 1.5:
        paths = int(growth * paths)
        result = run(paths, paths)
    if not result.value:
        return "no hit"
    error = result.log_stderr * math.sqrt(max(1 + (time.perf_counter() - deadline) / seconds, 1))
    text = f"{result.value:.3g} ± {error:.1%}"
    return text if result.reliable else f"({text})"


def _prepare(threads):
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", rc.RareControlWarning)


def each_fresh(function, cases, jobs):
    context, threads = multiprocessing.get_context("spawn"), max(os.cpu_count() // jobs, 1)
    with ProcessPoolExecutor(jobs, context, _prepare, (threads,), max_tasks_per_child=1) as pool:
        yield from pool.map(function, *zip(*cases, strict=True))


def solve(options):
    verdict = "reference", "value", "error", "miss", "reliable"
    print_heading("problem", "seed", "chosen", *verdict, "seconds", "Eyring and Kramers")
    names = list(UNLIKE) if options.names == ["unlike"] else options.names or PUBLISHED
    cases = [(name, int(seed or 0)) for name, _, seed in (n.partition(":") for n in names)]
    for row in each_fresh(solved, cases, options.jobs):
        print_row(*row)


def networks(options):
    verdict = "reference", "value", "error", "miss", "reliable"
    print_heading("problem", "training s", "rel_error", *verdict)
    names = options.names or ("duffing", "three_holes_cold", "ball", "damper", "amoc")
    for row in each_fresh(trained, [(n, options.seconds or 120) for n in names], options.jobs):
        print_row(*row)


def compare(options):
    print_heading("problem", *options.methods)
    names, seconds = options.names or PROBABILITIES, options.seconds or 150
    cases = [(name, method, seconds) for name in names for method in options.methods]
    cells = each_fresh(at_equal_cost, cases, options.jobs)
    for name in names:
        print_row(name, *(next(cells) for _ in options.methods))


def main():
    studies = {study.__name__: study for study in (solve, compare, networks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("names", nargs="*", help="or `unlike`, for all the made-up problems")
    parser.add_argument("--seconds", type=float)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    studies[options.study](options)


if __name__ == "__main__":
    main()
