"""`rc.quantile` and `rc.invert`, against exact answers and beside one `rc.solve` at the answer.

python experiments/questions.py named
python experiments/questions.py quantiles [--seeds 4000 4100] [--jobs 2]
python experiments/questions.py inversions [--seeds 4000 4100] [--jobs 2]

Seeds below 4000 are for tuning. A miss is in standard errors. The cost is the call's time over that
of the solve, in a process that has already solved something.
"""

import argparse
import functools
import math
import statistics
import time
import warnings

import numpy as np
from inverse_cases import FAMILIES, LAWS
from shared import in_parallel, print_heading, print_row

import rarecontrol as rc
from rarecontrol.explaining.inverse.climb import raised

RTOL, SECONDS = 0.02, 240


def asset():
    sde = rc.SDE(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, [1.0])
    return rc.TailProbability(sde, lambda x: x[..., 0], 1.0)


def cubic():
    return rc.TailProbability(
        rc.SDE(lambda t, x: -x - x**3, 1.0, [0.0], 0.02), lambda x: x[..., 0], 2
    )


def return_time(level):
    return rc.MeanExitTime(rc.SDE(lambda t, x: -x, 1.0, [0.0], 2.0), lambda x: x[..., 0] - level)


@functools.cache
def warm_up():
    warnings.simplefilter("ignore")
    rc.solve(raised(asset(), 1.5), 0.05)


def timed(call, *arguments, **options):
    started = time.perf_counter()
    return call(*arguments, **options, rtol=RTOL, seconds=SECONDS), time.perf_counter() - started


def judged(found, seconds, at_the_answer, seed, *triples):
    """A row's figures. Each triple is a value, its error and the truth."""
    misses = [
        (value - true) / (stderr + 1e-9 * abs(true) + 1e-300) for value, stderr, true in triples
    ]
    cost = seconds / timed(rc.solve, at_the_answer, seed=seed)[1]
    verdict = "reliable" if found.reliable else f"NOT RELIABLE: {found.reasons[0][:80]}"
    return f"{found.value:.6g} ± {found.stderr:.2g}", misses, found.method, seconds, cost, verdict


def quantile(make, probability, level, shortfall, seed):
    warm_up()
    found, seconds = timed(rc.quantile, make(), probability, seed)
    triples = (
        (found.value, found.stderr, level),
        (found.shortfall, found.shortfall_stderr, shortfall),
    )
    known = triples[: 1 if shortfall is None else 2]
    return judged(found, seconds, raised(make(), level), seed, *known)


def inversion(build, target, start, root, seed):
    warm_up()
    found, seconds = timed(rc.invert, build, target, start, seed)
    return judged(found, seconds, build(root), seed, (found.value, found.stderr, root))


NAMED = {
    "value at risk, 1e-4": (quantile, asset, 1e-4, 2.167996, 2.276789),
    "value at risk, 1e-8": (quantile, asset, 1e-8, 3.165782, 3.275984),
    "design level": (quantile, cubic, 1e-12, 0.63529, None),
    "return level": (inversion, return_time, 1e8, 4.0, 6.212975),
}


def named(name):
    question, *arguments = NAMED[name]
    return name, *question(*arguments, 0)


def quantiles(seed):
    kind = LAWS[seed % len(LAWS)]
    probability = 10 ** -np.random.default_rng([seed, 1]).uniform(0.1, 12)
    truth = kind(np.random.default_rng(seed)).quantile(probability)
    row = quantile(lambda: kind(np.random.default_rng(seed)).problem, probability, *truth, seed)
    return f"{seed}, {kind.__name__} at {probability:.1e}", *row


def inversions(seed):
    """From a start that is off by a factor of up to 2.8."""
    random, kind = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    build, log_value, root = kind(random)
    row = inversion(
        build, math.exp(log_value(root)), root * 2 ** random.uniform(-1.5, 1.5), root, seed
    )
    return f"{seed}, {kind.__name__}", *row


def summarize(rows):
    reliable, costs = [row for row in rows if row[-1] == "reliable"], [row[-2] for row in rows]
    print()
    print_heading("of", "cases", "reliable", "intervals that hold", "worst miss")
    for name, misses in zip(
        ("value", "shortfall"), zip(*(row[2] for row in reliable), strict=True), strict=False
    ):
        held = np.mean(np.abs(misses) <= 1.96)
        print_row(name, len(rows), len(reliable), f"{held:.0%}", max(map(abs, misses)))
    median, most = statistics.median(costs), np.quantile(costs, 0.9)
    print(f"\nCost: {median:.2g} in the median, {most:.2g} at 90%, and {max(costs):.2g} at most.")


def main():
    studies = {study.__name__: study for study in (named, quantiles, inversions)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int, nargs=2, default=[4000, 4100])
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    cases, rows = NAMED if options.study == "named" else range(*options.seeds), []
    print_heading("case", "value", "miss", "method", "seconds", "cost", "verdict")
    for row in in_parallel(studies[options.study], [(case,) for case in cases], options.jobs):
        print_row(*row[:2], ", ".join(f"{miss:+.1f}" for miss in row[2]), *row[3:])
        rows.append(row)
    if options.study != "named":
        summarize(rows)


if __name__ == "__main__":
    main()
