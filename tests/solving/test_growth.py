import math

import growth_cases as cases
import numpy as np
import pytest
import torch
from conftest import named
from hypothesis import given, settings
from hypothesis import strategies as st

import rarecontrol as rc
from rarecontrol.problems.findings.periods import periods
from rarecontrol.sampling.grid import bind
from rarecontrol.solving.growth.sample import POPULATIONS, Growth
from rarecontrol.support.entry import entry_point


def growth(drift, sigma, x0, eps, running=None, current=None, dt=None, **options):
    sde = rc.SDE(lambda t, x: drift(x), sigma, x0, eps, **options)
    return rc.GrowthRate(sde, running and (lambda t, x: running(*x.unbind(-1))), current, dt)


def square(q, **options):
    return growth(torch.neg, 1.0, [0.0], 1.0, lambda x: q * x * x, **options)


def oscillator(running, cubic=0.0):
    def drift(state):
        x, v = state.unbind(-1)
        return torch.stack([v, -x - cubic * x**3 - 0.5 * v], -1)

    return growth(drift, [[0.0], [1.0]], [0.0, 0.0], 0.02, running)


def assert_rate(result, rate, rtol=0.01, slack=0.0):
    stderr = result.eps * result.log_stderr
    assert result.reliable and abs(result.Z - rate) <= 4 * stderr + slack, str(result)
    assert stderr <= rtol * abs(result.Z), str(result)


@pytest.mark.parametrize("name", list(cases.NAMED)[:5])
def test_the_named_rates_are_right_to_one_percent(name):
    problem, rate = cases.NAMED[name]()
    result = rc.solve(problem)
    assert_rate(result, rate)
    assert result.continuous and pytest.approx(problem.eps * result.log_value) == result.Z
    assert pytest.approx(rate, rel=1e-5) == rc.exact(problem).Z


def test_a_chain_that_is_not_normal_has_its_riccati_rate():
    problem, rate = cases.chain(0.3, skew=0.4, n=12)
    assert_rate(rc.solve(problem), rate)
    assert pytest.approx(rate, rel=1e-9) == rc.exact(problem).Z


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_g2_is_exact_for_linear_systems_with_currents_and_few_noises(seed):
    problem, rate = cases.KINDS["linear"](np.random.default_rng(seed))
    assert problem.eps * rc.asymptotics(problem).log_value == pytest.approx(rate, rel=1e-6)


@pytest.mark.parametrize("seed", [4, 5, 6, 12, 19], ids=lambda seed: f"{cases.drawn(seed)[0]}")
def test_drawn_rates_agree_with_separate_eigenproblems(seed):
    _, problem, rate = cases.drawn(seed)
    assert_rate(rc.solve(problem), rate)


@pytest.mark.parametrize(("pace", "weak"), [(1e4, 0.0), (1e-3, 0.0), (1.0, 1e-5)])
def test_the_step_follows_the_units_where_a_coordinate_has_little_noise(pace, weak):
    A, Q = pace * np.array([[0, 1], [-1, -0.5]]), pace * np.diag([0.1, 0])
    noise = pace**0.5 * np.diag([weak, 1])
    problem, rate = cases.linear(A, noise, Q, np.zeros(2), np.zeros((2, 2)), 0.1)
    result = rc.solve(problem, seconds=30)
    assert_rate(result, rate)
    assert 0.03 < result.dt * pace < 0.5


