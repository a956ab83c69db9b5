"""Models as people write them, each with a value that owes nothing to rarecontrol.

Each function returns a problem without a dt, and its value.
"""

import math

import numpy as np
import torch
from scipy import integrate, interpolate, stats
from torch import distributions as laws

import rarecontrol as rc

above = stats.norm.sf


def first(x):
    return x[..., 0]


def still(t, x):
    return 0 * x


def spring(t, x):
    return -x


def ou_spread(T):
    return math.sqrt(-math.expm1(-2 * T) / 2)


def mean_of(function, density, low, high):
    peaks = np.linspace(low, high, 41)[1:-1]
    return integrate.quad(
        lambda x: function(x) * density(x), low, high, points=peaks, epsabs=0, limit=500
    )[0]


def gaussian_start():
    sde = rc.SDE(spring, 1.0, laws.Normal(0.5, 1.0))
    spread = math.hypot(math.exp(-1), ou_spread(1))
    return rc.TailProbability(sde, lambda x: first(x) - 4, 1), above((4 - 0.5 / math.e) / spread)


def rare_start():
    """The noise alone would need 250 standard deviations."""
    sde = rc.SDE(still, 0.02, laws.MultivariateNormal(torch.zeros(2), torch.eye(2)))
    problem = rc.TailProbability(sde, lambda x: first(x) ** 2 - 5.2**2, T=1)
    return problem, 2 * above(5.2 / math.hypot(1, 0.02))


def gamma_start():
    sde = rc.SDE(spring, 0.1, laws.Gamma(3.0, 2.0))
    value = mean_of(
        lambda x: above((4 - x / math.e) / (0.1 * ou_spread(1))),
        stats.gamma(3, scale=0.5).pdf,
        8,
        40,
    )
    return rc.TailProbability(sde, lambda x: first(x) - 4, T=1), value


def random_stiffness():
    def drift(t, x):
        return torch.stack([-x[..., 1] * x[..., 0], 0 * x[..., 1]], -1)

    def given(k):
        return above(3 / math.sqrt(-math.expm1(-4 * k) / (2 * k)))

    sde = rc.SDE(drift, [1.0, 0.0], [0.0, laws.LogNormal(0.7, 0.3)])
    value = mean_of(given, stats.lognorm(0.3, scale=math.exp(0.7)).pdf, 0.1, 6)
    return rc.TailProbability(sde, lambda x: first(x) - 3, T=2), value


def rare_component():
    """One start in a million comes from a component that lies next to the event."""
    choice = laws.Categorical(torch.tensor([1 - 1e-6, 1e-6], dtype=torch.float64))
    law = laws.MixtureSameFamily(choice, laws.Normal(torch.tensor([0.0, 5.0]), 0.5))
    spread = math.hypot(0.5, 1)
    value = above(5.7 / spread) + 1e-6 * above(0.7 / spread)
    return rc.TailProbability(rc.SDE(still, 1.0, law), lambda x: first(x) - 5.7, T=1), value


def exit_from_a_law():
    sde = rc.SDE(still, 0.5, laws.Normal(0.0, 1.0))
    value = above(5.5) + mean_of(lambda x: 2 * above((5.5 - x) / 0.5), stats.norm.pdf, 0, 5.5)
    return rc.ExitProbability(sde, lambda x: first(x) - 5.5, T=1), value


def committor_from_a_law():
    sde = rc.SDE(lambda t, x: 0 * x - 1, 1.0, laws.Uniform(-0.5, 1.0), eps=0.25)
    value = mean_of(lambda x: math.expm1(8 * x) / math.expm1(24), lambda x: 1 / 1.5, 0, 1)
    return rc.Committor(sde, lambda x: -first(x), lambda x: first(x) - 3), value


def stationary_oscillator():
    def drift(t, x):
        return torch.stack([x[..., 1], -4 * x[..., 0] - 0.1 * x[..., 1]], -1)

    sde = rc.SDE(drift, [[0.0], [1.0]], [1.0, 0.0]).stationary()
    return rc.TailProbability(sde, lambda x: first(x) - 6, T=0.5), above(6 / math.sqrt(1.25))


