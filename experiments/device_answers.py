"""Every named problem and every kind of call on a device, against the CPU's answer.

python experiments/device_answers.py [--device cuda] [--jobs 4] [--seconds 60] [--only NAME ...]
"""

import argparse
import math
import tempfile
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path

import torch
from shared import print_heading, print_row

import rarecontrol as rc

NAMED = sorted(p.stem for p in (Path(rc.__file__).parent / "problems/named").glob("[a-z]*.py"))
RTOL = 0.05


def well(eps=0.2, damping=1.0, x0=(0.0,), **options):
    return rc.SDE(lambda t, x: -damping * x - x**3, 1.0, x0, eps, **options)


def tail(height=1.0, **options):
    return rc.TailProbability(well(**options), lambda x: x[..., 0] - height, 1.0, 0.05)


def small(name, device):
    return rc.named_problem(name, T=1.0, dt=0.05).to(device)


def trained(problem, **options):
    return rc.estimate(problem, rc.train(problem, steps=10, **options), 20_000)


def reloaded(problem):
    with tempfile.TemporaryDirectory() as folder:
        rc.train(problem, steps=5).save(f"{folder}/control.pt")
        return rc.estimate(problem, rc.load(f"{folder}/control.pt", problem), 20_000)


def controlled(build, name, **options):
    def call(device, _):
        problem = small(name, device)
        return rc.estimate(problem, build(problem), 20_000, **options)

    return call


def residual(device, _):
    problem = small("swirl", device)
    found = rc.sva(problem, rc.g2(problem))
    return found.rms, 0.05 * found.rms, True


def curve(device, seconds):
    found = rc.curve(tail().to(device), at=[-0.2, 0.0, 0.2], rtol=RTOL, seconds=seconds)
    found.plot()
    return found.log_values[-1], found.log_stderr[-1], all(found.reliable)


def slope(device, seconds):
    def build(damping):
        return tail(damping=damping).to(device)

    found = rc.sensitivity(build, {"damping": 1.0}, rtol=RTOL, seconds=seconds)
    return found["damping"].slope, found["damping"].stderr, found["damping"].reliable


def conditioned(device, seconds):
    found = rc.paths(tail().to(device), seconds=seconds)
    found.plot()
    return found.mean()[10, 0], 0.02, found.reliable


def without_sampling(call):
    def run(device, _):
        value = call(device)
        return value, 1e-3 * abs(value), True

    return run


def _g2(call, name):
    return lambda device: call(p := small(name, device), rc.g2(p))


CALLS = {
    "g3": controlled(rc.g3, "swirl"),
    "mixture": controlled(rc.mixture, "two_instantons", time_step_error=True),
    "optimal": controlled(rc.optimal, "ou_quartic"),
    "compiled g2": controlled(rc.g2, "swirl", compile=True),
    "compiled training": lambda d, _: trained(small("swirl", d), compile=True),
    "cross-entropy": lambda d, _: trained(small("swirl", d), loss="cross_entropy"),
    "log-variance": lambda d, _: trained(small("swirl", d), loss="log_variance"),
    "training for an exit": lambda d, _: trained(small("ou_exit", d)),
    "training for a committor": lambda d, _: trained(rc.named_problem("well_committor").to(d)),
    "training for a field": lambda d, _: trained(rc.named_problem("heat", points=64).to(d)),
    "saving": lambda d, _: reloaded(small("swirl", d)),
    "split": lambda d, _: rc.split(rc.named_problem("well_committor").to(d), paths=5000),
    "random start": lambda d, s: rc.solve(
        tail(x0=torch.distributions.Gamma(2.0, 20.0)).to(d), RTOL, seconds=s
    ),
    "stationary start": lambda d, s: rc.solve(
        rc.TailProbability(well().stationary(), lambda x: x[..., 0] - 1, 1.0).to(d), RTOL, seconds=s
    ),
    "payoff": lambda d, s: rc.solve(
        rc.Expectation(well(), lambda x: (x[..., 0] - 0.8).relu(), 1.0).to(d), RTOL, seconds=s
    ),
    "sva": residual,
    "curve": curve,
    "sensitivity": slope,
    "paths": conditioned,
    "quantile": lambda d, s: rc.quantile(tail().to(d), 1e-6, rtol=RTOL, seconds=s),
    "invert": lambda d, s: rc.invert(lambda c: tail(c).to(d), 1e-6, 1.0, rtol=RTOL, seconds=s),
    "training for a growth rate": lambda d, _: trained(rc.named_problem("growth_ring").to(d)),
    "exact growth rate": without_sampling(
        lambda d: rc.exact(rc.named_problem("growth_wells").to(d)).Z
    ),
    "exact": without_sampling(lambda d: _g2(rc.exact, "ou_quartic")(d).log_rho),
    "adversary": without_sampling(lambda d: _g2(rc.adversary, "double_well")(d).log_rho),
    "asymptotics": without_sampling(lambda d: rc.asymptotics(small("swirl", d)).log_value),
    "minimum action": without_sampling(
        lambda d: rc.minimum_action(well().to(d), lambda x: x[..., 0] - 1).action
    ),
}


def answer(name, device, seconds):
    """The value, its standard error, whether it is reliable, and the seconds."""
    warnings.simplefilter("ignore")
    started = time.perf_counter()
    try:
        if name in CALLS:
            found = CALLS[name](device, seconds)
        else:
            found = rc.solve(rc.named_problem(name).to(device), RTOL, seconds=seconds)
    except Exception:
        print(f"{name} on {device}:", traceback.format_exc(), flush=True)
        found = math.nan, math.nan, "FAILED"
    for shortcut in getattr(found, "dropped", ()):
        print(f"{name} on {device}: {shortcut}", flush=True)
    if isinstance(found, rc.Result):
        verdict = "cut short" if found.cut_short and not found.reliable else found.reliable
        found = found.log_value, found.log_stderr, verdict
    elif not isinstance(found, tuple):
        found = found.value, found.stderr, found.reliable
    return float(found[0]), float(found[1]), found[2], time.perf_counter() - started


def compare(names, device, jobs, seconds):
    print_heading("call", "reliable on the CPU", f"on {device}", "apart", "CPU, s", f"{device}, s")
    start = get_context("spawn"), torch.set_num_threads, (1,)
    with ProcessPoolExecutor(jobs, *start) as here, ProcessPoolExecutor(jobs, *start) as there:
        ours = {name: here.submit(answer, name, "cpu", seconds) for name in names}
        theirs = {there.submit(answer, name, device, seconds): name for name in names}
        for done in as_completed(theirs):
            one, other = ours[theirs[done]].result(), done.result()
            apart = abs(one[0] - other[0]) / (math.hypot(one[1], other[1]) + 1e-9)
            print_row(theirs[done], one[2], other[2], apart, one[3], other[3])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--only", nargs="*", default=[*CALLS, *NAMED])
    options = parser.parse_args()
    compare(options.only, options.device, options.jobs, options.seconds)