def test_a_given_step_gives_the_rate_of_that_chain():
    dt, q = 0.2, 0.3
    # g = k x²/2 solves k = 2q dt + (1 − dt)² k/(1 − k dt).
    k = min(np.roots([dt, (1 - dt) ** 2 - 1 - 2 * q * dt**2, 2 * q * dt]))
    rate = -math.log(1 - k * dt) / (2 * dt)
    with pytest.warns(rc.RareControlWarning, match="above the SDE's"):
        result = rc.solve(square(q, dt=dt), rtol=0.002)
    assert_rate(result, rate)
    assert not result.continuous and pytest.approx(rate, rel=1e-5) == rc.exact(square(q, dt=dt)).Z
    gap = rate - (1 - math.sqrt(1 - 2 * q)) / 2
    assert result.time_step.error == pytest.approx(gap, abs=4 * result.time_step.stderr)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: square(0.51),
        lambda: growth(torch.neg, 1.0, [0.0], 0.01, lambda x: 0.01 * x**4),
        lambda: oscillator(lambda x, v: 0.2 * x * x),
        lambda: growth(torch.neg, 1.0, [0.0], 0.1, current=lambda x: 2.1 * x),
        lambda: growth(torch.neg, 1.0, [0.0], 0.1, lambda x: 0.2 * x, lambda x: 0.1 * x * x),
        lambda: growth(torch.clone, 1.0, [0.0], 0.1, lambda x: x),
        lambda: growth(lambda x: x - 2 * x.tanh(), 1.0, [0.0], 0.05, lambda x: 0.1 * x),
    ],
    ids=["steep", "far out", "resonant", "dash", "cubic dash", "unstable", "escape"],
)
def test_an_infinite_rate_is_reported(problem):
    problem = problem()
    for result in rc.solve(problem), rc.estimate(problem), rc.exact(problem):
        assert math.inf == result.Z and "infinite" in result.notes[0]
    with pytest.raises(rc.RareControlError, match="infinite"):
        rc.g2(problem)


def test_the_last_finite_tilt_is_finite():
    assert rc.asymptotics(square(0.5)).log_value == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("d", [3, 12])
def test_a_narrow_peak_of_the_reward_is_found(d):
    top = 1.2 * torch.nn.functional.normalize(torch.arange(d).double().cos(), dim=0)

    def running(t, x):
        square = (x - top).square().sum(-1)
        return 0.1 * x[..., 0] + 2 * (
            (square < 0.16).double() if d == 3 else (-square / 0.18).exp()
        )

    problem = rc.GrowthRate(rc.SDE(lambda t, x: -x, 1.0, [0.0] * d, 0.02), running)
    assert rc.asymptotics(problem).Z0 > 2 - 0.5 * 1.2**2


def test_the_false_solution_of_the_hjb_equation_is_not_believed():
    def false(x):
        return 0.75 * x[..., 0] ** 2

    for dt in None, 0.01:
        result = rc.estimate(square(0.375, dt=dt), false, 20_000)
        assert not result.reliable or abs(result.Z - 0.25) < 4 * result.log_stderr + 0.003
    with pytest.raises(rc.RareControlError, match="no stationary law"):
        rc.sva(square(0.375, dt=0.01), false, paths=100)


def test_g2_takes_the_root_that_holds_paths_on_the_barrier():
    control = rc.g2(named("growth_wells", slope=0.0, bend=-0.6))
    assert float(control(0, [0.3])) == pytest.approx(-0.045 * (1 + math.sqrt(2.2)))


def test_a_control_that_keeps_to_the_worse_well_is_caught():
    problem = named("growth_wells", 0.02, slope=0.1)
    result = rc.estimate(problem, lambda x: -2 * (x[..., 0] + 1) ** 2, 20_000)
    assert not result.reliable and result.Z < 0


def test_a_swing_beats_a_rest_point_that_is_a_local_optimum():
    problem = oscillator(lambda x, v: 1.2 * ((x * x + v * v) ** 2 / 8).tanh())
    assert_rate(rc.solve(problem), 0.9082, slack=1e-4)


def test_a_grid_agrees_with_particles_where_the_noise_is_singular():
    problem = oscillator(lambda x, v: 0.2 * x * x, cubic=1.0).with_dt(0.25, "strang")
    assert_rate(rc.estimate(problem, rc.mixture(problem), 30_000), rc.exact(problem).Z)


def test_a_well_that_the_noise_cannot_reach_does_not_count():
    problem = growth(lambda x: x - x**3, lambda t, x: x, [1.0], 0.1, lambda x: -0.3 * x)
    rate = cases.on_line(lambda y: 0.95 - (2 * y).exp(), lambda y: -0.3 * y.exp(), 0.1, -25, 1.5)
    result = rc.solve(problem)
    assert_rate(result, rate)
    assert "no forcing was found" in result.notes[0]


def test_a_current_counts_a_wrapped_angle_and_not_a_wall():
    def drift(x):
        return 0.5 + 0 * x

    def half(x):
        return 0.5 + 0 * x

    wrapped = growth(drift, 1.0, [0.0], 0.2, current=half, after_step=lambda x: x % 3.0)
    assert_rate(rc.solve(wrapped), 0.375)
    walled = growth(torch.neg, 1.0, [0.5], 0.2, lambda x: 1 + 0 * x, half, after_step=torch.abs)
    assert_rate(rc.solve(walled), 1.0)


