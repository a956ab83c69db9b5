"""The named problems of many dimensions, each in a fresh process on one core.

python experiments/many_dimensions.py solve [NAME ...] [--seed 0] [--jobs 2]
python experiments/many_dimensions.py by_hand [NAME ...]
python experiments/many_dimensions.py scaling
python experiments/many_dimensions.py peers [NAME ...]
python experiments/many_dimensions.py compiled

`by_hand` takes the same problems as `large.py` writes them, with no `linear=`. A miss is in
standard errors, beyond the reference's own. `peers` needs the benchmark extra, and times whole
processes. `compiled` sets Inductor beside plain torch on four ways of writing a field's drift.
"""

import argparse
import json
import math
import os
import resource
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch
from large import LARGE
from shared import print_heading, print_row

import rarecontrol as rc
from rarecontrol.controls.plain import Plain
from rarecontrol.sampling.sampler import Sampler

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
        for eps, rtol in ((0.2, 0.02), (0.1, 0.02), (0.05, 0.02))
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


OURS = """
import json, rarecontrol as rc
r = rc.solve(rc.named_problem({!r}, **{!r}), {}, seconds=240)
print(json.dumps([r.value, r.log_stderr if r.reliable else float("inf"), 0]))
"""
# A peer's process is ended so long after ours would have finished.
GRACE = 25


def cold_time(rtol, *arguments, timeout=None):
    """The value, its error, and the seconds to `rtol` at the run's own rate. Or why not."""
    core, started = {min(os.sched_getaffinity(0))}, time.perf_counter()
    try:
        printed = subprocess.check_output(
            [sys.executable, *map(str, arguments)],
            timeout=timeout,
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: os.sched_setaffinity(0, core),
        )
    except subprocess.TimeoutExpired:
        return f"over {timeout:.0f}"
    except subprocess.CalledProcessError:
        return "fails"
    value, error, sampling = json.loads(printed.splitlines()[-1])
    if not value:
        return "no hit"
    ahead = sampling * max((error / rtol) ** 2 - 1, 0) if sampling else 0
    return value, error, time.perf_counter() - started + ahead


def peers(names):
    """A peer is wrong if it misses our value by four standard errors and a tenth."""
    tools, script = ("JAX", "subsets", "FORM"), Path(__file__).with_name("many_peers.py")
    print_heading("problem", "settings", "value", "error", "our seconds", *tools)
    for name, settings, _, _, rtol in ROWS:
        is_variant = settings.get("points", 0) > 1024 or "correlation" in settings
        if is_variant or (names and name not in names):
            continue
        value, error, seconds = cold_time(rtol, "-c", OURS.format(name, settings, rtol))
        eps, cells = [settings["eps"]] if "eps" in settings else [], []
        for tool in tools[: 1 if eps else None]:  # OpenTURNS has nothing for mean times
            run = cold_time(rtol, script, tool, name, rtol, *eps, timeout=seconds + GRACE)
            if isinstance(run, str):
                cells.append(run)
            elif abs(math.log(run[0] / value)) > max(4 * math.hypot(error, run[1]), 0.1):
                cells.append(f"wrong: {run[0]:.3g} ± {run[1]:.0%}")
            else:
                cells.append(f"{run[2]:,.1f} ({run[0]:.3g} ± {run[1]:.0%})")
        print_row(name, settings, f"{value:.4g}", f"{error:.1%}", seconds, *cells)


def compiled(points=256, paths=2048):
    torch.set_num_threads(1)
    unit, stencil = torch.eye(points).double(), torch.tensor([[[1.0, -2.0, 1.0]]]).double()
    sparse = (unit.roll(1, 0) - 2 * unit + unit.roll(-1, 0)).to_sparse()
    waves = -4 * (torch.pi * torch.fft.rfftfreq(points).double()).sin() ** 2

    def convolved(u):
        ring = torch.cat([u[..., -1:], u, u[..., :1]], -1).reshape(-1, 1, points + 2)
        return torch.nn.functional.conv1d(ring, stencil).reshape(u.shape)

    differences = {
        "roll": lambda u: u.roll(1, -1) - 2 * u + u.roll(-1, -1),
        "FFT": lambda u: torch.fft.irfft(waves * torch.fft.rfft(u)),
        "convolution": convolved,
        "sparse": lambda u: (sparse @ u.reshape(-1, points).T).T.reshape(u.shape),
    }
    print_heading("drift", "way", "speed over plain torch", "obstacle")
    for name, coupled in differences.items():
        sde = rc.SDE(lambda t, u, coupled=coupled: coupled(u) + u - u**3, 1.0, [-1.0] * points, 0.1)
        problem, seconds = rc.TailProbability(sde, lambda u: u.mean(-1) + 0.95, 1.0, 0.02), []
        for compile in (False, True):
            sampler = Sampler(Plain(problem), compile=compile)
            sampler.draw(paths // 8, 0)
            started = time.perf_counter()
            sampler.draw(paths, 1)
            seconds.append(time.perf_counter() - started)
        way = sampler.kernel.way
        print_row(name, way.name, seconds[0] / seconds[1], way.obstacle or "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["solve", "by_hand", "scaling", "peers", "compiled"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    if options.study == "peers":
        return peers(options.names)
    if options.study == "compiled":
        return torch.no_grad()(compiled)()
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
