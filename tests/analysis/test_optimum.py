import pytest
import torch
from conftest import named

import rarecontrol as rc
from rarecontrol.analysis.optimum import find_optimum
from rarecontrol.controls.plain import Plain
from rarecontrol.problems.derived.factors import factors


def test_the_control_error_of_a_constant_force():
    """With no drift and the reward c·x, the optimal shift is σc."""
    sde = rc.SDE(lambda t, x: 0 * x, [2.0, 1.0, 0.5], [0.0] * 3, 0.3)
    problem = rc.FreeEnergy(sde, lambda x: x.sum(-1), 3.0, 0.25)
    optimum = find_optimum(problem, 10)
    assert optimum.control_error(Plain(problem)) == pytest.approx(4 + 1 + 0.25)
    half = rc.potential(problem, lambda t, x: 0.5 * x.sum(-1))
    assert optimum.control_error(half) == pytest.approx(5.25 / 4)
    assert optimum.control_error(rc.g1(problem)) < 1e-16


def wells(pulls, coupling=0.0):
    pull = torch.tensor(pulls, dtype=torch.float64)
    sde = rc.SDE(lambda t, x: x - x**3 + coupling * x.roll(1, -1), 1.0, [-1.0] * len(pulls), 0.5)
    return rc.FreeEnergy(sde, lambda x: x @ pull + 2, 1.0, 0.1, lambda t, x: t - x.square().sum(-1))


def test_independent_coordinates_add_their_values_and_errors():
    problem, pulls = wells([1.0, 0.5, 1.0]), ([1.0], [0.5])
    assert factors(problem).groups == [[0, 2], [1]]
    whole, (first, second) = find_optimum(problem, 30), (find_optimum(wells(p), 30) for p in pulls)
    shared = (2 + 0.45) / 0.5  # the rewards that do not read x, which each factor has too
    assert whole.log_value == pytest.approx(2 * first.log_value + second.log_value - 2 * shared)
    errors = [each.control_error(Plain(each.paths.problem)) for each in (whole, first, second)]
    assert errors[0] == pytest.approx(2 * errors[1] + errors[2], rel=0.08)


def test_the_weakest_coupling_leaves_the_optimum_unknown():
    assert find_optimum(wells([1.0, 0.5, 1.0], coupling=1e-5), 30) is None


@pytest.mark.parametrize(
    ("name", "settings", "log_value"),
    [("quadratic_easy", {}, -5.47216), ("many_well", {"dimension": 50}, 40.81118)],
)
def test_published_values(name, settings, log_value):
    assert find_optimum(named(name, **settings), 30).log_value == pytest.approx(log_value, abs=1e-4)