@settings(max_examples=5)
@given(st.floats(0.01, 400))
def test_periods_are_found_in_any_units(period):
    def drift(x):
        angle, other, _ = x.unbind(-1)
        return torch.stack([(2 * math.pi / period * angle).sin() + other, -other, other], -1)

    problem = growth(drift, [period / 5, 1.0, 1.0], [0.0] * 3, 0.1, lambda a, b, c: b)
    assert entry_point(periods)(problem).tolist() == pytest.approx([period, 0, math.inf])


def test_the_bias_of_small_populations_is_seen_and_added_back():
    problem = square(0.2, dt=0.2)

    @entry_point
    def run():
        sample = Growth(bind(problem, None), 16, 400, seed=0)
        sample.draw(POPULATIONS * 16 * 400)
        return sample.found.first

    found, rate = run(), rc.exact(problem).log_value
    assert rate - (found.value - found.bias) > 3 * found.noise
    assert abs(found.value - rate) < 3 * found.stderr


def test_the_residuals_of_g1_and_g2_have_their_orders():
    problem = named("growth_wells", dt=0.01, scheme="strang")
    for build, order in (rc.g1, 1.0), (rc.g2, 1.5):
        sizes = [rc.sva(problem.with_eps(e), build(problem), 0, 500).rms for e in (1e-2, 1e-3)]
        assert math.log10(sizes[0] / sizes[1]) == pytest.approx(order, abs=0.15)


def test_the_mean_of_hg_is_just_below_the_rate_of_a_current():
    ring = named("growth_ring", dt=0.05, scheme="strang")
    found = rc.sva(ring, rc.g2(ring), paths=500)
    # Donsker and Varadhan: no control's mean of Hg exceeds λ.
    assert 0.97 * 0.192303 < found.start_value < 0.192303
    assert found.rms < rc.sva(ring, paths=500).rms / 4


@pytest.mark.parametrize(("name", "rate"), [("growth_wells", 0.5110995), ("growth_ring", 0.192303)])
def test_a_network_of_x_alone_beats_its_base_and_survives_saving(name, rate, tmp_path):
    problem = named(name)
    control = rc.train(problem, steps=150)
    control.save(tmp_path / "control.pt")
    result = rc.estimate(problem, rc.load(tmp_path / "control.pt", problem), 20_000)
    assert_rate(result, rate, slack=1e-6)
    assert result.rel_error < 0.7 * rc.estimate(problem, rc.mixture(problem), 20_000).rel_error
    assert float(control(0, [1.0]) - control(500, [1.0])) == 0


def test_a_curve_gives_the_rate_function():
    curve = rc.curve(square(1.0), at=[-1, 0, 0.375, 0.6])
    assert curve.reliable.all() and curve.values[1] == 0 and curve.values[3] == math.inf
    s, a = curve.at[:3], curve.averages[:3]
    assert (abs(curve.values[:3] - (1 - np.sqrt(1 - 2 * s)) / 2) <= 4 * curve.stderr[:3]).all()
    assert (abs(a - 0.5 / np.sqrt(1 - 2 * s)) <= 4 * curve.average_stderr[:3]).all()
    gaps = curve.rate_function[:3] - (2 * a - 1) ** 2 / (8 * a)
    assert (abs(gaps) <= 4 * curve.stderr[:3] + 1e-4).all()
    assert len(curve.plot().axes) == 2


def test_a_rate_of_either_sign_can_be_inverted():
    found = rc.invert(square, -0.5, -1.0)
    assert found.reliable and abs(found.value + 1.5) < 4 * found.stderr < 0.2
    assert found.slope == pytest.approx(0.25, rel=0.3)


def test_what_a_growth_rate_cannot_do_is_refused_by_name():
    problem, sde = square(0.1), square(0.1).sde
    for call in rc.paths, rc.adversary, rc.optimal, rc.g3, lambda p: rc.train(p, "socm"):
        with pytest.raises(ValueError, match="paths that end"):
            call(problem)
    with pytest.raises(ValueError, match="needs a reward"):
        rc.GrowthRate(sde)
    with pytest.raises(ValueError, match="running depends on the time"):
        rc.GrowthRate(sde, lambda t, x: x[..., 0] * (t > 100))
    with pytest.raises(ValueError, match="tilt"):
        rc.curve(problem, "horizon")
