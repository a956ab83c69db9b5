"""One nonlinear coordinate, often with two wells. Its Euler chain is integrated on a grid."""

import numpy as np
import torch
from scipy import special, stats

import rarecontrol as rc
from drawn.parts import Lines, log_uniform, rewritten

GRID = np.linspace(-4, 4, 2001)


class Chain:
    def __init__(self, random):
        lines = Lines.drawn(random, 1, least_rate=-1.0)
        eps, start = float(log_uniform(random, 0.03, 0.2)), random.uniform(-1, 1, 1)
        self.horizon = round(random.uniform(0.5, 2.5), 1)
        steps = int(np.ceil(self.horizon / random.uniform(0.02, 0.04)))
        self.dt, self.sde, self.read = self.horizon / steps, lines.sde(start, eps), lines.reader(1)
        self.spread = np.sqrt(eps * self.dt)
        self.means = GRID + self.dt * lines.drift(0, GRID)
        kernel = self.density(self.means[:, None])
        self.before_last = self.density(start + self.dt * lines.drift(0, start))
        for _ in range(steps - 2):
            self.before_last = self.before_last @ kernel
        self.last = self.before_last @ kernel

    def density(self, mean):
        return stats.norm.pdf(GRID, mean, self.spread) * (GRID[1] - GRID[0])

    def beyond(self, edge, side):
        """P(side · y ≥ side · edge) at the horizon."""
        return self.before_last @ stats.norm.sf(side * (edge - self.means) / self.spread)

    def edge(self, log_chance, side):
        tails = np.cumsum(self.last[::-side])
        return float(GRID[::-side][np.searchsorted(tails, np.exp(log_chance))])

    def event(self, random, level, chance):
        written = rewritten(random, lambda x: level(self.read(x)[..., 0]))
        return rc.TailProbability(self.sde, written, self.horizon, self.dt), float(np.log(chance))


def rarity(random):
    return random.uniform(-25, -7)


def tail(random):
    chain, side = Chain(random), int(random.choice([-1, 1]))
    edge = chain.edge(rarity(random), side)
    return chain.event(random, lambda y: side * (y - edge), chain.beyond(edge, side))


def two_tails(random):
    chain, log_chance = Chain(random), rarity(random)
    low, high = (chain.edge(log_chance - random.uniform(0, 3), side) for side in (-1, 1))
    chance = chain.beyond(low, -1) + chain.beyond(high, 1)
    return chain.event(random, lambda y: (y - low) * (y - high), chance)


def window(random):
    chain, side = Chain(random), int(random.choice([-1, 1]))
    near = chain.edge(rarity(random), side)
    far = near + side * random.uniform(1, 6) * chain.spread
    chance = chain.beyond(near, side) - chain.beyond(far, side)
    return chain.event(random, lambda y: (near - y) * (y - far), chance)


def reward(random):
    """With an optimum on each side, of about equal worth."""
    chain, log_chance = Chain(random), rarity(random)
    centres = torch.tensor([chain.edge(log_chance, side) for side in (-1, 1)], dtype=torch.float64)
    widths = torch.tensor(random.uniform(1, 4, 2) * chain.spread)
    grid, log_last = torch.tensor(GRID)[:, None], torch.tensor(chain.last).log()

    def log_peaks(y):
        return -0.5 * ((y - centres) / widths).square()

    log_shares = random.uniform(-3, 0, 2)
    heights = torch.tensor(log_shares) - (log_last[:, None] + log_peaks(grid)).logsumexp(0)

    def terminal(x):
        return chain.sde.eps * (heights + log_peaks(chain.read(x))).logsumexp(-1)

    problem = rc.FreeEnergy(chain.sde, terminal, chain.horizon, chain.dt)
    return problem, float(special.logsumexp(log_shares))
