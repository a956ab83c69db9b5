import math

import field
import numpy as np
import pytest
import torch
from conftest import assert_matches, small_problem
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp
from scipy.stats import norm

import rarecontrol as rc
from rarecontrol.problems.schemes import SCHEMES
from rarecontrol.solving.orders import fitted_order
from rarecontrol.training.losses import LOSSES

ORDERS = {"euler": 1, "strang": 2, "exponential": 2, "spectral": 2, "etdrk4": 2}
SECOND_ORDER = ["strang", "exponential", "spectral", "etdrk4"]
STEPS = [0.04, 0.02, 0.01]


def order_of(build, limit, steps=STEPS):
    return fitted_order(steps, [abs(rc.exact(build(dt)).log_value - limit) for dt in steps])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_has_its_order_and_the_right_limit(scheme):
    """Beneš's SDE, b = tanh x, is an even mixture of Brownian motions with drifts ±1."""
    sde, start = rc.SDE(lambda t, x: x.tanh(), 1.0, 0.5, eps=1.0), 0.5
    limit = 3 * start + 4.5 + math.log(math.cosh(start + 3) / math.cosh(start))

    def build(dt):
        return rc.FreeEnergy(sde, lambda x: 3 * x[..., 0], 1.0, dt, scheme=scheme)

    assert order_of(build, limit, [0.2, 0.1, 0.05]) == pytest.approx(ORDERS[scheme], abs=0.2)


def test_strang_has_order_two_on_a_tail_of_1e_minus_35():
    limit = field.FIELD["cubic_tail"][1]
    errors = [
        abs(rc.exact(field.cubic_tail(dt, scheme="strang")).log_value - limit) for dt in STEPS
    ]
    assert fitted_order(STEPS, errors) == pytest.approx(2, abs=0.2)
    assert errors[-1] < 0.03


@pytest.mark.parametrize("scheme", SCHEMES)
def test_running_rewards_and_forces_that_follow_time_keep_the_order(scheme):
    """∫X dt is Gaussian, with the weight 1 − e^(t − 1) on the force and the noise at t."""
    sde = rc.SDE(lambda t, x: t.exp() - x, 1.0, 0.0, eps=0.5)
    mean, variance = math.cosh(1) - 1, 2 / math.e - 0.5 / math.e**2 - 0.5

    def build(dt):
        zero, running = (lambda x: 0 * x[..., 0]), (lambda t, x: x[..., 0])
        return rc.FreeEnergy(sde, zero, 1.0, dt, running, scheme=scheme)

    assert order_of(build, 2 * mean + variance) == pytest.approx(ORDERS[scheme], abs=0.2)


@pytest.mark.parametrize("scheme", SECOND_ORDER)
def test_a_boundary_keeps_the_second_order(scheme):
    def build(dt):
        return rc.named_problem("ou_exit_time", dt=dt, scheme=scheme)

    assert order_of(build, math.log(4.501602), [0.16, 0.08, 0.04]) > 1.8


def test_strang_reads_state_dependent_noise_as_ito_does():
    """log X is Gaussian, with the mean −1/8 that Stratonovich's reading would lack."""
    result = rc.solve(field.growth(0.1, scheme="strang"), rtol=0.02)
    assert_matches(result, norm.logsf(4.25))


def test_a_forcing_that_feeds_on_sigma_is_cut_and_the_guard_keeps_what_it_loses():
    problem = field.growth(0.02, scheme="strang")
    for seed in range(4):
        result = rc.estimate(problem, rc.mixture(problem), 10_000, seed)
        assert_matches(result, math.log(1.0689e-5), slack=0.01)


