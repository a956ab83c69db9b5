"""Values of SDEs by NumPy and SciPy alone, to check the package against. Each returns a log."""

import math

import numpy as np
from scipy import integrate, linalg, stats


def linear_tail(matrix, source, weights, level, T):
    """P(weights·X_T ≥ level) for dX = matrix X dt + noise of covariance `source`, from 0."""
    steady = linalg.solve_continuous_lyapunov(matrix, -source)
    decay = linalg.expm(T * matrix)
    variance = weights @ (steady - decay @ steady @ decay.T) @ weights
    return stats.norm.logsf(level / math.sqrt(variance))


def backward_equation(drift, variance, ends, x0, T, final, absorbing=(None, None), cells=2000):
    """E final(X_T) in one dimension. An end reflects, or absorbs with the payoff given."""

    def solve(cells):
        h = (ends[1] - ends[0]) / cells
        x = ends[0] + h * (np.arange(cells) + 0.5)
        spread, carry = variance(x) / (2 * h * h), drift(x) / (2 * h)
        down, up, source = spread - carry, spread + carry, np.zeros(cells)
        diagonal = -down - up
        for cell, rate, payoff in ((0, down[0], absorbing[0]), (-1, up[-1], absorbing[1])):
            diagonal[cell] += rate if payoff is None else -rate
            source[cell] += 2 * rate * (payoff or 0)
        # Implicit Euler keeps tiny values positive. Extrapolation removes its first order.
        dt, value = T / (4 * cells), final(x)
        bands = -dt * np.array([np.roll(up, 1), diagonal - 1 / dt, np.roll(down, -1)])
        for _ in range(4 * cells):
            value = linalg.solve_banded((1, 1), bands, value + dt * source)
        return np.interp(x0, x, np.log(value + 1e-300))

    coarse, middle, fine = (solve(cells * 2**j) for j in range(3))
    return (8 * fine - 6 * middle + coarse) / 3


def mean_time(drift, variance, x0, low, high):
    """E τ to reach `high`, where paths never reach `low`."""
    x = np.linspace(low, high, 400_001)
    log_speed = integrate.cumulative_trapezoid(2 * drift(x) / variance(x), x, initial=0)
    inner = integrate.cumulative_trapezoid(2 * np.exp(log_speed) / variance(x), x, initial=0)
    outer = integrate.cumulative_trapezoid((inner * np.exp(-log_speed))[::-1], -x[::-1], initial=0)
    return math.log(np.interp(x0, x, outer[::-1]))


def heun_mean(drift, noise, x0, T, steps, outcome, batches, paths=20_000):
    """Plain sampling with additive noise, of shape (d, m). Also returns the standard error."""
    random, dt, means = np.random.default_rng(0), T / steps, []
    for _ in range(batches):
        x = np.tile(np.array(x0, float)[:, None], paths)
        for _ in range(steps):
            kick = math.sqrt(dt) * noise @ random.standard_normal((noise.shape[1], paths))
            slope = drift(x)
            x = x + 0.5 * dt * (slope + drift(x + dt * slope + kick)) + kick
        means.append(outcome(x).mean())
    return math.log(np.mean(means)), stats.sem(means) / np.mean(means)


def linear_exit(matrix, noise, failed, T, steps, batches, paths=50_000):
    """Plain sampling from 0 by exact steps, for smooth paths. Also returns two standard errors."""
    random, steady = np.random.default_rng(0), -noise @ noise.T
    steady = linalg.solve_continuous_lyapunov(matrix, steady)
    decay = linalg.expm(T / steps * matrix)
    variances, axes = np.linalg.eigh(steady - decay @ steady @ decay.T)
    root, hits = axes * np.sqrt(variances.clip(0)), 0
    for _ in range(batches):
        x, gone = np.zeros((len(matrix), paths)), np.zeros(paths, bool)
        for _ in range(steps):
            x = decay @ x + root @ random.standard_normal(x.shape)
            gone |= failed(x)
        hits += gone.sum()
    return math.log(hits / batches / paths), 2 / math.sqrt(hits)