def _boltzmann_tail(potential, edge, eps, low=-6.0):
    def density(x):
        return math.exp(-2 * potential(x) / eps)

    return mean_of(np.ones_like, density, edge, 6) / mean_of(np.ones_like, density, low, 6)


def stationary_quartic():
    sde = rc.SDE(lambda t, x: -x - x**3, 1.0, 0.3, eps=0.1).stationary()
    value = _boltzmann_tail(lambda x: x**2 / 2 + x**4 / 4, 1.0, 0.1)
    return rc.TailProbability(sde, lambda x: first(x) - 1, T=0.01), value


def stationary_duffing():
    def drift(t, x):
        return torch.stack([x[..., 1], -x[..., 0] - x[..., 0] ** 3 - x[..., 1]], -1)

    sde = rc.SDE(drift, [[0.0], [1.0]], [0.0, 0.0], eps=0.1).stationary()
    value = _boltzmann_tail(lambda x: x**2 / 2 + x**4 / 4, 1.0, 0.1)
    return rc.TailProbability(sde, lambda x: first(x) - 1, T=0.3), value


def stationary_saturating():
    """The tail relaxes far more slowly than the bulk."""
    sde = rc.SDE(lambda t, x: -torch.tanh(4 * x), 1.0, 0.0, eps=0.3).stationary()
    value = _boltzmann_tail(lambda x: math.log(math.cosh(4 * x)) / 4, 3.0, 0.3)
    return rc.TailProbability(sde, lambda x: first(x) - 3, T=0.1), value


def quasi_stationary_escape():
    """From the quasi-stationary law the time of escape is exponential."""

    def weight(x):
        return math.exp((x**2 - x**4 / 2) / 0.04)

    inner = mean_of(np.ones_like, weight, -3, 0)
    time = 2 / 0.04 * inner * mean_of(np.ones_like, lambda x: 1 / weight(x), -1, 0.8)
    sde = rc.SDE(lambda t, x: x - x**3, 1.0, -1.0, eps=0.04).stationary()
    return rc.ExitProbability(sde, lambda x: first(x) - 0.8, T=1), 1 / time


def _black_scholes():
    return rc.SDE(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100.0)


def _call_and_put(strike):
    d = (math.log(100 / strike) + 0.07) / 0.2
    forward = 100 * math.exp(0.05)
    call = forward * above(-d) - strike * above(0.2 - d)
    return call, strike * above(d - 0.2) - forward * above(d)


def far_call():
    problem = rc.Expectation(_black_scholes(), lambda s: torch.relu(first(s) - 280), T=1)
    return problem, _call_and_put(280)[0]


def risk_reversal():
    """Long a far call, short far puts."""

    def payoff(s):
        return (first(s) - 280).clamp(min=0) - 100 * (38 - first(s)).clamp(min=0)

    value = _call_and_put(280)[0] - 100 * _call_and_put(38)[1]
    return rc.Expectation(_black_scholes(), payoff, T=1), value


def steep_payoff():
    """Its mass lies far inside the set where it pays."""
    problem = rc.Expectation(
        rc.SDE(still, 1.0, 0.0), lambda x: (first(x) > 3) * torch.exp(8 * first(x)), T=1
    )
    return problem, math.exp(32) * above(-5)


def jackpot():
    """A far rarer set pays far more."""

    def payoff(x):
        return 1.0 * (first(x) > 5) + 1e8 * (x[..., 1] < -7.7)

    problem = rc.Expectation(rc.SDE(still, 1.0, [0.0, 0.0]), payoff, T=1)
    return problem, above(5) + 1e8 * above(7.7)


def butterfly():
    def payoff(x):
        return torch.relu(0.05 - (first(x) - 4).abs())

    value = mean_of(lambda x: 0.05 - abs(x - 4), stats.norm(0, ou_spread(1)).pdf, 3.95, 4.05)
    return rc.Expectation(rc.SDE(spring, 1.0, 0.0), payoff, T=1), value


def numpy_payoff():
    problem = rc.Expectation(rc.SDE(still, 1.0, 0.0), lambda x: np.maximum(first(x) - 5, 0), T=1)
    return problem, stats.norm.pdf(5) - 5 * above(5)