def by_quadrature(problem):
    """log A of a chain in one dimension, whose steps need not be Gaussian."""
    normals, weights = np.polynomial.hermite_e.hermegauss(12)
    drive = torch.tensor(normals)[:, None, None] * math.sqrt(problem.eps / problem.dt)
    x = torch.linspace(-6, 8, 561, dtype=torch.float64).sinh()[:, None]
    value = (problem.final_value(x) / problem.eps).numpy()
    for k in reversed(range(problem.steps)):
        ahead = problem.step(problem.index(k), x.expand(12, -1, -1)).after(drive)[..., 0]
        values = CubicSpline(x[:, 0].asinh(), value)(ahead.asinh().clamp(-6, 8))
        value = logsumexp(values, 0, weights[:, None] / weights.sum())
    return value[240]


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("strang", 2), ("exponential", 1)])
def test_the_orders_where_sigma_reads_the_state(scheme, order):
    """X = sinh Y for an Ornstein–Uhlenbeck Y, so the reward asinh X is Gaussian."""

    def drift(t, x):
        return 0.25 * x - x.asinh() * (1 + x**2).sqrt()

    sde = rc.SDE(drift, lambda t, x: (1 + x**2).sqrt()[..., None], 0.0, eps=0.5)
    chains = [
        rc.FreeEnergy(sde, lambda x: x[..., 0].asinh(), 1.0, dt, scheme=scheme) for dt in STEPS
    ]
    errors = [abs(by_quadrature(chain) - 0.5 * (1 - math.exp(-2))) for chain in chains]
    assert fitted_order(STEPS, errors) == pytest.approx(order, abs=0.2)
    assert chains[0].stepper.order == order


@given(st.sampled_from(["strang", "exponential"]), st.floats(0.01, 2.5))
def test_an_undamped_oscillator_gains_no_energy(scheme, angle_a_step):
    sde = rc.named_problem("oscillator", frequency=1.0, damping=0.0).sde
    problem = rc.TailProbability(
        sde, field.above(1.0), 10 * angle_a_step, angle_a_step, scheme=scheme
    )
    x = torch.eye(2, dtype=torch.float64)
    assert torch.linalg.matrix_norm(problem.step(problem.index(1), x).y, 2) <= 1 + 1e-12


@given(st.floats(-2, 6))
def test_the_exponential_scheme_is_exact_for_a_linear_sde_of_any_stiffness(decades):
    rate = 10**decades
    sde = rc.SDE(lambda t, x: -rate * x, math.sqrt(2 * rate), 1.0, eps=1.0)
    problem = rc.FreeEnergy(sde, lambda x: x[..., 0], 1.0, 0.25, scheme="exponential")
    expected = math.exp(-rate) - 0.5 * math.expm1(-2 * rate)
    assert rc.exact(problem).log_value == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_halving_a_step_keeps_the_normals_independent(scheme):
    stepper = field.ringing(0.5, scheme=scheme).stepper
    normal, spare = torch.eye(2 * stepper.drives, dtype=torch.float64).chunk(2, -1)
    halves = torch.cat(stepper.halve(normal, spare), -1)
    assert torch.allclose(halves.T @ halves, torch.eye(len(halves)).double())


@pytest.mark.parametrize("scheme", SECOND_ORDER)
@pytest.mark.parametrize(("control", "order"), [(rc.g1, 1), (rc.g2, 1.5), (rc.g3, 2)])
def test_the_residuals_keep_their_orders_in_eps(scheme, control, order):
    problem, levels = small_problem().with_dt(0.05, scheme), [1e-3, 1e-4]
    built = control(problem)
    residuals = [rc.sva(problem.with_eps(eps), built, 0, 300).rms for eps in levels]
    assert fitted_order(levels, residuals) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_trains_on_strangs_chain(loss):
    problem = small_problem().with_dt(0.1, "strang")
    result = rc.estimate(problem, rc.train(problem, loss, steps=100, base="none"), 4000)
    assert_matches(result, rc.exact(problem).log_value)
    assert result.rel_error < 0.3 < 3 < rc.exact(problem).rel_error


def test_an_unknown_scheme_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'strang'"):
        field.cubic_tail(0.01, scheme="Strang ")
