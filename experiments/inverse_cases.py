"""Tails and exits whose level has a known law, for `questions.py`.

Each gives a problem and P(level ≥ c). A level with atoms also gives them.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import integrate, linalg, optimize, special, stats

import rarecontrol as rc


class Law(NamedTuple):
    problem: object
    survival: object
    low: float
    high: float
    atoms: object = None

    def quantile(self, probability):
        """And the shortfall."""
        if self.atoms is not None:
            shares = self.survival(self.atoms)
            j = np.flatnonzero(shares >= probability)[-1]
            return self.atoms[j], self.atoms[j] + np.diff(self.atoms[j:]) @ shares[
                j + 1 :
            ] / shares[j]

        def level(share):
            def gap(c):
                return math.log(max(self.survival(c), 1e-300) / share)

            if gap(self.high) > 0:
                return self.high
            return optimize.brentq(gap, self.low, self.high, xtol=1e-11 * (self.high - self.low))

        # The shortfall is the mean of the quantiles beyond.
        nodes, weights = special.roots_laguerre(8)
        return level(probability), weights @ [level(probability * math.exp(-n)) for n in nodes]


def normals(random, d, level):
    """Each coordinate ends as a standard normal."""
    rates = torch.tensor(random.uniform(0.3, 3.0, d))
    noise = (-2 * rates / (-2 * rates).expm1()).sqrt()
    return rc.TailProbability(rc.SDE(lambda t, x: -rates * x, noise, [0.0] * d), level, 1.0)


def linear(random):
    """A stable system that is not symmetric, with one noise, in odd units."""
    d, unit = random.integers(2, 7), 10 ** random.uniform(-6, 6)
    a = random.normal(size=(d, d)) / d**0.5
    a -= (np.linalg.eigvals(a).real.max() + 0.5) * np.eye(d)
    sigma, read = unit * random.normal(size=(d, 1)), random.normal(size=d)
    flow, rest = linalg.expm(2 * a), linalg.solve_continuous_lyapunov(a, -sigma @ sigma.T)
    spread = math.sqrt(read @ (rest - flow @ rest @ flow.T) @ read)
    a, read = torch.tensor(a), torch.tensor(read)
    problem = rc.TailProbability(
        rc.SDE(lambda t, x: x @ a.T, sigma, [0.0] * d), lambda x: x @ read, 2
    )
    return Law(problem, lambda c: stats.norm.sf(c / spread), -9 * spread, 30 * spread)


def lognormal(random):
    growth, noise, start = random.uniform(0, 0.1), random.uniform(0.1, 0.6), random.uniform(1, 100)
    sde = rc.SDE(lambda t, x: growth * x, lambda t, x: noise * x, [start])
    law = stats.lognorm(noise, scale=start * math.exp(growth - noise**2 / 2))
    return Law(rc.TailProbability(sde, lambda x: x[..., 0], 1.0), law.sf, 0.0, law.isf(1e-40))


def two_sided(random):
    ratio = random.uniform(1, 1.1)
    problem = normals(random, 2, lambda x: torch.maximum(x[..., 0], -x[..., 0] / ratio))
    return Law(problem, lambda c: stats.norm.sf(c) + stats.norm.sf(ratio * c), 0.0, 30.0)


def bounded(random):
    problem = normals(random, 1, lambda x: torch.tanh(x[..., 0] / 4))
    return Law(problem, lambda c: stats.norm.sf(4 * math.atanh(c)), -0.99, 1 - 1e-9)


def stairs(random):
    width = random.uniform(0.2, 0.8)
    problem = normals(random, 1, lambda x: torch.floor(x[..., 0] / width))
    return Law(problem, lambda c: stats.norm.sf(c * width), 0, 0, np.arange(-40.0, 100))


def largest(random):
    d = int(random.integers(40, 200))
    problem = normals(random, d, lambda x: x.amax(-1))
    return Law(problem, lambda c: -math.expm1(d * stats.norm.logcdf(c)), -5.0, 30.0)


def energy(random):
    d = int(random.integers(40, 300))
    return Law(normals(random, d, lambda x: x.square().sum(-1)), stats.chi2(d).sf, 0.0, 2000.0)


def drifting_exit(random):
    drift, noise, horizon = random.uniform(-1, 1), random.uniform(0.3, 2), random.uniform(0.5, 3)
    sde, spread = rc.SDE(lambda t, x: 0 * x + drift, noise, [0.0]), noise * horizon**0.5

    def survival(c):
        mirrored = 2 * drift * (c + 1) / noise**2 + stats.norm.logsf(
            c + 1, -drift * horizon, spread
        )
        return stats.norm.sf(c + 1, drift * horizon, spread) + math.exp(mirrored)

    problem = rc.ExitProbability(sde, lambda x: x[..., 0] - 1, horizon)
    return Law(problem, survival, -1.0, 30 * spread)


def passage(drift, eps, low, start, edge, horizon, cells=400):
    """P(x reaches the edge in time), by the backward equation on two grids. Every term of the
    Poisson sum is positive, so a tiny value keeps its digits."""

    def on(count):
        h = (edge - start) / math.ceil(count * (edge - start) / (edge - low))
        x = edge - h * np.arange(round((edge - low) / h), 0, -1)
        up = eps / 2 / h**2 * np.exp(h * drift(x + h / 2) / eps)
        down = eps / 2 / h**2 * np.exp(-h * drift(x - h / 2) / eps) * (x > x[0])
        rate, ticks = (up + down).max(), math.ceil(math.log2((up + down).max() * horizon)) + 8
        step = np.diag(np.append(1 - (up + down) / rate, 1))
        step += np.diag(up / rate, 1) + np.diag(np.append(down[1:] / rate, 0), -1)
        mean, unit = rate * horizon / 2**ticks, np.eye(len(step))
        flow = math.exp(-mean) * (
            unit + mean * step @ (unit + mean / 2 * step @ (unit + mean / 3 * step))
        )
        for _ in range(ticks):
            flow = flow @ flow
            flow[flow < 1e-150] = 0
        return math.log(flow[np.abs(x - start).argmin(), -1] + 1e-300), h

    (coarse, wide), (fine, narrow) = on(cells // 2), on(cells)
    return math.exp(fine + (fine - coarse) / ((wide / narrow) ** 2 - 1))


def tabled(survival, levels):
    """A smooth law from its values at a few levels."""
    curve = np.polynomial.Chebyshev.fit(
        levels, np.log([survival(c) for c in levels]), len(levels) - 1
    )
    return lambda c: math.exp(curve(c))


def nodes(low, high, count=18):
    return low + (high - low) * (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2


def curved_exit(random):
    """Out of a stiffening well, under a level that is no distance."""
    stiff, eps, horizon = random.uniform(0, 1), random.uniform(0.05, 0.3), random.uniform(1, 3)
    top = optimize.brentq(lambda x: (x**2 + stiff * x**4 / 2) / eps - 50, 0, 10)

    def drift(x):
        return -x - stiff * x**3

    law = tabled(lambda c: passage(drift, eps, -top / 2, 0.0, c, horizon), nodes(0.03 * top, top))
    sde = rc.SDE(lambda t, x: drift(x), 1.0, [0.0], eps)
    problem = rc.ExitProbability(sde, lambda x: x[..., 0].exp() - 2, horizon)
    return Law(problem, lambda c: law(math.log(c + 2)), math.exp(0.03 * top) - 2, math.exp(top) - 2)


def first_of_many(random):
    d = int(random.integers(5, 20))
    problem = rc.ExitProbability(
        rc.SDE(lambda t, x: 0 * x, 1.0, [0.0] * d), lambda x: x.amax(-1) - 1, 1
    )
    return Law(
        problem, lambda c: -math.expm1(d * math.log1p(-2 * stats.norm.sf(c + 1))), -0.99, 30.0
    )


def mean_time(drift_integral, eps, low, start, edge):
    """On a line, where `drift_integral` has the drift as its slope."""
    x = np.linspace(low, edge, 40_001)
    density = np.exp(2 * (drift_integral(x) - drift_integral(start)) / eps)
    inner = integrate.cumulative_trapezoid(density, x, initial=0)
    outer = integrate.cumulative_trapezoid(inner / density, x, initial=0)
    return 2 / eps * (outer[-1] - np.interp(start, x, outer))


LAWS = (
    linear,
    lognormal,
    two_sided,
    bounded,
    stairs,
    largest,
    energy,
    drifting_exit,
    curved_exit,
    first_of_many,
)


class Family(NamedTuple):
    """Problems that differ in one number, the log of their value, and a number to find again."""

    build: object
    log_value: object
    root: float


def spread_of(rate, eps, horizon):
    return math.sqrt(eps * -math.expm1(-2 * rate * horizon) / (2 * rate))


def relaxing(rate, eps, start=0.0):
    return rc.SDE(lambda t, x: -rate * x, 1.0, [start], eps)


def noise_for_a_tail(random):
    rate, eps = random.uniform(0.5, 2), 10 ** random.uniform(-8, 1)
    level = random.uniform(1, 7) * spread_of(rate, eps, 1)
    return Family(
        lambda eps: rc.TailProbability(relaxing(rate, eps), lambda x: x[..., 0] - level, 1.0),
        lambda eps: stats.norm.logsf(level / spread_of(rate, eps, 1)),
        eps,
    )


def damping(random):
    """Of an oscillator that one noise drives."""
    stiffness, friction = random.uniform(1, 9), random.uniform(0.5, 2)

    def spread(friction):
        a = np.array([[0, 1], [-stiffness, -friction]])
        flow, rest = linalg.expm(3 * a), linalg.solve_continuous_lyapunov(a, -np.diag([0, 1.0]))
        return math.sqrt((rest - flow @ rest @ flow.T)[0, 0])

    def build(friction):
        def drift(t, x):
            return torch.stack([x[..., 1], -stiffness * x[..., 0] - friction * x[..., 1]], -1)

        sde = rc.SDE(drift, [[0.0], [1.0]], [0.0, 0.0])
        return rc.TailProbability(sde, lambda x: x[..., 0].abs() - level, 3.0)

    level = random.uniform(3, 6) * spread(friction)
    return Family(build, lambda f: math.log(2) + stats.norm.logsf(level / spread(f)), friction)


def horizon_of_an_exit(random):
    horizon = random.uniform(0.2, 5)
    level, sde = random.uniform(1, 6) * horizon**0.5, rc.SDE(lambda t, x: 0 * x, 1.0, [0.0])
    return Family(
        lambda T: rc.ExitProbability(sde, lambda x: x[..., 0] - level, T),
        lambda T: math.log(2) + stats.norm.logsf(level / T**0.5),
        horizon,
    )


def level_of_many(random):
    d = int(random.integers(40, 200))
    sde = normals(random, d, lambda x: x[..., 0]).sde
    return Family(
        lambda c: rc.TailProbability(sde, lambda x: x.amax(-1) - c, 1.0),
        lambda c: math.log(-math.expm1(d * stats.norm.logcdf(c))),
        random.uniform(3.5, 7),
    )


def strike(random):
    noise = random.uniform(0.15, 0.4)
    sde = rc.SDE(lambda t, x: 0 * x, lambda t, x: noise * x, [100.0])

    def log_price(strike):
        z = math.log(100 / strike) / noise + noise / 2
        return math.log(100 * stats.norm.cdf(z) - strike * stats.norm.cdf(z - noise))

    return Family(
        lambda strike: rc.Expectation(sde, lambda x: (x[..., 0] - strike).relu(), 1.0),
        log_price,
        100 * math.exp(noise * random.uniform(0, 4)),
    )


def reward(random):
    rate, eps, start = random.uniform(0.5, 2), random.uniform(0.02, 0.2), random.uniform(0.5, 1)
    mean, variance = start * math.exp(-rate), spread_of(rate, eps, 1) ** 2
    sde = relaxing(rate, eps, start)
    return Family(
        lambda a: rc.FreeEnergy(sde, lambda x: -a * x[..., 0] ** 2, 1.0),
        lambda a: -a * mean**2 / (eps + 2 * a * variance) - math.log1p(2 * a * variance / eps) / 2,
        random.uniform(0.5, 3),
    )


def push_for_a_committor(random):
    eps, start = random.uniform(0.1, 0.5), random.uniform(0.2, 0.5)

    def build(push):
        sde = rc.SDE(lambda t, x: 0 * x - push, 1.0, [start], eps)
        return rc.Committor(sde, lambda x: -x[..., 0], lambda x: x[..., 0] - 1)

    def log_value(push):
        return math.log(math.expm1(2 * push * start / eps) / math.expm1(2 * push / eps))

    return Family(build, log_value, eps * random.uniform(2, 12))


def noise_for_a_lifetime(random):
    tilt = random.uniform(-0.1, 0.1)

    def build(eps):
        sde = rc.SDE(lambda t, x: x - x**3 + tilt, 1.0, [-1.0], eps)
        return rc.MeanExitTime(sde, lambda x: x[..., 0] - 0.7)

    def log_value(eps):
        return math.log(mean_time(lambda x: x**2 / 2 - x**4 / 4 + tilt * x, eps, -3, -1, 0.7))

    return Family(build, log_value, random.uniform(0.04, 0.3))


FAMILIES = (
    noise_for_a_tail,
    damping,
    horizon_of_an_exit,
    level_of_many,
    strike,
    reward,
    push_for_a_committor,
    noise_for_a_lifetime,
)
