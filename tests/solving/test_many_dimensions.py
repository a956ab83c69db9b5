import math

import numpy as np
import pytest
import torch
from conftest import assert_matches, assert_solved, log_mean_time
from drawn import many
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal

import rarecontrol as rc
from rarecontrol.controls.instanton_blend import instanton_blend
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.whole_noise import Family, WholeNoise
from rarecontrol.solving.long_time.other_wells import other_wells
from rarecontrol.splitting.ensemble import Importance
from rarecontrol.splitting.subset_check import by_subsets
from rarecontrol.splitting.subsets import level_leads
from rarecontrol.support.canvas import png


def still(d):
    return rc.SDE(lambda t, x: 0 * x, 1.0, torch.zeros(d))


@given(st.floats(-2, 30), st.sampled_from([0.05, 0.4, math.inf]), st.floats(-0.2, 0.2))
def test_a_family_draws_from_the_density_that_it_claims(edge, blur, bend):
    """Under any law q, the mean of another law's density over q's is 1."""
    axes, new = torch.eye(6)[:2], torch.tensor
    family = Family(
        directions=torch.eye(6)[2:4],
        edges=new([edge, edge + 0.1]),
        log_shares=new([0.0, -1.0]),
        blurs=new([blur, math.inf if edge < 5 else 0.1]),
        axes=axes,
        means=new([0.5, 0.0]),
        bends=new([bend, 0.0]),
        log_variances=new([[0.3, -1.0], [0.0, 0.2]]),
    )
    problem = rc.TailProbability(still(6), lambda x: x[..., 0] - 1, 1.0, 1.0)
    control = WholeNoise(problem, [family], new([0.5, 0.5]))
    normals = control.normals(4000, torch.Generator().manual_seed(0))
    ratios = (control.log_densities(normals)[:, 0] + control.log_ratio(normals)).exp()
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / math.sqrt(len(ratios))
    if edge < 2:
        weights = control.log_ratio(normals).exp() * (normals[:, 2] > edge)
        assert abs(weights.mean() - stats.norm.sf(edge)) < 5 * weights.std() / math.sqrt(4000)


@pytest.mark.parametrize(
    ("name", "settings", "value"),
    [
        ("heat", {"points": 1024}, 4.09035e-10),
        ("heat_energy", {"points": 64}, 1.16978e-7),
        ("heat_anywhere", {"points": 64}, 2.272e-8),
        ("curved", {}, 6.62061e-6),
        ("worst_of_100", {"correlation": 0.5}, 5.80366e-8),
        ("first_of_30", {}, 1.139373e-6),
    ],
)
def test_a_named_problem_has_its_exact_value(name, settings, value):
    assert_solved(rc.named_problem(name, **settings), value, rare=False)


@pytest.mark.parametrize("kind", [*many.KINDS, many.basket])
def test_a_drawn_problem_has_its_exact_value(kind):
    problem, log_value = kind(np.random.default_rng(3), 60)
    assert_solved(problem, math.exp(log_value), rare=False)


def test_a_sum_of_many_squares_is_tilted():
    problem = rc.TailProbability(still(100), lambda x: x.square().sum(-1) - 180, 1.0)
    assert assert_solved(problem, stats.chi2.sf(180, 100), rare=False).method == "tilt"


def test_a_route_that_owes_its_mass_to_many_directions_is_not_lost():
    """Its instanton costs 47 more than the other's, and yet it holds nearly all of the value."""

    def level(x):
        return torch.maximum(x[..., 0] - 4.5, x[..., 1:].square().sum(-1) - 114)

    problem = rc.TailProbability(still(64), level, 1.0, 1.0)
    result = rc.estimate(problem, rc.g1(problem), 4000)
    assert not result.reliable and "misses about" in result.reasons[-1]


def test_g1_is_not_trusted_where_it_serves_one_translate():
    problem = rc.named_problem("heat_anywhere", points=64, dt=0.5)
    result = rc.estimate(problem, rc.g1(problem), 2000)
    assert not result.reliable and "misses about" in result.reasons[-1]


def test_a_random_start_and_a_payoff_are_part_of_the_whole_noise():
    sde = rc.SDE(lambda t, x: -x, 1.0, [Normal(0.0, 2.0)] * 40)
    spread = math.sqrt(4 * math.exp(-2) - math.expm1(-2) / 2)
    problem = rc.Expectation(sde, lambda x: (x.sum(-1) / 40**0.5 / spread - 5).relu(), 1.0)
    assert_solved(problem, stats.norm.pdf(5) - 5 * stats.norm.sf(5))


def test_subset_simulation_serves_a_count():
    problem = rc.TailProbability(still(40), lambda x: (x > 1).sum(-1) - 17.5, 1.0)
    result = rc.solve(problem, rtol=0.06)
    assert result.method == "subset" and result.reliable and result.continuous
    assert_matches(result, stats.binom.logsf(17, 40, stats.norm.sf(1)))


