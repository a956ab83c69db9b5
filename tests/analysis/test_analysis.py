import math

import pytest
import torch
from conftest import REFERENCES, assert_matches, named, reference

import rarecontrol as rc
from rarecontrol.problems.findings.structure import is_linear_quadratic
from rarecontrol.solving.orders import fitted_order

SMALL_EPS = [0.02, 0.005, 0.00125]


@pytest.mark.parametrize(
    ("name", "dt", "build", "order"),
    [
        ("ou_quartic", 0.02, rc.g1, 1.0),
        ("ou_quartic", 0.02, rc.g2, 1.5),
        ("ou_quartic", 0.02, rc.g3, 2.0),
        ("multiplicative", 0.02, rc.g2, 1.5),
        ("multiplicative", 0.02, rc.g3, 2.0),
        ("langevin", 0.03, rc.g2, 1.5),
        ("langevin", 0.03, rc.g3, 2.0),
    ],
)
def test_the_residual_has_its_order_even_at_a_coarse_step(name, dt, build, order):
    problem = named(name, dt=dt)
    assert rc.orders(problem, build(problem), SMALL_EPS, 500).residual_order == pytest.approx(
        order, abs=0.1
    )


def test_the_final_residual_of_g2_has_its_known_size():
    problem = named("ou_quartic", 0.005)
    measured = rc.sva(problem, rc.g2(problem), order=0, paths=4000)
    assert float(measured.q_final.square().mean().sqrt()) == pytest.approx(1.04e-4, rel=0.15)


def test_Q_gives_the_log_weight_as_dt_goes_to_zero(small):
    steps, gaps = [0.02, 0.00125], []
    for dt in steps:
        measured = rc.sva(small.with_dt(dt), lambda t, x: (1 + t) * x[..., 0].sin(), 1.5, 400)
        predicted = measured.start_value / small.eps + small.eps**0.5 * measured.q
        gaps.append(float((predicted - measured.log_weights).square().mean().sqrt()))
    assert fitted_order(steps, gaps) == pytest.approx(0.5, abs=0.1)
    assert measured.log_mgf == pytest.approx(float((2 * measured.q).exp().mean().log()))


@pytest.mark.parametrize("dimension", [1, 3, 12])
def test_the_exact_solution_has_no_residual(dimension):
    problem = named("linear_quadratic", dimension=dimension)
    assert rc.sva(problem, rc.g2(problem), paths=50).rms < 1e-9
    check = rc.supersolution(problem, rc.g2(problem, twisted=True), paths=50)
    assert check.holds and check.log_rho_bound == pytest.approx(0, abs=1e-8)


def test_the_trace_estimate_serves_in_high_dimension():
    """For Brownian motion and g = a|x|², the residual is 2a²|x|² + a ε d."""
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [0.0] * 20, eps=1.0)
    problem = rc.FreeEnergy(sde, lambda x: 0.0, T=0.1, dt=0.001)
    measured = rc.sva(problem, lambda x: 0.5 * x.square().sum(-1), paths=50)
    assert float(measured.q_t_mean[0]) == pytest.approx(10.0)


def test_the_supersolution_bound_holds(small):
    control = rc.g1(small)
    check = rc.supersolution(small, control)
    assert not check.holds
    assert rc.exact(small, control).log_rho < check.log_rho_bound < math.inf


CHEAP, DEAR = ["ou_linear", "double_well", "two_instantons"], ["ou_quartic", "double_well_long"]


@pytest.mark.parametrize(
    ("name", "entry"), [*((name, 0) for name in CHEAP), *((name, -1) for name in CHEAP + DEAR)]
)
def test_exact_figures_match_the_references(name, entry):
    expected = REFERENCES[name]["values"][entry]
    problem = named(name, expected["eps"])
    assert pytest.approx(expected["Z"], abs=1e-4 if "two" in name else 1e-6) == rc.exact(problem).Z
    controls = {"naive": lambda p: None, "g1": rc.g1, "g2_twisted": lambda p: rc.g2(p, True)}
    for method, build in controls.items():
        if f"log_rho_{method}" in expected:
            found = rc.exact(problem, build(problem))
            assert found.converged and found.log_rho == pytest.approx(
                expected[f"log_rho_{method}"], rel=0.01
            )


def test_exact_values_in_the_plane_match_the_references():
    assert (
        pytest.approx(reference("swirl", eps=0.1)["Z"], abs=1e-5) == rc.exact(named("swirl", 0.1)).Z
    )
    assert rc.exact(named("tail_2d")).value == pytest.approx(9.124e-6, rel=0.002)


@pytest.mark.parametrize("sigma", [[[1.0, 0.5], [0.0, 0.7]], [[0.6], [0.8]]])
def test_the_plane_handles_correlated_and_singular_noise_and_twists(sigma):
    def drift(t, x):
        return torch.stack([x[..., 1] - x[..., 0] ** 3, -x[..., 0].sin() - x[..., 1]], -1)

    problem = rc.FreeEnergy(
        rc.SDE(drift, sigma, [0.0, 0.0], 0.2), lambda x: -((x[..., 0] - 2) ** 2), 1.0, 0.05
    )
    control = rc.g2(problem, twisted=True)
    truth, result = rc.exact(problem, control), rc.estimate(problem, control, 40_000)
    assert_matches(result, truth.log_value)
    assert result.log_rho == pytest.approx(truth.log_rho, rel=0.15)
    assert rc.estimate(problem, rc.optimal(problem), 2000).rel_error < result.rel_error


