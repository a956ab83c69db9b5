"""Default neural controls against the reference values, over three seeds.

python experiments/neural_targets.py [--scale 1] [--jobs 2] [--only 0 2 ...]
"""

import argparse
import statistics

from shared import in_parallel, print_heading, print_row, reference

import rarecontrol as rc

# problem, the ε that one network is trained for, and the seconds of training
CASES = [
    ("double_well", [0.01], 15),
    ("double_well", [0.1], 15),
    ("double_well", [1, 0.5, 0.1, 0.05, 0.01, 0.005], 20),
    ("double_well_long", [0.05], 15),
    ("double_well_long", [0.01], 15),
    ("swirl", [0.01], 25),
    ("ou_quartic", [0.1], 13),
    ("steep_well", [1], 30),
    ("wells_10d", [1], 75),
    ("brownian_100d", [1], 20),
    ("two_instantons", [0.01], 5),
]
SEEDS = (0, 1, 2)


def measure(name, levels, seconds, seed, paths):
    problem = rc.named_problem(name, eps=levels[0])
    control = rc.train(problem, seconds=seconds, seed=seed, eps=levels)
    rows = []
    for eps in levels:
        here = problem.with_eps(eps)
        result = rc.estimate(here, control, paths, seed + 100)
        miss = (result.Z - reference(name, eps=eps)["Z"]) / (eps * result.log_stderr)
        exact = rc.exact(here, control).log_rho if problem.sde.dimension == 1 else float("nan")
        rows.append((result.rel_error, abs(miss), exact, result.reliable))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the training times")
    parser.add_argument("--paths", type=int, default=100_000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", nargs="*", type=int, help="positions in CASES")
    options = parser.parse_args()
    cases = [
        (name, levels, seconds * options.scale)
        for position, (name, levels, seconds) in enumerate(CASES)
        if not options.only or position in options.only
    ]
    jobs = [(*case, seed, options.paths) for case in cases for seed in SEEDS]
    results = in_parallel(measure, jobs, options.jobs)
    print_heading(
        "problem", "ε", "training s", "median rel_error", "worst rel_error", "worst exact log ρ",
        "worst miss in standard errors", "reliable",
    )  # fmt: skip
    for name, levels, seconds in cases:
        by_seed = [next(results) for _ in SEEDS]
        for eps, rows in zip(levels, zip(*by_seed, strict=True), strict=True):
            errors, misses, exact, reliable = zip(*rows, strict=True)
            label = name + (", one network" if len(levels) > 1 else "")
            figures = statistics.median(errors), max(errors), max(exact), max(misses)
            print_row(label, eps, seconds, *figures, f"{sum(reliable)} of {len(SEEDS)}")


if __name__ == "__main__":
    main()
