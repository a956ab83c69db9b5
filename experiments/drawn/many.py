"""Drawn problems in 50 to 2000 dimensions, whose exact values come from NumPy and SciPy alone.

Each kind takes a generator and a dimension, and gives the problem and its log A.
"""

import itertools
import math

import numpy as np
import torch
from scipy import integrate, optimize, special, stats

import rarecontrol as rc


def linear_field(random, d):
    """A line or a sheet, with any ends, by `linear=` or by hand. The level is linear."""
    ends, sheet = random.choice(["periodic", "mirror", "zero"]), random.random() < 0.35
    shape = (math.isqrt(d), d // math.isqrt(d)) if sheet else (d,)
    d, T, decay, eps = math.prod(shape), random.uniform(0.3, 3), random.uniform(0, 2), 0.1
    coupling = random.uniform(0.003, 0.05) * shape[-1] ** 2
    rates, vectors = zip(*(np.linalg.eigh(_stencil(n, ends)) for n in shape), strict=True)
    rates = coupling * (np.add.outer(*rates) if sheet else rates[0]) - decay
    place = np.exp(-0.5 * ((np.arange(d) - random.integers(d)) / random.choice([0.2, 4, d])) ** 2)
    modes = vectors[0].T @ place.reshape(shape)
    modes = modes @ vectors[1] if sheet else modes
    spread = math.sqrt(eps * d * (modes**2 * np.expm1(2 * rates * T) / (2 * rates)).sum())
    beta, weights = random.uniform(3.5, 8), torch.tensor(place)

    def drift(t, u):
        grid = u.unflatten(-1, shape)
        bend = sum(second_difference(grid, -1 - axis, ends) for axis in range(len(shape)))
        return coupling * bend.flatten(-len(shape)) - decay * u

    sde = rc.SDE(drift, math.sqrt(d), np.zeros(d), eps)
    if ends == "periodic" and random.random() < 0.5:
        waves = [np.fft.fftfreq(n) for n in shape[:-1]] + [np.fft.rfftfreq(shape[-1])]
        bends = sum(np.meshgrid(*(-4 * np.sin(np.pi * k) ** 2 for k in waves), indexing="ij"))
        linear = rc.Fourier(coupling * bends, shape)
        sde = rc.SDE(lambda t, u: -decay * u, math.sqrt(d), np.zeros(d), eps, linear=linear)
    problem = rc.TailProbability(sde, lambda u: u @ weights - beta * spread, T)
    return problem, special.log_ndtr(-beta)


def maximum(random, d):
    """Members with unequal levels and units, which may share a factor, on one side or on both."""
    rate, T, shared = random.uniform(0.1, 2), random.uniform(0.5, 2), random.choice([0, 0.3, 0.6])
    betas = random.uniform(4.5, 7) + random.choice([0, 0.3, 2]) * random.random(d)
    units, sides = 10 ** (random.choice([0, 2]) * random.uniform(-1, 1, d)), random.choice([1, 2])
    sigma, size = torch.tensor(units), math.sqrt(-math.expm1(-2 * rate * T) / (2 * rate))
    edges = torch.tensor(betas * units * size)

    def apply(t, x, v):
        return sigma * (math.sqrt(1 - shared) * v[..., 1:] + math.sqrt(shared) * v[..., :1])

    def level(x):
        return ((x.abs() if sides == 2 else x) - edges).amax(-1)

    def given_factor(z):
        mean, own = math.sqrt(shared) * z, math.sqrt(1 - shared)
        each = special.ndtr((mean - betas) / own) + (sides - 1) * special.ndtr(
            (-mean - betas) / own
        )
        return -math.expm1(np.log1p(-each.clip(max=1 - 1e-16)).sum()) * stats.norm.pdf(z)

    noise = rc.Operator(apply, d + 1) if shared else sigma
    sde = rc.SDE(lambda t, x: -rate * x, noise, np.zeros(d))
    total = sum(map(given_factor, np.arange(-12, 12, 0.02))) * 0.02
    return rc.TailProbability(sde, level, T), math.log(total)


def quadratic_level(random, d):
    """A sum of squares in a hidden frame, with a flat or falling spectrum, and perhaps a slope."""
    rate, T, rotate = random.uniform(0.1, 2), random.uniform(0.5, 2), rotation(random, d)
    weights = np.arange(1, d + 1.0) ** -random.choice([0, 0.5, 1, 2])
    weights *= np.where(random.random(d) < random.choice([0, 0.4]), -1, 1)
    weights[0], slopes = 1.0, random.choice([0, 3]) * np.abs(weights) * random.normal(size=d)
    wanted, size = -random.uniform(9, 22), math.sqrt(-math.expm1(-2 * rate * T) / (2 * rate))

    def log_mgf(s):
        rest = 1 - 2 * s * weights
        return (0.5 * (s * slopes) ** 2 / rest - 0.5 * np.log(rest)).sum()

    def mean_at(s):
        return log_mgf(s + 1e-20j).imag / 1e-20

    s = optimize.brentq(lambda s: log_mgf(s) - s * mean_at(s) - wanted, 1e-9, 0.5 - 1e-9)
    edge = mean_at(s)

    # The inverse Laplace transform, on a line through the saddle that leans into the decay.
    def integrand(u):
        z = s + u * (0.3 + 1j)
        return (np.exp(log_mgf(z) - z * edge - wanted) / z * (0.3 + 1j)).imag / np.pi

    cuts = [0, *np.logspace(-4, 0.5, 12)]
    total = sum(integrate.quad(integrand, a, b)[0] for a, b in itertools.pairwise(cuts))
    a, b = torch.tensor(weights), torch.tensor(slopes)

    def level(x):
        y = rotate(x) / size
        return (y * (a * y + b)).sum(-1) - edge

    sde = rc.SDE(lambda t, x: -rate * x, 1.0, np.zeros(d))
    return rc.TailProbability(sde, level, T), wanted + math.log(total)


def rotated_product(random, d):
    """Linear coordinates, and a few of Beneš's with b = c tanh(c y), in a hidden frame.

    Each of those is a mixture of two Brownian motions with drifts ±c. The quantity is the tail of a
    linear form, or the mean of its exponential or of its cosh.
    """
    bent, T, rotate = random.integers(1, 5), random.uniform(0.5, 1.5), rotation(random, d)
    pulls, rates = random.uniform(0.7, 1.5, bent), random.uniform(0.1, 2, d - bent)
    form = np.concatenate([random.normal(size=bent), random.normal(size=d - bent) / math.sqrt(d)])
    variances = np.concatenate([np.full(bent, T), -np.expm1(-2 * rates * T) / (2 * rates)])
    spread, c, r = math.sqrt(form**2 @ variances), torch.tensor(pulls), torch.tensor(rates)
    signs = np.array(list(itertools.product([-1, 1], repeat=bent)))
    means, w = signs @ (form[:bent] * pulls * T) / spread, torch.tensor(form / spread)

    def drift(t, x):
        y = rotate(x)
        return rotate(torch.cat([c * (c * y[..., :bent]).tanh(), -r * y[..., bent:]], -1))

    sde, beta, quantity = rc.SDE(drift, 1.0, np.zeros(d)), random.uniform(4, 6), random.random()
    if quantity < 0.5:
        edge, paths = beta + means.max(), len(means)
        problem = rc.TailProbability(sde, lambda x: rotate(x) @ w - edge, T)
        return problem, special.logsumexp(special.log_ndtr(means - edge)) - math.log(paths)

    def reward(x):
        y = beta * (rotate(x) @ w)
        return y if quantity < 0.75 else torch.logaddexp(y, -y) - math.log(2)

    log_value = beta**2 / 2 + special.logsumexp(beta * means) - math.log(len(means))
    return rc.FreeEnergy(sde, reward, T), log_value


def defaults(random, d):
    """So many of d firms, which share a factor, end below a level. A count has no slope."""
    shared, share = random.uniform(0.1, 0.4), random.uniform(0.005, 0.03)
    edge, z = special.ndtri(share), np.arange(-12, 12, 0.01)
    given = special.ndtr((edge + math.sqrt(shared) * z) / math.sqrt(1 - shared))
    most = min(int(d * np.interp(random.uniform(3.5, 5), z, given)) + 3, d - 1)
    loadings = torch.tensor([math.sqrt(shared)] * d, dtype=torch.float64)

    def apply(t, x, v):
        return math.sqrt(1 - shared) * v[..., 1:] + loadings * v[..., :1]

    sde = rc.SDE(lambda t, x: 0 * x, rc.Operator(apply, d + 1), np.zeros(d))
    problem = rc.TailProbability(sde, lambda x: (x < edge).sum(-1) - most - 0.5, 1.0)
    return problem, math.log(0.01 * stats.binom.sf(most, d, given) @ stats.norm.pdf(z))


def basket(random, d):
    """The geometric mean of d prices falls far. The noise reads the state."""
    volatilities, T, beta = (
        random.uniform(0.1, 0.6, d),
        random.uniform(0.5, 2),
        random.uniform(4, 6),
    )
    start, s = 10 ** random.uniform(0, 3, d), torch.tensor(volatilities)
    mean = np.mean(np.log(start) + (0.03 - volatilities**2 / 2) * T)
    edge = mean - beta * math.sqrt(T * (volatilities**2).sum()) / d
    sde = rc.SDE(lambda t, x: 0.03 * x, lambda t, x: s * x, start)
    return rc.TailProbability(sde, lambda x: edge - x.log().mean(-1), T), special.log_ndtr(-beta)


def first_of_many(random, d):
    """Any of some independent Brownian motions with drifts reaches its own level."""
    d = min(d, 200)
    pulls, edges = random.uniform(-1, 0.5, d), random.uniform(5, 6) + random.random(d)
    each = special.ndtr(pulls - edges) + np.exp(2 * pulls * edges) * special.ndtr(-pulls - edges)
    b, c = torch.tensor(pulls), torch.tensor(edges)
    sde = rc.SDE(lambda t, x: b + 0 * x, 1.0, np.zeros(d))
    problem = rc.ExitProbability(sde, lambda x: (x - c).amax(-1), 1.0)
    return problem, math.log(-math.expm1(np.log1p(-each).sum()))


KINDS = [linear_field, maximum, quadratic_level, rotated_product]
FURTHER = [defaults, basket, first_of_many]


def draw(seed, kinds=KINDS):
    random, kind = np.random.default_rng(seed), kinds[seed % len(kinds)]
    return kind.__name__, *kind(random, round(50 * 40 ** random.random()))


def _stencil(n, ends):
    return second_difference(torch.eye(n, dtype=torch.float64), -1, ends).numpy()


def second_difference(u, axis, ends):
    first, last = u.narrow(axis, 0, 1), u.narrow(axis, -1, 1)
    beyond = {"periodic": (last, first), "mirror": (first, last), "zero": (0 * first, 0 * last)}
    return torch.cat([beyond[ends][0], u, beyond[ends][1]], axis).diff(2, axis)


def rotation(random, d):
    """Hartley's transform between random signs. It mixes all, and is its own inverse."""
    signs = torch.tensor(random.choice([-1.0, 1.0], d))

    def rotate(x):
        waves = torch.fft.fft(signs * x, norm="ortho")
        return signs * (waves.real - waves.imag)

    return rotate