def _line_crossing(a, slope, T):
    root = math.sqrt(T)
    return above((a + slope * T) / root) + math.exp(-2 * a * slope) * above((a - slope * T) / root)


def rising_barrier():
    problem = rc.ExitProbability(rc.SDE(still, 1.0, 0.0), lambda t, x: first(x) - 3 - 2.5 * t, T=2)
    return problem, _line_crossing(3, 2.5, 2)


def exponential_barrier():
    """An OU process is a Brownian motion on another clock, where this barrier is flat."""
    sde = rc.SDE(spring, 1.0, 0.0)
    problem = rc.ExitProbability(sde, lambda t, x: first(x) - 9 * torch.exp(-t), T=1)
    return problem, 2 * above(9 / math.sqrt(math.expm1(2) / 2))


def moving_committor():
    problem = rc.Committor(
        rc.SDE(still, 1.0, 0.0),
        lambda t, x: 2 * t - 1 - first(x),
        lambda t, x: first(x) - 4 - 2 * t,
    )
    return problem, math.expm1(4) / math.expm1(20)


def moving_mean_time():
    return rc.MeanExitTime(rc.SDE(still, 1.0, 0.0), lambda t, x: first(x) - 3 + 2 * t), 1.5


def moving_laplace():
    sde = rc.SDE(still, 1.0, 0.0)
    problem = rc.RiskSensitive(
        sde, lambda t, x: first(x) - 3 + t, alpha=2, terminal=lambda x: 0.5 * first(x)
    )
    return problem, math.exp(-3 + 3 * (1 - math.sqrt(3)))


def _geometric(calculus, **options):
    rates = torch.tensor([0.4, 0.3], dtype=torch.float64)
    sde = rc.SDE(still, lambda t, x: rates * x, [1.0, 2.0], calculus=calculus)
    shift = 0.125 if calculus == "ito" else 0.0
    problem = rc.TailProbability(sde, lambda x: x.prod(-1) - 25, T=1, **options)
    return problem, above((math.log(12.5) + shift) / 0.5)


def diagonal_ito():
    return _geometric("ito")


def diagonal_stratonovich():
    return _geometric("stratonovich")


def stratonovich_exit():
    """X = sinh W."""
    sde = rc.SDE(still, lambda t, x: (1 + x**2).sqrt(), 0.0, 0.1, "stratonovich")
    problem = rc.ExitProbability(sde, lambda x: first(x) - 2.5, T=1)
    return problem, 2 * above(math.asinh(2.5) / math.sqrt(0.1))


def _reflected(wall):
    sde = rc.SDE(lambda t, x: 0 * x - 1, 1.0, 0.2, after_step=wall)
    value = above(4.2 - 0.2 + 1) + math.exp(-8.4) * above(4.2 + 0.2 - 1)
    return rc.TailProbability(sde, lambda x: first(x) - 4.2, T=1), value


def mirror_wall():
    return _reflected(torch.abs)


def clamped_wall():
    return _reflected(lambda x: x.clamp(min=0))


def exit_from_a_wall():
    sde = rc.SDE(still, 1.0, 0.0, after_step=torch.abs)
    return rc.ExitProbability(sde, lambda x: first(x) - 5.2, T=1), 4 * above(5.2)


def floored_variance():
    sde = rc.SDE(
        lambda t, v: 2.5 * (0.06 - v),
        lambda t, v: 0.75 * v.sqrt(),
        0.04,
        after_step=lambda v: v.clamp(min=0),
    )
    scale = 0.75**2 * -math.expm1(-2.5) / 10
    value = stats.ncx2.sf(1.6 / scale, 0.6 / 0.75**2, 0.04 * math.exp(-2.5) / scale)
    return rc.TailProbability(sde, lambda v: first(v) - 1.6, T=1), value


def wrapped_angle():
    def wrap(x):
        return torch.remainder(x + math.pi, 2 * math.pi) - math.pi

    sde = rc.SDE(lambda t, x: 0 * x + 5, 0.5, 0.0, after_step=wrap)
    value = sum(
        abs(above(abs(1.7 + turn - 5) / 0.5) - above(abs(2.3 + turn - 5) / 0.5))
        for turn in (0, 2 * math.pi)
    )
    return rc.TailProbability(sde, lambda x: 0.3 - (first(x) - 2).abs(), T=1), value