def test_thousands_of_instantons_that_overlap_are_left_to_subset_simulation():
    problem = rc.TailProbability(still(40), lambda x: x.topk(4).values[..., -1] - 2.6, 1.0)
    result = rc.solve(problem, rtol=0.1)
    assert result.reliable and "g1" not in [attempt.name for attempt in result.attempts]
    assert_matches(result, stats.binom.logsf(3, 40, stats.norm.sf(2.6)))


def test_rays_find_a_route_that_the_level_hides():
    def level(x):
        return torch.maximum(1e9 * (x[..., 0] - 4), x[..., 1] - 4.5)

    problem = rc.TailProbability(still(8), level, 1.0, 1.0)
    with torch.no_grad():
        assert not level_leads(problem)
        check = by_subsets(Plain(problem), True)
    truth = math.log(stats.norm.sf(4) + stats.norm.sf(4.5))
    assert abs(check.log_value - truth) < 4 / math.sqrt(check.effective_families)


def hidden_well(potential_slope, eps):
    """One coordinate has the potential, and the others relax."""

    def drift(t, x):
        return torch.cat([-potential_slope(x[..., :1]), -x[..., 1:]], -1)

    sde = rc.SDE(drift, 1.0, [-1.0] + [0.0] * 33, eps)
    return rc.MeanExitTime(sde, lambda x: x[..., 0] - 0.7)


def test_a_long_mean_time_in_many_dimensions_has_its_quadrature_value():
    result = rc.solve(hidden_well(lambda y: y**3 - y, 0.07), rtol=0.08)
    assert result.method == "ensemble" and result.reliable, str(result)
    assert_matches(result, log_mean_time(lambda y: y**4 / 4 - y**2 / 2, 0.07, -3, -1, 0.7))


@pytest.mark.parametrize("written", [lambda y: y, lambda y: (3 * y).exp()])
def test_an_ensembles_importance_is_the_inverse_flux_up_to_the_bottleneck(written):
    before = torch.linspace(-1.5, 1.5, 200_000, dtype=torch.float64)
    density = (-4 * (before**2 - 1) ** 2 - 2 * before).exp()
    importance = Importance.of(written(before), written(before + 0.01), density)
    places = written(before.new_tensor([-0.5, 0.13, 1.0]))
    climbing, top, far_well = importance(places).log().tolist()
    assert top - climbing == pytest.approx(4 * (1 - 0.13**2) ** 2 + 0.26 - 1.25, abs=0.05)
    assert far_well == pytest.approx(top, abs=0.02)


def test_a_deep_well_behind_the_start_is_found_in_many_dimensions():
    def slope(y):
        return y**3 - y + 100 * (y + 2) * (-(((y + 2) / 0.25) ** 2)).exp()

    with torch.no_grad():
        assert "linger" in other_wells(hidden_well(slope, 0.07))[0].reasons[0]


def test_a_field_has_its_paths_its_picture_its_slopes_and_its_curve():
    problem = rc.named_problem("heat", points=40, dt=0.1)
    ensemble, spread = (
        rc.paths(problem, 200),
        3 / math.sqrt(2 * rc.asymptotics(problem).action / 0.1),
    )
    assert ensemble.reliable and ensemble.states[-1, :, 0].min() >= 3
    figure = ensemble.plot()
    assert "the instanton" in [axes.get_title() for axes in figure.axes] and png(figure)

    curve = rc.curve(problem, at=[-1.0, -0.5, 0.0], rtol=0.04)
    truth = stats.norm.logsf((3 + curve.at) / spread)
    assert curve.reliable.all() and (abs(curve.log_values - truth) < 4 * curve.log_stderr).all()

    def build(height):
        return rc.named_problem("heat", points=40, dt=0.1, height=height)

    slope = rc.sensitivity(build, {"height": 3.0}, rtol=0.03)["height"]
    hazard = stats.norm.pdf(3 / spread) / stats.norm.sf(3 / spread) / spread
    assert slope.reliable and abs(slope.slope + hazard) < 4 * slope.stderr + 0.01 * hazard


@pytest.mark.parametrize("judge", [rc.adversary, rc.exact])
def test_a_judge_of_steps_refuses_a_control_of_the_whole_noise(judge):
    problem = rc.named_problem("worst_of_100", dimension=40)
    control = rc.solve(problem, rtol=0.1).control
    with pytest.raises(ValueError, match="step by step"):
        judge(control.problem, control)


def test_the_equator_of_a_sum_of_squares_has_no_huge_weights():
    """Some per cent of the value lie there, far inside the paraboloid at either instanton."""
    with torch.no_grad():
        control = instanton_blend(rc.named_problem("heat_energy", points=64, dt=1.0))
        family = control.each_family[1]
        normals = torch.randn(500, control.size, generator=torch.Generator().manual_seed(0))
        turn = torch.linspace(0, 2 * math.pi, 500)
        places = 0.0, 6.4 * turn.cos(), 6.4 * turn.sin()
        for axis, place in zip((*family.directions, *family.axes[:2]), places, strict=True):
            normals += (place - normals @ axis)[:, None] * axis
        assert control.log_ratio(normals).quantile(0.9) - math.log(1.16978e-7) < math.log(100)
