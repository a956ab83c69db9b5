"""Growth rates whose values come from eigenproblems that share no code with the package."""

import math

import numpy as np
import scipy
import torch

import rarecontrol as rc


def on_line(drift, running, eps, low, high, cells=6000):
    """For unit noise, between reflecting ends. Jumps on a grid that keep detailed balance."""

    def top(n):
        h = (high - low) / n
        x = torch.linspace(low + h / 2, high - h / 2, n, dtype=torch.float64)
        pull = (h / eps * drift((x[1:] + x[:-1]) / 2)).numpy()
        pace, diagonal = eps / (2 * h * h), running(x).numpy() / eps
        diagonal[:-1] -= pace * np.exp(pull)
        diagonal[1:] -= pace * np.exp(-pull)
        which = {"select": "i", "select_range": (n - 1, n - 1), "tol": 1e-14}
        return eps * scipy.linalg.eigvalsh_tridiagonal(diagonal, np.full(n - 1, pace), **which)[0]

    return (4 * top(2 * cells) - top(cells)) / 3


def on_ring(drift, sigma, running, current, eps, cells=2000):
    """For functions of period 2π, by jumps on a grid and Noda's iteration. Its vectors stay
    positive, where a dense eigensolver loses digits to a matrix that is so far from normal."""

    def top(n):
        h, rows = 2 * math.pi / n, np.arange(n)
        x = h * torch.arange(n, dtype=torch.float64)
        pace, pull = eps * sigma(x) ** 2 / (2 * h * h), drift(x) / (2 * h)
        generator = scipy.sparse.diags((running(x) / eps - 2 * pace).numpy())
        for side in (1, -1):
            rates = (pace + side * pull) * (side * h / eps * current(x + side * h / 2)).exp()
            generator += scipy.sparse.csc_matrix((rates.numpy(), (rows, (rows + side) % n)))
        vector = np.ones(n)
        for _ in range(200):
            ratios = generator @ vector / vector
            if np.ptp(ratios) < 1e-8:
                break
            shifted = (ratios.max() + 1e-9) * scipy.sparse.identity(n) - generator
            vector = scipy.sparse.linalg.spsolve(shifted.tocsc(), vector)
            vector /= vector.max()
        return eps * ratios.mean()

    return (4 * top(2 * cells) - top(cells)) / 3


def linear_rate(A, S, Q, c, J, eps):
    """For b = Ax, σ = S, ℓ = ½xQx + c·x and j = Jx. None if it is not clearly finite."""
    a, odd = S @ S.T, (J - J.T) / 2
    flow, cost = A + a @ odd, Q + A.T @ odd + odd.T @ A + odd.T @ a @ odd
    whole = np.block([[flow, a], [-cost, -flow.T]])
    values, vectors = np.linalg.eig(whole)
    if np.abs(values.real).min() < 0.05 * np.abs(np.linalg.eigvals(A).real).min():
        return None
    top, bottom = np.split(vectors[:, values.real < 0], 2)
    K = (bottom @ np.linalg.inv(top)).real
    spread = scipy.linalg.solve_continuous_lyapunov(flow + a @ K, -a)
    if np.linalg.eigvals(spread @ (K - (J + J.T) / 2)).real.min() < -0.9:
        return None
    theta = -np.linalg.solve((flow + a @ K).T, c)
    return float(0.5 * theta @ a @ theta + 0.5 * eps * np.trace(a @ K))


def wells(running, eps=0.1):
    sde = rc.SDE(lambda t, x: x - x**3, 1.0, [-1.0], eps)
    return rc.GrowthRate(sde, running=lambda t, x: running(x[..., 0]))


def ring(current):
    sde = rc.SDE(lambda t, x: 0.5 + x.sin(), 1.0, [0.0], 0.2)
    return rc.GrowthRate(sde, current=lambda x: torch.full_like(x, current))


def linear(A, S, Q, c, J, eps):
    At, Qt, ct, Jt = (torch.tensor(each) for each in (A.T, Q, c, J.T))
    problem = rc.GrowthRate(
        rc.SDE(lambda t, x: x @ At, S, np.zeros(len(A)), eps),
        running=lambda t, x: 0.5 * (x * (x @ Qt)).sum(-1) + x @ ct,
        current=(lambda x: x @ Jt) if J.any() else None,
    )
    return problem, linear_rate(A, S, Q, c, J, eps)


