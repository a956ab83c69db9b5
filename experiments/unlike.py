"""Made-up problems unlike the named ones, each with its value by another method."""

import math

import numpy as np
import separate
import torch
from field import above
from scipy import integrate, stats

import rarecontrol as rc

UNLIKE = {}


def case(make):
    """`make` returns the problem, and a function that computes its log value."""
    UNLIKE[make.__name__] = (lambda: make()[0], lambda: make()[1]())
    return make


def _linear_tail(matrix, sigma, weights, level, T, eps=1.0):
    a, w = torch.tensor(matrix), torch.tensor(weights)
    sde = rc.SDE(lambda t, x: x @ a.T, sigma, np.zeros(len(a)), eps)
    return (
        rc.TailProbability(sde, lambda x: x @ w - level, T),
        lambda: separate.linear_tail(matrix, eps * sigma @ sigma.T, weights, level, T),
    )


def _second_difference(n):
    return np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)


def _cubic_tail(eps):
    return separate.backward_equation(
        lambda x: -x - x**3,
        lambda x: eps + 0 * x,
        (-1.5, 1.7),
        0,
        2.0,
        lambda x: 1.0 * (x > 1),
        cells=1600,
    )


@case
def five_storeys():
    """Ten dimensions, shaken at the first floor only."""
    springs = 400 * _second_difference(5)
    matrix = np.block([[np.zeros((5, 5)), np.eye(5)], [springs, 0.003 * springs]])
    return _linear_tail(matrix, np.eye(10)[:, 5:6], np.eye(10)[4], 0.14, T=6.0)


@case
def heated_rod():
    """The heat equation on 48 points, whose fastest rate is 10⁴."""
    return _linear_tail(49**2 * _second_difference(48), 7 * np.eye(48), np.eye(48)[20], 2.0, T=0.5)


@case
def fast_follower():
    """y follows x within 10⁻⁶, and carries the cubic force."""

    def drift(t, state):
        x, y = state.unbind(-1)
        return torch.stack([-x - y**3, 1e6 * (x - y)], -1)

    sde = rc.SDE(drift, [[1.0], [0.0]], [0.0, 0.0], 0.1)
    return rc.TailProbability(sde, lambda x: x[..., 1] - 1, 2.0), lambda: _cubic_tail(0.1)


@case
def stiff_cubic():
    """A fast mode that is not linear, so that no step above its time has the right law."""
    sde = rc.SDE(lambda t, x: -300 * (x + 0.05 * x**3), math.sqrt(600), [0.0], 1.0)

    def mass(low):
        return integrate.quad(lambda x: math.exp(-(x**2) / 2 - x**4 / 80), low, 12)[0]

    return rc.TailProbability(sde, above(4.0), 1.0), lambda: math.log(mass(4) / mass(-12))


@case
def loud():
    """ε = 10⁸, with lengths in thousandths and times in thousands."""
    size, time, eps = 1e-3, 1e3, 1e8
    sigma = size * math.sqrt(0.1 / eps / time)
    sde = rc.SDE(lambda t, x: (-x - x**3 / size**2) / time, sigma, [0.0], eps)
    return rc.TailProbability(sde, above(size), 2 * time), lambda: _cubic_tail(0.1)


@case
def common():
    sde = rc.SDE(lambda t, x: -x - x**3, 1.0, [0.0], 2.0)
    return rc.TailProbability(sde, above(1.0), 2.0), lambda: separate.backward_equation(
        lambda x: -x - x**3,
        lambda x: 2 + 0 * x,
        (-4, 4),
        0,
        2.0,
        lambda x: 1.0 * (x > 1),
        cells=400,
    )


@case
def square_root():
    """Cox, Ingersoll and Ross's rate, whose law is a noncentral χ²."""
    sde = rc.SDE(lambda t, x: 2 * (1 - x), lambda t, x: x.abs().sqrt()[..., None], [0.5], 0.25)
    unit = 0.25 * (1 - math.exp(-2)) / 8
    return (
        rc.TailProbability(sde, above(3.0), 1.0),
        lambda: stats.ncx2.logsf(3 / unit, 32, 0.5 * math.exp(-2) / unit),
    )


@case
def product_noise():
    """y = ∫x dB₂ with x = 1 + B₁: noises that do not commute."""

    def sigma(t, x):
        return torch.diag_embed(torch.stack([torch.ones_like(x[..., 0]), x[..., 0]], -1))

    def value(eps=0.2, level=4.0, tilt=5.5):
        # Invert E exp(sy) = exp(q tan q/2ε)/√cos q, for q = εs.
        def term(u):
            s = tilt + 1j * u
            q = eps * s
            return (np.exp(q * np.tan(q) / (2 * eps) - s * level) / np.sqrt(np.cos(q)) / s).real

        u = np.linspace(0, 100, 200_001)
        return math.log(integrate.trapezoid(term(u), u) / math.pi)

    sde = rc.SDE(lambda t, x: 0 * x, sigma, [1.0, 0.0], 0.2)
    return rc.TailProbability(sde, lambda x: x[..., 1] - 4, 1.0), value


