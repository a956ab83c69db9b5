import math

import numpy as np
import pytest
import torch
from conftest import assert_matches
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

import rarecontrol as rc
from rarecontrol.controls.instanton_blend import instanton_blend
from rarecontrol.instanton.matrix_free.crowd import crowd
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.instanton.matrix_free.spectrum import leading


def ring(t, x):
    return 0.5 * (x.roll(1, -1) - x) - x**3 + t


def small(kind):
    sde = rc.SDE(ring, lambda t, x: 1 + 0.2 * x.sin(), [Normal(0.0, 0.3), 0.1, -0.2], 0.3)
    if kind is rc.FreeEnergy:
        return kind(
            sde, lambda x: x[..., 0] ** 2, 1.0, 0.1, lambda t, x: x[..., 1], scheme="strang"
        )
    return kind(sde, lambda x: x[..., 0] + x[..., 1] ** 2 - 1.5, 1.0, 0.1, scheme="strang")


@pytest.mark.parametrize("kind", [rc.TailProbability, rc.ExitProbability, rc.FreeEnergy])
@torch.no_grad()
def test_the_adjoint_gives_the_gradient_in_all_of_the_noise(kind):
    function, random = PathFunction(small(kind)), torch.Generator().manual_seed(0)
    normals, along = function.draw(6, random), 1e-5 * function.draw(6, random)
    _, when, slope = function.with_slope(normals)
    ahead, behind = (function(normals + side * along, when).value for side in (1, -1))
    assert torch.allclose(ahead - behind, 2 * (slope * along).sum(-1), rtol=1e-4, atol=1e-9)


@given(st.floats(1.5, 3), st.floats(-30, 0.9))
def test_lanczos_finds_repeated_eigenvalues_and_the_trace_of_the_rest(power, first):
    values = torch.cat([torch.tensor([first]), 0.8 * torch.arange(1, 300.0).repeat(2) ** -power])
    values = values.double()
    found = leading(lambda rows: rows * values, values, lambda left: left.rest_square < 2e-4)
    exact = values[values.abs().argsort(descending=True)]
    assert torch.allclose(found.values[:5], exact[:5], atol=1e-3)
    assert found.log_determinant == pytest.approx(float((-values).log1p().sum()), abs=0.02)


@pytest.mark.parametrize("noise", ["additive", "multiplicative"])
@pytest.mark.parametrize("kind", [rc.TailProbability, rc.FreeEnergy])
def test_products_give_what_the_riccati_matrices_do(kind, noise, monkeypatch):
    def build():
        sigma = 1.0 if noise == "additive" else lambda t, x: 1 + 0.2 * x.sin()
        sde = rc.SDE(ring, sigma, [0.0, 0.1, -0.2, 0.3], 0.05)
        return kind(
            sde, lambda x: x[..., 0] + 0.3 * x[..., 1] ** 2 - 1.3, 1.0, 0.05, scheme="strang"
        )

    dense = rc.asymptotics(build())
    monkeypatch.setattr("rarecontrol.instanton.asymptotics.needs_no_matrix", lambda problem: True)
    free = rc.asymptotics(build())
    assert free.spectrum and pytest.approx(dense.Z0, rel=1e-5) == free.Z0
    assert free.prefactor == pytest.approx(dense.prefactor, rel=0.01)


def heat_variances(points):
    rates = 1 + 0.04 * (points * np.sin(np.pi * np.arange(points) / points)) ** 2
    return -np.expm1(-2 * rates) / (2 * rates)


def test_the_prefactor_of_a_sum_of_squares_counts_every_mode():
    variances, problem = heat_variances(128), rc.named_problem("heat_energy", points=128, dt=0.5)
    action, ratios = 1.5 / (2 * variances[0]), variances[1:] / variances[0]
    found = rc.asymptotics(problem)
    assert found.action == pytest.approx(action, rel=1e-5)
    assert found.prefactor == pytest.approx((2 * action * np.prod(1 - ratios)) ** -0.5, rel=0.01)
    assert found.shares == pytest.approx((0.5, 0.5), abs=0.01)
    assert found.spectrum[:2] == pytest.approx([ratios[0]] * 2, rel=1e-3)


def test_every_member_of_a_maximum_is_found_whatever_its_units():
    units = torch.logspace(-3, 3, 80, dtype=torch.float64)
    sde = rc.SDE(lambda t, x: 0 * x, units, torch.zeros(80))
    problem = rc.TailProbability(sde, lambda x: (x.abs() - 5 * units).amax(-1), 1.0, 0.25)
    with torch.no_grad():
        found = crowd(problem)
    assert found.complete and len(found.optima) == 160
    assert torch.allclose(found.optima.exponent, torch.tensor(-12.5).double(), atol=0.05)


def test_the_instanton_controls_serve_a_field(tmp_path):
    problem = rc.named_problem("kdv", points=48, height=4.0, eps=0.5, dt=1 / 24, scheme="etdrk4")
    with torch.no_grad():
        blend = instanton_blend(problem)
    controls = rc.g1(problem), rc.g2(problem), rc.g2(problem, twisted=True), blend
    first, *others = results = [rc.estimate(problem, each, 3000) for each in controls]
    for result in others:
        assert_matches(result, first.log_value, slack=4 * first.log_stderr)
        assert result.rel_error < 0.7 * first.rel_error
    assert rc.sva(problem, controls[2], paths=64).rms < rc.sva(problem, controls[0], paths=64).rms
    for control, result in zip(controls[2:], results[2:], strict=True):
        control.save(tmp_path / "control.pt")
        again = rc.estimate(problem, rc.load(tmp_path / "control.pt", problem), 3000)
        assert again.log_value == result.log_value


def test_a_low_rank_g2_has_no_variance_where_its_rank_is_enough():
    sde = rc.named_problem("heat", points=64).sde
    problem = rc.FreeEnergy(sde, lambda u: u[..., 0] - u.mean(-1) ** 2, 1.0, 0.125)
    result = rc.estimate(problem, rc.g2(problem, twisted=True), 500)
    assert result.log_value == pytest.approx(rc.asymptotics(problem).log_value, abs=0.02)
    assert result.rel_error < 0.1


def test_the_least_action_of_a_linear_field_is_that_of_its_stationary_law():
    rates = 1 + 0.04 * (64 * np.sin(np.pi * np.arange(64) / 64)) ** 2
    found = rc.minimum_action(rc.named_problem("heat", points=64).sde, lambda u: u[..., 0] - 3)
    assert abs(found.action - 9 / (1 / rates).sum()) < 2 * found.error < 0.03 * found.action
    assert found.path[-1, 0] == pytest.approx(3, abs=0.02)


@pytest.mark.study
def test_kdv_has_its_published_action_and_prefactor():
    found = rc.asymptotics(rc.named_problem("kdv"))
    assert found.action == pytest.approx(34.726, rel=0.01)
    assert found.prefactor == pytest.approx(1.079e-2, rel=0.01)
    assert math.isclose(found.spectrum[0], -57, rel_tol=0.02)