def chain(mass, skew=0.0, n=40):
    """Each coordinate is pulled to its neighbours, and to 0 at the rate `mass`."""
    A = (1 + skew) * np.eye(n, k=1) + (1 - skew) * np.eye(n, k=-1) - (2 + mass) * np.eye(n)
    Q = 0.5 * np.linalg.svd(A)[1][-1] ** 2 * np.eye(n)
    return linear(A, np.eye(n), Q, np.zeros(n), np.zeros((n, n)), 0.5)


NAMED = {
    "square": lambda: (
        rc.GrowthRate(rc.SDE(lambda t, x: -x, 1.0, [0.0]), lambda t, x: 0.375 * x[..., 0] ** 2),
        0.25,
    ),
    "wells, 0.02x": lambda: (wells(lambda x: 0.02 * x), 0.0190169),
    "wells, 0.5x": lambda: (wells(lambda x: 0.5 * x), 0.5110995),
    "wells, −0.6x²": lambda: (wells(lambda x: -0.6 * x * x), -0.1148332),
    "ring, 0.5": lambda: (ring(0.5), 0.192303),
    "ring, −1.5": lambda: (ring(-1.5), 0.192303),
    "chain of 40": lambda: chain(1.0),
    "chain of 40, rates from 0.006 to 4": lambda: chain(0.0),
}


def _log_uniform(random, low, high):
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _landscape(random):
    """A drift with one to four wells, a reward, and a start."""
    height, lean, ripple = random.uniform(-0.5, 1.5), *random.normal(0, [0.1, 0.4])
    pitch, size = random.uniform(2, 5), random.choice([-1, 1]) * _log_uniform(random, 0.03, 1)
    where = random.uniform(-1.5, 1.5)
    rewards = [
        lambda x: size * x,
        lambda x: size * (x - where) ** 2,
        lambda x: size * (2 * x + where).cos(),
        lambda x: 2 * size * (-4 * (x - where) ** 2).exp(),
        lambda x: size * (x - where).abs(),
    ]

    def drift(x):
        return height * x - x**3 + lean + ripple * (pitch * x).sin()

    return drift, rewards[random.integers(len(rewards))], random.uniform(-1.5, 1.5)


def _line(random):
    """In other units of length, time and reward."""
    (drift, running, start), eps = _landscape(random), _log_uniform(random, 0.02, 0.6)
    length, time, worth = 10 ** random.uniform(-4, 4, 3)
    sigma = length / math.sqrt(time * worth)
    sde = rc.SDE(
        lambda t, x: length / time * drift(x / length), sigma, [length * start], eps * worth
    )
    problem = rc.GrowthRate(sde, lambda t, x: worth / time * running(x[..., 0] / length))
    return problem, worth / time * on_line(drift, running, eps, -3.5, 3.5)


def _ring(random):
    force, second, phase, swell = random.uniform([-1.5, -0.5, 0, 0], [1.5, 0.5, 6, 0.4])
    swell, eps = swell * random.integers(2), _log_uniform(random, 0.08, 1)
    mean, wave, reward = random.normal(0, [0.7, 0.2, 0.3])
    k = 2 * math.pi / random.choice([2 * math.pi, 1.0, 360.0, 7.3])
    parts = (
        lambda x: force + x.sin() + second * (2 * x + phase).sin(),
        lambda x: 1 + swell * x.cos(),
        lambda x: reward * (x + phase).cos(),
        lambda x: mean + wave * x.cos(),
    )
    drift, sigma, running, current = parts
    noise = (lambda t, x: sigma(k * x) / k) if swell else 1 / k
    sde = rc.SDE(lambda t, x: drift(k * x) / k, noise, [phase / k], eps)
    problem = rc.GrowthRate(sde, lambda t, x: running(k * x[..., 0]), lambda x: k * current(k * x))
    return problem, on_ring(*parts, eps)