@case
def gust():
    """A pulse of force and of noise that lasts a thousandth of the horizon."""

    def pulse(t, exp=torch.exp):
        return exp(-(((t - 9.37) / 0.01) ** 2))

    def integral(f):
        return integrate.quad(f, 0, 10, points=[9.3, 9.37, 9.45], limit=200)[0]

    def value():
        mean = integral(lambda t: math.exp(t - 10) * 30 * pulse(t, math.exp))
        noise = integral(lambda t: (math.exp(t - 10) * (1 + 9 * pulse(t, math.exp))) ** 2)
        return stats.norm.logsf((1.6 - mean) / math.sqrt(0.05 * noise))

    def sigma(t, x):
        return (1 + 9 * pulse(t)) * torch.ones_like(x)[..., None]

    sde = rc.SDE(lambda t, x: -x + 30 * pulse(t), sigma, [0.0], 0.05)
    return rc.TailProbability(sde, above(1.6), 10.0), value


@case
def lopsided():
    """Two tails of unequal mass."""
    sde = rc.SDE(lambda t, x: -x - x**3, 1.0, [0.0], 0.1)
    problem = rc.TailProbability(sde, lambda x: (x[..., 0] - 1) * (x[..., 0] + 1.04), 2.0)
    return problem, lambda: separate.backward_equation(
        lambda x: -x - x**3,
        lambda x: 0.1 + 0 * x,
        (-1.6, 1.6),
        0,
        2.0,
        lambda x: 1.0 * ((x > 1) | (x < -1.04)),
        cells=1600,
    )


@case
def hard_spring():
    """Singular noise and a nonlinear force, at a probability that plain sampling reaches."""

    def force(x, v):
        return -4 * x - 8 * x * x * x - 0.3 * v

    def value():
        def drift(state):
            return np.array([state[1], force(*state)])

        noise = np.array([[0.0], [1.0]])
        return separate.heun_mean(drift, noise, [0, 0], 3.0, 300, lambda x: x[0] > 0.9, 600)[0]

    sde = rc.SDE(
        lambda t, x: torch.stack([x[..., 1], force(*x.unbind(-1))], -1), [[0], [1]], [0, 0], 1.0
    )
    return rc.TailProbability(sde, above(0.9), 3.0), value


@case
def reaction_front():
    """A discretised reaction–diffusion equation, with a reward on its mean."""
    n, eps = 16, 0.05
    matrix = 0.5 * (n + 1) ** 2 * _second_difference(n)
    laplacian = torch.tensor(matrix)

    def value():
        def drift(x):
            return matrix @ x + 4 * x - 6 * x * x * x

        def outcome(x):
            return np.exp(0.3 * x.mean(0) / eps)

        noise = math.sqrt(eps * n) * np.eye(n)
        return separate.heun_mean(drift, noise, [0] * n, 0.5, 1000, outcome, 100, 2000)[0]

    sde = rc.SDE(lambda t, x: x @ laplacian + 4 * x - 6 * x**3, math.sqrt(n), [0.0] * n, eps)
    return rc.FreeEnergy(sde, lambda x: 0.3 * x.mean(-1), 0.5), value


@case
def running_reward():
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [1.0], 0.02)
    problem = rc.FreeEnergy(
        sde, lambda x: 0 * x[..., 0], 2.0, running=lambda t, x: -2 * x[..., 0] ** 2
    )
    return problem, lambda: -math.tanh(4) / 0.02 - 0.5 * math.log(math.cosh(4))


@case
def unequal_exits():
    """In nanometres and microseconds, with noise that depends on the state."""
    size, time = 1e-9, 1e-6

    def sigma(t, x):
        return (size / math.sqrt(time) * (1 + 0.3 * torch.sin(x / size)))[..., None]

    sde = rc.SDE(lambda t, x: -x / time, sigma, [0.0], 0.05)
    problem = rc.ExitProbability(
        sde, lambda x: (x[..., 0] - 1.2 * size) * (x[..., 0] + 0.82 * size), 3 * time
    )
    return problem, lambda: separate.backward_equation(
        lambda x: -x,
        lambda x: 0.05 * (1 + 0.3 * np.sin(x)) ** 2,
        (-0.82, 1.2),
        0,
        3.0,
        lambda x: 0 * x,
        absorbing=(1, 1),
    )


@case
def out_of_the_disc():
    """A curved boundary. The rotation leaves the radius alone."""

    def drift(t, x):
        return torch.stack([-x[..., 0] - 2 * x[..., 1], 2 * x[..., 0] - x[..., 1]], -1)

    sde = rc.SDE(drift, 1.0, [0.5, 0.0], 0.12)
    problem = rc.ExitProbability(sde, lambda x: x.square().sum(-1) - 1, 1.5)
    return problem, lambda: separate.backward_equation(
        lambda r: 0.06 / r - r,
        lambda r: 0.12 + 0 * r,
        (0, 1),
        0.5,
        1.5,
        lambda r: 0 * r,
        (None, 1),
        500,
    )


@case
def time_to_switch():
    def noise(x):
        return (1 + 0.2 * x**2) ** 0.5

    sde = rc.SDE(lambda t, x: x - x**3, lambda t, x: noise(x)[..., None], [-1.0], 0.6)
    return rc.MeanExitTime(sde, above(0.5)), lambda: separate.mean_time(
        lambda x: x - x**3, lambda x: 0.6 * noise(x) ** 2, -1, -4, 0.5
    )


@case
def discounted_passage():
    """E exp(−ατ) for Brownian motion with a drift towards the level."""
    sde = rc.SDE(lambda t, x: 0.5 + 0 * x, 1.0, [0.0], 0.3)
    return (
        rc.RiskSensitive(sde, above(2.0), alpha=3.0),
        lambda: 2 * (0.5 - math.sqrt(0.25 + 2 * 3 * 0.3)) / 0.3,
    )
