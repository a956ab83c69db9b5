"""Models as people already have them, against the values in closed_forms.py.

python experiments/models.py solve              # all of them, with default settings
python experiments/models.py split rare_start   # also: train, mixture
python experiments/models.py asian              # each control's cut of the variance
python experiments/models.py torchsde           # against torchsde's own sampling
"""

import argparse
import inspect
import math
import time
import traceback

import closed_forms
import torch
from first_passage import each_fresh
from shared import print_heading, print_row
from torchsde_models import KINDS, Model, event, sampled_by_torchsde

import rarecontrol as rc

CASES = [
    name
    for name, function in vars(closed_forms).items()
    if inspect.isfunction(function) and not inspect.signature(function).parameters
    if not name.startswith("_") and name != "asian_option"
]
ESTIMATORS = {
    "solve": lambda problem, options: rc.solve(problem, options.rtol, options.seed),
    "split": lambda problem, options: rc.split(problem, paths=20_000, seed=options.seed),
    "mixture": lambda problem, options: rc.estimate(problem, rc.mixture(problem), 20_000),
    "train": lambda problem, options: rc.estimate(problem, rc.train(problem, seconds=15), 20_000),
}


def measured(name, options):
    problem, value = getattr(closed_forms, name)()
    started = time.perf_counter()
    try:
        result = ESTIMATORS[options.study](problem, options)
    except Exception:
        return name, traceback.format_exc()
    miss = (result.value / value - 1) / result.log_stderr
    figures = f"{value:.5g}", f"{result.value:.5g}", f"{result.log_stderr:.2%}", f"{miss:+.1f}"
    row = (
        name,
        result.method or options.study,
        *figures,
        result.reliable,
        time.perf_counter() - started,
    )
    return (*row, *[f"\n{result}"] * (options.verbose or not result.reliable))


def asian():
    problem = closed_forms.asian_option()
    mean, square = closed_forms.asian_moments()
    controls = {
        "g1": rc.g1(problem),
        "g2, twisted": rc.g2(problem, twisted=True),
        "mixture": rc.mixture(problem),
        "neural, 30 s": rc.train(problem, seconds=30),
    }
    print_heading("control", "value", "miss", "reliable", "variance cut")
    for name, control in controls.items():
        result = rc.estimate(problem, control, 1_000_000)
        miss = (result.value / mean - 1) / result.log_stderr
        cut = (square / mean**2 - 1) / result.rel_error**2
        print_row(name, f"{result.value:.5g}", miss, result.reliable, f"{cut:,.0f}")


def against_torchsde(noise_type, sde_type):
    model, x0 = Model(noise_type, sde_type), torch.tensor([0.5, 1.0])
    theirs, error = sampled_by_torchsde(model, x0, paths=100_000, dt=0.004)
    ours = rc.solve(rc.TailProbability(rc.SDE.from_torchsde(model, x0), event, T=1), rtol=0.005)
    miss = (ours.value - theirs) / math.hypot(error, ours.value * ours.log_stderr)
    return noise_type, sde_type, f"{theirs:.4f}", f"{ours.value:.4f}", miss, ours.reliable


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[*ESTIMATORS, "asian", "torchsde"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--rtol", type=float, default=0.01)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    if options.study == "asian":
        return asian()
    if options.study == "torchsde":
        print_heading("noise", "calculus", "torchsde", "rarecontrol", "miss", "reliable")
        rows = each_fresh(against_torchsde, KINDS, options.jobs)
    else:
        verdict = "reference", "value", "error", "miss", "reliable"
        print_heading("model", "chosen", *verdict, "seconds")
        rows = each_fresh(measured, [(n, options) for n in options.names or CASES], options.jobs)
    for row in rows:
        print_row(*row)


if __name__ == "__main__":
    main()