def _linear(random):
    """Not normal, with few noises, and with a current half of the time."""
    d = int(random.integers(2, 13))
    A, S = random.normal(size=(d, d)) / d**0.5, random.normal(size=(d, random.integers(1, d + 1)))
    A -= (np.linalg.eigvals(A).real.max() + random.uniform(0.2, 1)) * np.eye(d)
    Q, J = random.normal(size=(2, d, d)) / d
    c, J, eps = (
        random.normal(0, 0.1, d) * random.integers(2),
        J * random.integers(2),
        random.uniform(0.05, 1),
    )
    while linear_rate(A, S, Q + Q.T, c, J, eps) is None:
        Q, J = 0.7 * Q, 0.7 * J
    return linear(A, S, Q + Q.T, c, J, eps)


def _product(random):
    """Independent landscapes, in a frame that hides them."""
    d, eps = int(random.integers(2, 6)), _log_uniform(random, 0.05, 0.5)
    parts, frame = (
        [_landscape(random) for _ in range(d)],
        scipy.stats.ortho_group.rvs(d, random_state=random),
    )
    frame = torch.tensor(frame)

    def each(which, x):
        return torch.stack(
            [p[which](z) for p, z in zip(parts, (x @ frame).unbind(-1), strict=True)], -1
        )

    start = frame @ torch.tensor([part[2] for part in parts], dtype=torch.float64)
    sde = rc.SDE(lambda t, x: each(0, x) @ frame.T, 1.0, start, eps)
    rate = sum(on_line(drift, running, eps, -3.5, 3.5) for drift, running, _ in parts)
    return rc.GrowthRate(sde, lambda t, x: each(1, x).sum(-1)), rate


def _cycle(random):
    """A Hopf oscillator with a turning current. Its potential depends on the radius alone."""
    growth, turn, shear, tilt, reward = random.uniform(
        [-0.5, 0.5, -0.5, -0.5, -0.5], [1.5, 3, 0.5, 0.5, 0.5]
    )
    eps = _log_uniform(random, 0.03, 0.5)

    def quarter(x):
        return torch.stack([-x[..., 1], x[..., 0]], -1)

    def drift(t, x):
        square = x.square().sum(-1, keepdim=True)
        return (growth - square) * x + (turn + shear * square) * quarter(x)

    def radial(r):
        return r * r * (reward + tilt * (turn + shear * r * r) + tilt**2 / 2)

    sde = rc.SDE(drift, 1.0, [0.3, 0.1], eps)
    problem = rc.GrowthRate(
        sde, lambda t, x: reward * x.square().sum(-1), lambda x: tilt * quarter(x)
    )
    return problem, on_line(
        lambda r: growth * r - r**3 + eps / (2 * r), radial, eps, 0, 3.5, 40_000
    )


def _positive(random):
    """A population that a wall, or noise that vanishes, keeps above 0."""
    eps, size, kind = _log_uniform(random, 0.05, 0.5), random.uniform(-1, 0.3), random.integers(3)
    running = lambda t, x: size * x[..., 0]  # noqa: E731
    if kind == 0:
        push = random.uniform(-0.5, 0.5)
        sde = rc.SDE(lambda t, x: push - x, 1.0, [0.5], eps, after_step=torch.abs)
        return rc.GrowthRate(sde, running), on_line(
            lambda x: push - x, lambda x: size * x, eps, 0, 6
        )
    if kind == 1:
        sde = rc.SDE(lambda t, x: 1 - x, lambda t, x: x.clamp(min=0).sqrt(), [1.0], eps)
        return rc.GrowthRate(sde, running), 1 - math.sqrt(1 - 2 * size)
    sde = rc.SDE(lambda t, x: x - x**3, lambda t, x: x, [1.0], eps)
    in_logs = lambda y: 1 - eps / 2 - (2 * y).exp(), lambda y: size / 2 * y.exp()
    return rc.GrowthRate(sde, lambda t, x: running(t, x) / 2), on_line(
        *in_logs, eps, -25, 1.5, 40_000
    )


KINDS = {
    "line": _line,
    "ring": _ring,
    "linear": _linear,
    "product": _product,
    "cycle": _cycle,
    "positive": _positive,
}
_TURNS = [*KINDS, "line"]


def drawn(seed):
    kind = _TURNS[seed % len(_TURNS)]
    return kind, *KINDS[kind](np.random.default_rng(seed))