def numpy_ou():
    sde = rc.SDE(lambda t, x: -np.sinh(np.arcsinh(x)), 1.0, 0.0)
    problem = rc.TailProbability(sde, lambda x: np.cbrt(x[..., 0] ** 3 + 1) - np.cbrt(44), T=1)
    return problem, above(np.cbrt(43) / ou_spread(1))


def tabled_drift():
    nodes = np.linspace(-8, 8, 33)
    table = interpolate.interp1d(nodes, -nodes)
    problem = rc.ExitProbability(
        rc.SDE(lambda t, x: table(x), 1.0, 0.0), lambda t, x: x[..., 0] - 9 * np.exp(-t), T=1
    )
    return problem, exponential_barrier()[1]


def one_state_at_a_time():
    def drift(t, x):
        return [-x[0] if x[0] > 0 else -math.copysign(x[0], -1)]

    problem = rc.TailProbability(rc.SDE(drift, 1.0, 0.0), lambda x: first(x) - 3.3, T=1)
    return problem, above(3.3 / ou_spread(1))


def numpy_in_twelve_dimensions():
    matrix = -np.eye(12)
    sde = rc.SDE(lambda t, x: x @ matrix, 1.0, np.zeros(12))
    problem = rc.TailProbability(sde, lambda x: np.sum(x, axis=-1) - 11.5, T=1)
    return problem, above(11.5 / math.sqrt(12) / ou_spread(1))


def heston_put():
    rate, dividend, correlation = 0.0507, 0.0469, -0.6
    strike = math.exp(rate - dividend - 10 * math.sqrt(0.06))
    mixing = torch.tensor([[1, 0], [0.75 * correlation, 0.6]], dtype=torch.float64)

    def drift(t, x):
        variance = x[..., 1].clamp(min=0)
        return torch.stack([rate - dividend - variance / 2, 2.5 * (0.06 - variance)], -1)

    def sigma(t, x):
        return x[..., 1, None, None].clamp(min=1e-12).sqrt() * mixing

    def payoff(x):
        return math.exp(-rate) * torch.relu(strike - first(x).exp())

    return rc.Expectation(rc.SDE(drift, sigma, [0.0, 0.04]), payoff, T=1), 2.597553e-7


def asian():
    return asian_option(), asian_moments()[0]


def asian_option():
    """Euler's chain is exact for log S, and its second coordinate sums S over dates 0 to 15."""

    def drift(t, x):
        return torch.stack([0 * first(x) + 0.045, first(x).exp()], -1)

    def payoff(x):
        last = first(x).exp()
        mean = x[..., 1] + (last - 50) / 16
        return math.exp(-0.05) * torch.relu(mean - 50) * (last > 80)

    sde = rc.SDE(drift, [[0.1], [0.0]], [math.log(50), 0.0])
    return rc.Expectation(sde, payoff, T=1, dt=1 / 16)


def asian_moments(paths=4_000_000):
    """The mean and the second moment, from bridges to ends that are drawn beyond the barrier."""
    random, dates = np.random.default_rng(0), np.arange(1, 17) / 16
    edge, totals = (math.log(1.6) - 0.045) / 0.1, np.zeros(2)
    for _ in range(paths // 100_000):
        walk = random.normal(size=(100_000, 16)).cumsum(1) / 4
        end = stats.norm.isf(above(edge) * random.random((100_000, 1)))
        prices = 50 * np.exp(0.045 * dates + 0.1 * (walk + dates * (end - walk[:, -1:])))
        paid = math.exp(-0.05) * np.maximum(prices.mean(1) - 50, 0)
        totals += paid.sum(), (paid**2).sum()
    return above(edge) * totals / paths


def numpy_two_wells():
    """Its value is that of the torch version, to 0.7%."""

    def drift(t, state):
        x, y = state[..., 0], state[..., 1]
        return np.stack([x - x**3, -2 * y], axis=-1)

    def level(state):
        return 0.11476 - np.hypot(state[..., 0] - 1, state[..., 1])

    return rc.ExitProbability(rc.SDE(drift, 1.0, [-1.0, 0.0], 0.1), level, T=2), 6.69e-6
