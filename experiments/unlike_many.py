"""Problems of many dimensions whose edges are no paraboloids, and mean times, with exact values.

python experiments/unlike_many.py [NAME ...] [--seeds 3] [--seconds 120] [--jobs 2]

In the tails each coordinate ends as a standard normal. The values come from quadrature.
"""

import argparse
import math
import time
import warnings

import numpy as np
import torch
from scipy import integrate, special, stats
from shared import in_parallel, print_heading, print_row

import rarecontrol as rc


def tail(d, level):
    rates = torch.linspace(0.5, 3.0, d, dtype=torch.float64)
    sde = rc.SDE(lambda t, x: -rates * x, (-2 * rates / (-2 * rates).expm1()).sqrt(), [0.0] * d)
    return rc.TailProbability(sde, level, 1.0)


def sum_tail(d, term, inverse_tail, height, cells=2**20):
    """P(Σ term(x) ≥ height), by convolving on a lattice. Terms are capped at the height."""
    edges = (np.arange(cells + 1) - 0.5).clip(min=1e-300) * height / cells
    mass = -np.diff(np.append(inverse_tail(edges), 0.0))
    law = np.array([1.0])
    for bit in f"{d:b}":
        law = capped(law, law)
        law = capped(law, mass) if bit == "1" else law
    return tail(d, lambda x: term(x).sum(-1) - height), law[-1] + law[-2] / 2


def capped(first, second, size=2**20 + 1):
    law = np.fft.irfft(np.fft.rfft(first, 2**22) * np.fft.rfft(second, 2**22))
    return np.append(law[: size - 1], law[size - 1 : len(first) + len(second)].sum())


def third_largest(d=200, height=3.9):
    value = stats.binom.sf(2, d, stats.norm.sf(height))
    return tail(d, lambda x: x.topk(3).values[..., -1] - height), value


def spread(d=100, height=8.5):
    def density(low):
        above, far = stats.norm.sf(low), stats.norm.sf(low + height)
        return (
            d * stats.norm.pdf(low) * above ** (d - 1) * -np.expm1((d - 1) * np.log1p(-far / above))
        )

    value = integrate.quad(density, -9, 1, epsabs=0)[0]
    return tail(d, lambda x: x.amax(-1) - x.amin(-1) - height), value


def product(d=500, height=14.0):
    value = integrate.quad(lambda z: special.k0(z) / math.pi, height, 80, epsabs=0)[0]
    return tail(d, lambda x: x[..., ::2].sum(-1) * x[..., 1::2].sum(-1) * 2 / d - height), value


def ratio(d=60, height=6.0):
    """Student's statistic, whose event is a cone."""
    value = stats.t.sf(height, d - 1)
    return tail(d, lambda x: d**0.5 * x.mean(-1) / x.std(-1) - height), value


def passage(log_density, start, end, lowest, eps):
    """The mean time of a diffusion on a line with this stationary density."""
    x = np.linspace(lowest, end, 200_001)
    density = np.exp(log_density(x) - log_density(start))
    inner = integrate.cumulative_trapezoid(density, x, initial=0)
    return 2 / eps * integrate.trapezoid((inner / density)[x >= start], x[x >= start])


def hidden_well(d=48, eps=0.05):
    """A double well along one hidden axis drives the others, which do not act back."""
    axes = torch.linalg.qr(torch.randn(d, d, generator=torch.Generator().manual_seed(0)).double())[
        0
    ]
    rates = torch.logspace(0, 2.5, d - 1, dtype=torch.float64)

    def drift(t, x):
        u = x @ axes
        slow = u[..., :1]
        return torch.cat([slow - slow**3, 0.3 * slow**2 - rates * u[..., 1:]], -1) @ axes.T

    sde = rc.SDE(drift, 1.0, -axes[:, 0], eps)
    value = passage(lambda x: (x**2 - x**4 / 2) / eps, -1, 0.7, -2, eps)
    return rc.MeanExitTime(sde, lambda x: x @ axes[:, 0] - 0.7), value


def sphere(d=40, radius=7.0):
    sde = rc.SDE(lambda t, x: -x, 1.0, [0.7] * d)
    value = passage(lambda r: (d - 1) * np.log(r) - r**2, 0.7 * d**0.5, radius, 1, 1.0)
    return rc.MeanExitTime(sde, lambda x: x.square().sum(-1) - radius**2), value


CASES = {
    "fourth_powers": lambda: sum_tail(
        200, lambda x: x**4, lambda s: 2 * stats.norm.sf(s**0.25), 1800
    ),
    "lognormals": lambda: sum_tail(
        100, lambda x: (0.7 * x).exp(), lambda s: stats.norm.sf(np.log(s) / 0.7), 195
    ),
    "heavy_lognormals": lambda: sum_tail(100, torch.exp, lambda s: stats.norm.sf(np.log(s)), 600),
    "absolute_values": lambda: sum_tail(300, torch.abs, lambda s: 2 * stats.norm.sf(s), 292),
    **{
        case.__name__: case for case in (third_largest, spread, product, ratio, hidden_well, sphere)
    },
}


def solved(name, seed, seconds):
    warnings.simplefilter("ignore")
    (problem, value), started = CASES[name](), time.perf_counter()
    result = rc.solve(problem, 0.03 if problem.time_rate else 0.02, seed, seconds=seconds)
    miss = (result.log_value - math.log(value)) / result.log_stderr
    verdict = "reliable" if result.reliable else f"NOT RELIABLE: {result.reasons[-1][:80]}"
    figures = f"{result.log_stderr:.1%}", f"{miss:+.1f}", result.method
    return name, seed, value, *figures, time.perf_counter() - started, verdict


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    print_heading("problem", "seed", "exact", "error", "miss", "method", "seconds", "verdict")
    cases = [
        (name, seed, options.seconds) for name in options.names for seed in range(options.seeds)
    ]
    for row in in_parallel(solved, cases, options.jobs):
        print_row(*row)
