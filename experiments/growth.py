"""Growth rates against known values.

python experiments/growth.py named                   default settings, one core
python experiments/growth.py gain [--seeds 5]        variance × time against plain cloning
python experiments/growth.py drawn [--cases 100] [--first 3000] [--jobs 2]
"""

import argparse
import statistics
import time
import warnings

import torch
from growth_cases import NAMED, drawn, wells
from shared import in_parallel, print_heading, print_row

import rarecontrol as rc

SECONDS = 240


def solved(problem, rate, seed=0, seconds=SECONDS):
    warnings.simplefilter("ignore", rc.RareControlWarning)
    started = time.perf_counter()
    result = rc.solve(problem, seed=seed, seconds=seconds)
    stderr = problem.eps * result.log_stderr
    miss = float(result.Z - rate) / (stderr or 1)
    return result, stderr, miss, time.perf_counter() - started


def named(_):
    print_heading("problem", "reference", "λ", "error", "miss", "reliable", "control", "seconds")
    for name, build in NAMED.items():
        problem, rate = build()
        result, stderr, miss, seconds = solved(problem, rate)
        values = f"{rate:.6g}", f"{result.Z:.6g}", f"{stderr / abs(rate):.2%}", f"{miss:+.1f}"
        print_row(name, *values, result.reliable, result.method, seconds)


def gain(options):
    """Medians over seeds, on one chain. The range is the network's, which each seed trains."""
    rewards = {
        "0.02x": lambda x: 0.02 * x,
        "0.5x": lambda x: 0.5 * x,
        "−0.6x²": lambda x: -0.6 * x * x,
    }
    print_heading("ℓ", "g1", "g2", "mixture", "network", "training, s", "network's range")
    for name, running in rewards.items():
        problem, costs, seconds = wells(running), {}, []
        for seed in range(options.seeds):
            started = time.perf_counter()
            controls = {"network": rc.train(problem, seed=seed), "plain": None}
            seconds.append(time.perf_counter() - started)
            controls |= {make.__name__: make(problem) for make in (rc.g1, rc.g2, rc.mixture)}
            for label, control in controls.items():
                run = rc.estimate(problem, control, 400_000, seed)
                assert run.reliable, str(run)
                costs.setdefault(label, []).append(run.rel_error**2 * run.seconds / run.paths)
        plain = statistics.median(costs["plain"])
        gains = [plain / statistics.median(costs[c]) for c in ("g1", "g2", "mixture", "network")]
        span = f"{plain / max(costs['network']):.0f} to {plain / min(costs['network']):.0f}"
        print_row(name, *gains, statistics.median(seconds), span)


def one_drawn(seed, seconds):
    kind, problem, rate = drawn(seed)
    result, stderr, miss, taken = solved(problem, rate, seed, seconds)
    said = " ".join((*result.reasons, *result.notes))[:100]
    sizes = problem.sde.dimension, rate / problem.eps, stderr / abs(rate), miss
    return seed, kind, *sizes, result.reliable, result.method, taken, said


def many_drawn(options):
    print_heading("seed", "kind", "d", "λ/ε", "error", "miss", "reliable", "control", "seconds", "")
    seeds = options.only or range(options.first, options.first + options.cases)
    rows = []
    for row in in_parallel(one_drawn, [(seed, options.seconds) for seed in seeds], options.jobs):
        print_row(*row)
        rows.append(row)
    misses = [abs(row[5]) for row in rows if row[6]]
    held = statistics.mean(miss < 1.96 for miss in misses)
    print(
        f"{len(misses)} of {len(rows)} are reliable, {held:.0%} "
        f"of their intervals hold, and the worst miss is {max(misses):.1f}. The median case takes "
        f"{statistics.median(row[8] for row in rows):.1f} s."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    studies = {"named": named, "gain": gain, "drawn": many_drawn}
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--first", type=int, default=3000)
    parser.add_argument("--only", type=int, nargs="*")
    parser.add_argument("--seconds", type=float, default=SECONDS)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    studies[arguments.study](arguments)
