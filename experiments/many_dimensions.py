"""The named problems of many dimensions, each in a fresh process on one core.

python experiments/many_dimensions.py solve [NAME ...] [--seed 0] [--jobs 2]
python experiments/many_dimensions.py by_hand [NAME ...]
python experiments/many_dimensions.py scaling

`by_hand` takes the same problems as `large.py` writes them, with no `linear=`. A miss is in
standard errors, beyond the reference's own.
"""

import argparse
import math
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from large import LARGE
from shared import print_heading, print_row

import rarecontrol as rc

# The settings, the reference, its relative error and the tolerance.
ROWS = [
    ("heat", {"points": 1024}, 4.09035e-10, 0, 0.02),
    ("heat", {"points": 16_384}, 4.09134e-10, 0, 0.02),
    ("heat_energy", {"points": 1024}, 1.17606e-7, 0, 0.02),
    ("heat_anywhere", {"points": 1024}, 9.79e-8, 0.004, 0.02),
    ("kdv", {}, 1.63e-10, 0.025, 0.03),
    ("curved", {}, 6.62061e-6, 0, 0.02),
    ("worst_of_100", {}, 5.88058e-8, 0, 0.02),
    ("worst_of_100", {"correlation": 0.5}, 5.80366e-8, 0, 0.02),
    ("first_of_30", {}, 1.139373e-6, 0, 0.02),
    ("frame", {}, 1.08e-6, 0.02, 0.02),
    ("generators", {}, 2.96e-8, 0.02, 0.02),
    ("cluster", {"eps": 0.2}, 25.7, 0.008, 0.05),
    ("cluster", {"eps": 0.15}, 284, 0.02, 0.05),
    # Against the law for ε → 0, so these three are not expected to agree.
    *(
        ("allen_cahn_time", {"eps": eps}, 1.735262 * math.exp(1 / eps), math.nan, rtol)
        for eps, rtol in ((0.2, 0.02), (0.1, 0.02), (0.05, 0.05))
    ),
]


def bistable_field(points):
    """A nonlinear field under white noise, written by hand, and the height of a smooth bump."""
    bump = torch.exp(-(((torch.arange(points).double() + 0.5) / points - 0.5) ** 2) / 0.02)

    def drift(t, u):
        return 0.01 * points**2 * (u.roll(1, -1) - 2 * u + u.roll(-1, -1)) + u - u**3

    sde = rc.SDE(drift, points**0.5, [-1.0] * points, 0.02)
    return rc.TailProbability(sde, lambda u: u @ bump / bump.sum() + 0.2, 1.0)


SCALED = {
    "heat": lambda points: rc.named_problem("heat", points=points),
    "heat_energy": lambda points: rc.named_problem("heat_energy", points=points),
    "heat_anywhere": lambda points: rc.named_problem("heat_anywhere", points=points),
    "bistable": bistable_field,
}


def solved(kind, name, settings, rtol, seed):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    started = time.perf_counter()
    build = {"solve": lambda **own: rc.named_problem(name, **own), "scaling": SCALED.get(name)}
    problem = build.get(kind, LARGE.get(name))(**settings)
    result = rc.solve(
        problem, rtol, seed, seconds=240 if name != "kdv" and kind != "scaling" else 600
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    verdict = "reliable" if result.reliable else f"NOT RELIABLE: {result.reasons[-1][:80]}"
    return (
        result.value,
        result.log_stderr,
        result.method,
        time.perf_counter() - started,
        peak,
        verdict,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["solve", "by_hand", "scaling"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    rows = {
        "solve": ROWS,
        "by_hand": [(name, {}, math.nan, 0, 0.05) for name in LARGE if name != "many_well"],
        "scaling": [
            (name, {"points": n}, math.nan, 0, 0.02) for name in SCALED for n in (512, 5120)
        ],
    }[options.study]
    rows = [row for row in rows if row[0] in options.names or not options.names]
    headings = "problem", "settings", "reference", "value", "error", "miss", "method", "seconds"
    print_heading(*headings, "peak GB", "verdict")
    with ProcessPoolExecutor(options.jobs, get_context("spawn"), max_tasks_per_child=1) as pool:
        jobs = [pool.submit(solved, options.study, *row[:2], row[-1], options.seed) for row in rows]
        for (name, settings, reference, slack, _), job in zip(rows, jobs, strict=True):
            value, error, *rest = job.result()
            miss = math.log(max(value, 1e-300) / reference) / math.hypot(error, slack)
            print_row(
                name, settings, reference, f"{value:.4g}", f"{error:.1%}", f"{miss:+.1f}", *rest
            )


if __name__ == "__main__":
    main()
