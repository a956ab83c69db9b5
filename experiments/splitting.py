"""Splitting with its default score on first passages, and beside subset simulation.

python experiments/splitting.py passage [NAME ...]
python experiments/splitting.py routes [--jobs 2]
python experiments/splitting.py chain
python experiments/splitting.py subset [--seeds 12]     (needs the benchmark extra)

A miss is in standard errors, with the reference's own allowance added to one.
"""

import argparse
import math
import statistics
import time
import warnings

import numpy as np
import torch
from shared import in_parallel, print_heading, print_row

import rarecontrol as rc

# The SDE's value and the allowance on it, none from this package. Then the starting particles.
PASSAGE = {
    "duffing": (2.00e-3, 0.005, 50_000),
    "three_holes": (1.95e-5, 0.005, 60_000),
    "ball": (1.0583e-8, 0.0, 400_000),
    "two_wells": (6e-6, 0.15, 200_000),
    "oscillator": (6.25e-7, 0.006, 120_000),
}
# Each chain's step, its value and the allowance. Duffing's comes from the study `chain`.
CHAINS = {"duffing": (0.005, 2.207e-3, 0.0054), "three_holes": (0.01, 1.762e-5, 0.004)}
SUBSET_DT, SUBSET_PATHS = 0.01, 10_000


def miss(result, value, allowance):
    return (result.log_value - math.log(value)) / math.hypot(result.log_stderr, allowance)


def passage(options):
    print_heading("problem", "particles", "value", "error", "miss", "reliable", "seconds")
    for name in options.names or PASSAGE:
        value, allowance, paths = PASSAGE[name]
        started = time.perf_counter()
        result = rc.split(rc.named_problem(name), paths=paths)
        figures = result.value, f"{result.log_stderr:.1%}", miss(result, value, allowance)
        print_row(name, paths, *figures, result.reliable, time.perf_counter() - started)


def on_two_routes(name, seeds):
    """One problem object serves all seeds, since its scores do not depend on them."""
    warnings.simplefilter("ignore")
    dt, value, allowance = CHAINS[name]
    problem, rows = rc.named_problem(name, dt=dt), []
    for seed in range(seeds):
        solved = rc.solve(problem, rtol=0.02, seed=seed)
        trained = rc.estimate(problem, rc.train(problem, seconds=40, seed=seed), 10_000, seed)
        for label, result in ((f"solve ({solved.method})", solved), ("trained", trained)):
            error = f"{result.log_stderr:.1%}"
            figures = result.value, error, miss(result, value, allowance), result.reliable
            rows.append((name, seed, label, *figures))
    return rows


def routes(options):
    print_heading("problem", "seed", "run", "value", "error", "miss", "reliable")
    cases = [(name, options.seeds or 5) for name in options.names or CHAINS]
    for rows in in_parallel(on_two_routes, cases, options.jobs):
        for row in rows:
            print_row(*row)


def duffing_in_numpy(seed, paths=20_000, rounds=60_000, dt=0.005, eps=0.05):
    """Paths that start, and their arrivals without and with crossings between the steps.

    Each path that ends makes way for a new one. The last ones are followed to their end.
    """
    random, start = np.random.default_rng(seed), [[-0.598035], [0.009573], [1.0], [np.inf]]
    state, started, arrived = np.repeat(start, paths, 1), paths, np.zeros(2)
    while state.size:
        x, p, untouched, before = state
        kick = math.sqrt(eps * dt) * random.standard_normal(len(x))
        x[:], p[:] = x + dt * p, p + dt * (x - x * x * x - p / 2) + kick
        height = 1 - np.sqrt((np.abs(x) - 1) ** 2 / 0.09 + p * p / 0.16)
        # An early touch of the target is left out: nearly all such paths arrive anyway.
        distance = np.maximum(-height, 1e-30) * (1 - height) * 0.16 / np.abs(p)
        near = np.flatnonzero((before * distance < 20 * eps * dt) & (x < 0))
        untouched[near] *= -np.expm1(-2 * before[near] * distance[near] / (eps * dt))
        before[:] = distance
        ended, rounds = np.flatnonzero(height >= 0), rounds - 1
        won = ended[x[ended] > 0]
        arrived += len(won), untouched[won].sum()
        if rounds > 0:
            state[:, ended], started = start, started + len(ended)
        else:
            state = np.delete(state, ended, 1)
    return np.array([started, *arrived])


def chain(options):
    cases = [(seed,) for seed in range(options.seeds or 4)]
    paths, *arrivals = sum(in_parallel(duffing_in_numpy, cases, options.jobs))
    print_heading("crossings between steps", "value", "error")
    for label, count in zip(("ignored", "counted"), arrivals, strict=True):
        print_row(label, f"{count / paths:.4g}", f"{count**-0.5:.2%}")


def subset_simulation(seed):
    """OpenTURNS on two_wells: the closest approach of Euler's chain, by its normal increments."""
    import openturns as ot

    steps = round(2.0 / SUBSET_DT)

    def closest(sample):
        kicks = math.sqrt(0.1 * SUBSET_DT) * np.asarray(sample).reshape(-1, steps, 2)
        x, y, least = np.full(len(kicks), -1.0), np.zeros(len(kicks)), np.inf
        for kick in np.ascontiguousarray(kicks.transpose(1, 2, 0)):
            x, y = x + SUBSET_DT * (x - x * x * x) + kick[0], y - 2 * SUBSET_DT * y + kick[1]
            least = np.minimum(least, (x - 1) ** 2 + y**2)
        return np.sqrt(least)[:, None]

    ot.RandomGenerator.SetSeed(seed)
    model = ot.PythonFunction(2 * steps, 1, func_sample=closest)
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(2 * steps)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0.11476))
    algorithm.setBlockSize(SUBSET_PATHS // 10)
    algorithm.setMaximumOuterSampling(10)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def own_splitting(seed):
    """A new problem each time, so that every run pays for learning its score."""
    problem = rc.named_problem("two_wells", dt=SUBSET_DT)
    return rc.split(problem, paths=PASSAGE["two_wells"][-1], seed=seed).value


def subset(options):
    torch.set_num_threads(1)
    print_heading("method", "mean", "spread over seeds", "seconds a run", "spread² × seconds")
    costs = []
    for name, run in (("subset simulation", subset_simulation), ("rc.split", own_splitting)):
        started, seeds = time.perf_counter(), options.seeds or 12
        values = [run(seed) for seed in range(seeds)]
        seconds = (time.perf_counter() - started) / seeds
        spread = statistics.stdev(values) / statistics.mean(values)
        costs.append(spread**2 * seconds)
        print_row(name, statistics.mean(values), f"{spread:.1%}", seconds, costs[-1])
    print(f"\nrc.split reaches its error {costs[0] / costs[1]:.1f} times sooner.")


def main():
    studies = {study.__name__: study for study in (passage, routes, chain, subset)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    studies[options.study](options)


if __name__ == "__main__":
    main()