def test_the_closed_form_second_moment_matches_sampling():
    problem = named("linear_quadratic")
    result = rc.estimate(problem, rc.g1(problem), 50_000)
    assert result.log_rho == pytest.approx(
        rc.exact(problem, rc.g1(problem)).log_rho, abs=4 * result.log_rho_stderr
    )


def test_an_infinite_second_moment_is_reported():
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, 0.0, 1.0)
    assert (
        rc.exact(rc.FreeEnergy(sde, lambda x: 0.3 * x[..., 0] ** 2, 1.0, 0.1)).log_rho == math.inf
    )
    problem = rc.FreeEnergy(sde, lambda x: 0.3 * x[..., 0] ** 2 + 0.1 * x[..., 0].cos(), 1.0, 0.1)
    with pytest.warns(rc.RareControlWarning, match="keeps growing with the box"):
        assert not rc.exact(problem).converged


def test_exact_refuses_what_it_cannot_do():
    with pytest.raises(rc.RareControlError, match="dimension 10"):
        rc.exact(named("wells_10d"))
    with pytest.raises(rc.RareControlError, match="would take about"):
        rc.exact(named("swirl", 1e-3), seconds=1)
    with pytest.raises(rc.RareControlError, match="too much memory"):
        rc.exact(named("swirl", 1e-5))


def test_the_slopes_of_R_are_0_1_and_2():
    eps = [0.05, 0.01, 0.005]
    for build, slope in ((lambda p: None, 0), (rc.g1, 1), (lambda p: rc.g2(p, True), 2)):
        problems = [named("ou_quartic", e, dt=0.02) for e in eps]
        assert fitted_order(eps, [rc.exact(p, build(p)).R for p in problems]) == pytest.approx(
            slope, abs=0.15
        )


@pytest.mark.parametrize(
    ("name", "eps", "hidden"), [("double_well", 0.01, True), ("ou_quartic", 0.005, False)]
)
def test_the_adversary_predicts_the_true_variance(name, eps, hidden):
    problem = named(name, eps)
    worst = rc.adversary(problem, rc.g1(problem))
    assert worst.log_rho == pytest.approx(reference(name, eps=eps)["log_rho_g1"], rel=0.05)
    assert worst.hidden(10**6) == hidden


def test_the_adversary_finds_a_well_hidden_in_ten_rotated_dimensions():
    random = torch.Generator().manual_seed(1)
    rotation = torch.linalg.qr(torch.randn(10, 10, generator=random, dtype=torch.float64))[0]

    def drift(t, x):
        z = x @ rotation
        return torch.cat([z[..., :1] - z[..., :1] ** 3, -z[..., 1:]], -1) @ rotation.T

    sde = rc.SDE(drift, 1.0, -rotation[:, 0], 0.01)
    problem = rc.FreeEnergy(sde, lambda x: x @ rotation[:, 0], T=4.0, dt=0.01)
    assert rc.adversary(problem, rc.g1(problem)).log_rho == pytest.approx(75.46, rel=0.05)


@pytest.mark.parametrize("sigma", [lambda t: 0.2 + 2 * t, lambda t: t, lambda t: (-4 * t).exp()])
def test_noise_that_changes_in_time_acts_through_its_total_variance(sigma):
    def build(noise):
        sde = rc.SDE(lambda t, x: 0 * x, noise, 0.0, 0.1)
        return rc.FreeEnergy(sde, lambda x: x[..., 0] - x[..., 0] ** 4 / 4, T=1.0, dt=0.05)

    steady = float(sigma(0.05 * torch.arange(20).double()).square().mean().sqrt())
    found = rc.exact(build(lambda t, x: sigma(t).reshape(1, 1)))
    assert found.log_value == pytest.approx(rc.exact(build(steady)).log_value, abs=1e-3)


def test_a_narrow_step_is_not_taken_for_a_quadratic():
    def terminal(x):
        return x[..., 0] + 2 * ((x[..., 0] - 1.234).abs() < 0.01)

    sde = rc.SDE(lambda t, x: -x * (1 + (t > 0.5)), 1.0, [0.0])
    assert not is_linear_quadratic(rc.FreeEnergy(sde, terminal, 1.0, 0.1))
    assert is_linear_quadratic(rc.FreeEnergy(sde, lambda x: x[..., 0], 1.0, 0.1))


def test_a_narrow_bump_is_not_taken_for_a_quadratic():
    def reward(x):
        return x + 2 * (-((x - 2) ** 2) / 0.01).exp()

    sde = rc.SDE(lambda t, x: 0 * x, 1.0, 0.0, 0.1)
    x = torch.linspace(-2, 5, 70_001).double()
    truth = ((reward(x) - x**2 / 2) / 0.1).logsumexp(0) + math.log(1e-4 / (0.2 * math.pi) ** 0.5)
    found = rc.exact(rc.FreeEnergy(sde, lambda x: reward(x[..., 0]), T=1.0, dt=0.1))
    assert found.log_value == pytest.approx(float(truth), abs=1e-3)


def test_exact_refuses_a_thin_event_and_a_nan():
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, 0.0, 0.1)
    with pytest.raises(rc.RareControlError, match="thinner"):
        rc.exact(rc.TailProbability(sde, lambda x: 0.01 - (x[..., 0] - 1).abs(), 1.0, 0.01))
    with pytest.raises(rc.RareControlError, match="NaN"):
        rc.exact(rc.FreeEnergy(sde, lambda x: (x[..., 0] + 0.3).log(), 1.0, 0.1))
