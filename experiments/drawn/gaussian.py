"""Random linear systems. Events and rewards read features y of the end, which are N(0, I)."""

import numpy as np
import torch
from scipy import linalg, special, stats

import rarecontrol as rc
from drawn.parts import dimension, log_uniform, rewritten, rotation

GRID = np.linspace(-14, 14, 1401)
LOG_DENSITY = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])


def system(random, active):
    """An SDE, its horizon and step, and the features. A quarter have no step."""
    d = dimension(random, active)
    m = d if random.random() < 0.7 else max(active, d // 2)
    eps, unit = float(log_uniform(random, 0.01, 1.0)), float(log_uniform(random, 0.01, 100))
    frame, spin = rotation(random, d), random.normal(size=(d, d)) / np.sqrt(d)
    rates = spin - spin.T - frame @ np.diag(random.uniform(0.0, 1.5, d)) @ frame.T
    sigma = unit * rotation(random, d)[:, :m] * random.uniform(0.5, 1.5, m)
    x0, horizon = unit * random.normal(size=d), round(random.uniform(0.5, 2.5), 1)
    if random.random() < 0.25:
        dt, whole = None, linalg.expm(rates * horizon)
        block = linalg.expm(horizon * np.block([[-rates, sigma @ sigma.T], [0 * rates, rates.T]]))
        mean, covariance = whole @ x0, whole @ block[:d, d:]
    else:
        steps = int(random.integers(20, 60))
        dt, mean, covariance = horizon / steps, x0, np.zeros((d, d))
        step = np.eye(d) + dt * rates
        for _ in range(steps):
            mean, covariance = step @ mean, step @ covariance @ step.T + dt * sigma @ sigma.T
    rows = rotation(random, d)[:active]
    rows = np.linalg.solve(np.linalg.cholesky(eps * rows @ covariance @ rows.T), rows)
    transposed, centre, columns = map(torch.tensor, (rates.T.copy(), mean, rows.T.copy()))
    sde = rc.SDE(lambda t, x: x @ transposed, sigma.tolist(), x0.tolist(), eps)
    return sde, horizon, dt, lambda x: (x - centre) @ columns


def event(random, active, level, log_value):
    sde, horizon, dt, features = system(random, active)
    written = rewritten(random, lambda x: level(features(x)))
    return rc.TailProbability(sde, written, horizon, dt), float(log_value)


def reward(random, active, log_payoff, log_value):
    sde, horizon, dt, features = system(random, active)
    problem = rc.FreeEnergy(sde, lambda x: sde.eps * log_payoff(features(x)), horizon, dt)
    return problem, float(log_value)


def distance(random):
    return random.uniform(3.0, 6.5)


def flat(random):
    far = random.uniform(3.0, 12.0)
    return event(random, 1, lambda y: y[..., 0] - far, stats.norm.logsf(far))


def curved(random):
    """Two in three bend away from the start, and the rest towards it."""
    far, others = distance(random), int(random.integers(1, 4))
    bend = (
        log_uniform(random, 0.05, 1.5)
        if random.random() < 2 / 3
        else -random.uniform(0, 0.45) / far
    )
    radius = (np.arange(40_000) + 0.5) * 5e-4
    terms = stats.chi.logpdf(radius, others) + stats.norm.logsf(far + bend * radius**2)

    def level(y):
        return y[..., 0] - bend * y[..., 1:].square().sum(-1) - far

    return event(random, 1 + others, level, special.logsumexp(terms) + np.log(5e-4))


def wavy(random):
    far, height, rate, phase = (
        distance(random),
        *random.uniform([0.1, 1, 0], [0.8, 4, 6.3]).tolist(),
    )
    terms = LOG_DENSITY + stats.norm.logsf(far + height * np.sin(rate * GRID + phase))

    def level(y):
        return y[..., 0] - height * torch.sin(rate * y[..., 1] + phase) - far

    return event(random, 2, level, special.logsumexp(terms))


def two_sided(random):
    near = distance(random)
    far = near + random.uniform(0, 3) / near
    value = np.logaddexp(*stats.norm.logsf([near, far]))
    return event(random, 1, lambda y: (y[..., 0] - near) * (y[..., 0] + far), value)


def bounded(random):
    active, radius = int(random.integers(1, 4)), random.uniform(0.4, 2.0)
    centre = torch.zeros(active, dtype=torch.float64)
    centre[0] = offset = distance(random) + radius
    value = np.log(stats.ncx2.cdf(radius**2, active, offset**2))
    return event(random, active, lambda y: radius**2 - (y - centre).square().sum(-1), value)


def corner(random):
    sides = random.uniform(1.5, 4.0, int(random.integers(2, 4)))
    edges = torch.tensor(sides)
    return event(random, len(sides), lambda y: (y - edges).amin(-1), stats.norm.logsf(sides).sum())


def union(random):
    """Of half-spaces at unequal distances, whose levels are on unequal scales."""
    active, near = int(random.integers(2, 5)), distance(random)
    sides = near + random.uniform(0, 3, active) / near
    edges, scales = torch.tensor(sides), torch.tensor(log_uniform(random, 0.1, 10, active))
    value = np.log(-np.expm1(stats.norm.logcdf(sides).sum()))
    return event(random, active, lambda y: (scales * (y - edges)).amax(-1), value)


def peaks(random):
    """The payoff is a sum of Gaussians, each of which adds about as much."""
    active, count = int(random.integers(1, 4)), int(random.integers(2, 5))
    centres = random.normal(size=(count, active))
    centres *= random.uniform(4, 8, (count, 1)) / np.linalg.norm(centres, axis=1, keepdims=True)
    variances, log_shares = log_uniform(random, 0.2, 3, count), random.uniform(-3, 0, count)
    heights = log_shares + 0.5 * (centres**2).sum(1) / (1 + variances)
    heights -= 0.5 * active * np.log(variances / (1 + variances))
    c, v, h = map(torch.tensor, (centres, variances, heights))

    def log_payoff(y):
        return (h - 0.5 * (y[..., None, :] - c).square().sum(-1) / v).logsumexp(-1)

    return reward(random, active, log_payoff, special.logsumexp(log_shares))


def bumps(random):
    """The reward is flat, but for a few bumps far out in a plane."""
    count = int(random.integers(2, 4))
    angles, radii = random.uniform(0, 2 * np.pi, count), random.uniform(4, 6, count)
    centres = torch.tensor(radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1))
    heights = torch.tensor(0.5 * radii**2 + random.uniform(2, 5, count))
    widths = torch.tensor(random.uniform(1.0, 2.0, count))

    def log_payoff(y):
        squares = (y[..., None, :] - centres).square().sum(-1)
        return (heights * torch.exp(-0.5 * squares / widths**2)).sum(-1)

    axis, log_density = torch.tensor(GRID[::2]), torch.tensor(LOG_DENSITY[::2] + np.log(2))
    terms = log_payoff(torch.cartesian_prod(axis, axis)).reshape(len(axis), -1)
    return reward(
        random, 2, log_payoff, (terms + log_density + log_density[:, None]).logsumexp((0, 1))
    )
