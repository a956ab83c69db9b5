"""Default trained controls on the stopped problems, against their continuous-time references.

python experiments/stopping_targets.py [--scale 1] [--jobs 2] [--only PROBLEM ...]
"""

import argparse

from shared import in_parallel, print_heading, print_row, reference

import rarecontrol as rc

# problem, its settings, seconds of training, paths
CASES = [
    *(("ou_exit", {"eps": 0.05, "T": T}, 40 + 3 * T, 16_384) for T in (20, 10, 2.5, 1)),
    ("ou_exit", {"eps": 0.02, "T": 10}, 90, 16_384),
    *(("well_committor", {"eps": eps}, 25, 8192) for eps in (0.1, 0.05, 0.02)),
    *(("well_passage", {"eps": eps}, 25, 8192) for eps in (2, 1, 0.5)),
    *(("ou_exit_time", {"eps": eps}, 25, 2048) for eps in (1, 0.5, 0.25)),
]


def measure(name, settings, seconds, paths):
    problem = rc.named_problem(name, **settings)
    result = rc.estimate(problem, rc.train(problem, seconds=seconds), paths, seed=1)
    (expected,) = (v for key, v in reference(name, **settings).items() if key not in settings)
    gain = (rc.exact(problem).rel_error / result.rel_error) ** 2
    error = f"{result.value / expected - 1:+.1%} ± {result.log_stderr:.1%}"
    return result.value, error, result.rel_error, gain, result.mean_path_length, result.reliable


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the training times")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", nargs="*")
    options = parser.parse_args()
    cases = [
        (name, settings, seconds * options.scale, paths)
        for name, settings, seconds, paths in CASES
        if not options.only or name in options.only
    ]
    print_heading(
        "problem", "training s", "estimate", "from the reference", "rel_error",
        "variance cut", "path length", "reliable",
    )  # fmt: skip
    for case, row in zip(cases, in_parallel(measure, cases, options.jobs), strict=True):
        print_row(", ".join([case[0], *(f"{k}={v}" for k, v in case[1].items())]), case[2], *row)


if __name__ == "__main__":
    main()
