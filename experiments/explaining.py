"""Slopes and curves against closed forms, on problems of many kinds.

python experiments/explaining.py slopes|curves [NAME ...] [--seeds 5] [--jobs 2]
"""

import argparse
import math
import time
import warnings

import numpy as np
import scipy
import torch
from scipy.stats import norm
from shared import in_parallel, print_heading, print_row

import rarecontrol as rc


def ou_law(k, sigma, x0, T):
    return x0 * math.exp(-k * T), sigma * math.sqrt(0.02 * (1 - math.exp(-2 * k * T)) / k)


def ou(k, sigma, x0):
    return rc.SDE(lambda t, x: -k * x, sigma, [x0], eps=0.04)


def sinking(k, sigma, x0):
    return rc.SDE(lambda t, x: 0 * x - k, sigma, [x0], eps=0.04)


def log_passage(k, spread, way, T):
    spread = spread * math.sqrt(T)
    mirrored = math.exp(-2 * k * T * way / spread**2) * norm.sf((way - k * T) / spread)
    return math.log(norm.sf((way + k * T) / spread) + mirrored)


# Each case returns a way to make its problem, and the exact log A.
def tail(k=1.0, sigma=1.0, x0=0.0, level=0.93, *, T=1.0):
    def problem():
        return rc.TailProbability(ou(k, sigma, x0), lambda x: x[..., 0] - level, T)

    return problem, norm.logsf(level, *ou_law(k, sigma, x0, T))


def exit_(k=0.3, sigma=1.0, x0=0.0, level=0.7, *, T=1.0):
    def problem():
        return rc.ExitProbability(sinking(k, sigma, x0), lambda x: x[..., 0] - level, T)

    return problem, log_passage(k, 0.2 * sigma, level - x0, T)


def two_routes(k=1.0, x0=0.0, level=0.65, *, T=1.0):
    def height(x):
        return x[..., 0].maximum(-x[..., 0] - 0.03) - level

    law = norm(*ou_law(k, 1.0, x0, T))
    exact = math.log(law.sf(level) + law.cdf(-level - 0.03))
    return lambda: rc.TailProbability(ou(k, 1.0, x0), height, T), exact


def oscillator(omega=200.0, friction=50.0, sigma=3.0, v0=0.1, level=0.006, *, T=0.02):
    """Noise on the velocity alone, in other units."""
    drift, noise = np.array([[0, 1], [-(omega**2), -friction]]), np.array([[0], [sigma]])
    blocks = scipy.linalg.expm(T * np.block([[-drift, noise @ noise.T], [0 * drift, drift.T]]))
    flow = blocks[2:, 2:].T

    def problem():
        sde = rc.SDE(lambda t, x: x @ torch.tensor(drift.T), noise, [0.0, v0])
        return rc.TailProbability(sde, lambda x: x[..., 0] - level, T)

    return problem, norm.logsf(level, flow[0, 1] * v0, (flow @ blocks[:2, 2:])[0, 0] ** 0.5)


def geometric(mu=0.05, sigma=0.2, x0=100.0, level=250.0, *, T=1.0):
    def problem():
        sde = rc.SDE(lambda t, x: mu * x, lambda t, x: sigma * x, [x0])
        return rc.ExitProbability(sde, lambda x: x[..., 0] - level, T)

    return problem, log_passage(sigma**2 / 2 - mu, sigma, math.log(level / x0), T)


def stationary(k=1.0, sigma=1.0, level=0.65, *, T=1.0):
    def problem():
        return rc.TailProbability(ou(k, sigma, 0.0).stationary(), lambda x: x[..., 0] - level, T)

    return problem, norm.logsf(level, 0, sigma * math.sqrt(0.02 / k))


def plane_exit(k=0.3, sigma=1.0, x0=0.0, level=1.0, *, T=1.0):
    """Across a slanted line."""

    def problem():
        sde = rc.SDE(lambda t, x: 0 * x - k, [sigma, 1.0], [x0, 0.0], eps=0.04)
        return rc.ExitProbability(sde, lambda x: x[..., 0] + 0.5 * x[..., 1] - level, T)

    return problem, log_passage(1.5 * k, 0.2 * math.hypot(sigma, 0.5), level - x0, T)


def committor(k=0.2, sigma=1.0, x0=0.2, floor=0.0, level=1.2):
    def problem():
        sets = (lambda x: floor - x[..., 0]), (lambda x: x[..., 0] - level)
        return rc.Committor(sinking(k, sigma, x0), *sets)

    rate = 50 * k / sigma**2
    return problem, math.log(math.expm1(rate * (x0 - floor)) / math.expm1(rate * (level - floor)))


CASES = [tail, exit_, two_routes, oscillator, geometric, stationary, plane_exit, committor]
BY_NAME = {case.__name__.rstrip("_"): case for case in CASES}


def values_of(case):
    return dict(zip(case.__code__.co_varnames, case.__defaults__, strict=False))


def slopes(name, seed):
    """Seconds, and each figure's miss in standard errors, its relative miss and its verdict."""
    warnings.simplefilter("ignore")
    case, started = BY_NAME[name], time.perf_counter()
    found = rc.sensitivity(lambda **near: case(**near)[0](), values_of(case), seed)
    rows = []
    for key, slope in found.items():
        step = 1e-6 * (abs(slope.value) or 1)
        high, low = (case(**{key: slope.value + side})[1] for side in (step, -step))
        exact = (high - low) / (2 * step)
        rows.append(((slope.slope - exact) / slope.stderr, slope.slope / exact - 1, slope.reliable))
    return time.perf_counter() - started, rows


def curves(name, seed):
    warnings.simplefilter("ignore")
    case, started, rows = BY_NAME[name], time.perf_counter(), []
    for against in ("level", "horizon") if case.__kwdefaults__ else ("level",):
        curve, level = rc.curve(case()[0](), against, seed=seed), values_of(case)["level"]
        changes = ({"level": level + at} if against == "level" else {"T": at} for at in curve.at)
        misses = curve.log_values - [case(**change)[1] for change in changes]
        rows += zip(misses / curve.log_stderr, np.expm1(misses), curve.reliable, strict=True)
    return time.perf_counter() - started, rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["slopes", "curves"])
    parser.add_argument("names", nargs="*", default=list(BY_NAME))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    cases = [(name, seed) for name in options.names for seed in range(options.seeds)]
    runs = in_parallel({"slopes": slopes, "curves": curves}[options.study], cases, options.jobs)
    print_heading("problem", "reliable", "95% intervals that hold", "worst miss", "in %", "seconds")
    for name in options.names:
        seconds, rows = zip(*(next(runs) for _ in range(options.seeds)), strict=True)
        sigmas, shares, reliable = abs(np.concatenate(rows).T)
        sigmas, shares = sigmas[reliable > 0], shares[reliable > 0]
        figures = f"{np.mean(sigmas < 1.96):.0%}", f"{sigmas.max():.1f}", f"{shares.max():.1%}"
        print_row(name, f"{len(sigmas)} of {len(reliable)}", *figures, float(np.median(seconds)))


if __name__ == "__main__":
    main()
