"""A problem that is changed after it was built gives the new answer or a refusal."""

import math

import numpy as np
import pytest
import torch
from closed_forms import first, spring
from torch import distributions as laws
from torch import nn

import rarecontrol as rc


def pulled(sde, dt=1.0, **options):
    """Z = E X_1 + ½ Var X_1."""
    return rc.FreeEnergy(sde, first, 1.0, dt, **options)


def Z(problem):
    return rc.estimate(problem, rc.g2(problem), 16).Z


@pytest.mark.parametrize("name", ["T", "dt", "eps", "level", "sde", "scheme", "max_steps"])
def test_a_problem_refuses_an_assignment(name):
    problem = rc.ExitProbability(rc.SDE(spring, 1.0, 0.0), lambda x: first(x) - 1, 1.0, 0.5)
    for variant in (problem, problem.with_eps(2.0), problem.with_dt(0.25)):
        with pytest.raises(ValueError, match=f"{name} cannot be changed"):
            setattr(variant, name, 2.0)
    assert (problem.T, problem.dt, problem.eps) == (1.0, 0.5, 1.0)


@pytest.mark.parametrize("name", ["drift", "sigma", "x0", "eps", "calculus", "after_step"])
def test_an_sde_refuses_an_assignment_and_takes_a_label(name):
    sde = rc.SDE(spring, 1.0, 0.0)
    with pytest.raises(ValueError, match=f"{name} cannot be changed.*new {name}"):
        setattr(sde, name, 2.0)
    sde.label = "first"
    sde.label = "second"
    assert sde.eval().label == "second"


@pytest.mark.parametrize("make", [torch.ones, np.ones, lambda size: [1.0] * size])
@pytest.mark.parametrize("name", ["sigma", "x0"])
def test_an_array_that_is_changed_in_place_is_refused(name, make):
    given = {"sigma": make(1), "x0": make(1)}
    problem = pulled(rc.SDE(spring, **given))
    assert pytest.approx(0.5) == Z(problem)
    given[name][0] = 2.0
    with pytest.raises(ValueError, match=f"{name} was changed in place"):
        Z(problem)


def test_a_law_that_is_changed_is_refused_and_one_that_is_used_is_not():
    law = laws.Bernoulli(torch.tensor(0.5))
    problem = pulled(rc.SDE(spring, 1.0, law))
    law.log_prob(law.sample())
    assert rc.estimate(problem, None, 10).paths == 10
    law.probs.mul_(0.5)
    with pytest.raises(ValueError, match="x0 was changed in place"):
        rc.estimate(problem, None, 10)


class Pushing(nn.Module):
    def __init__(self):
        super().__init__()
        self.force, self.factor = nn.Parameter(torch.ones(1)), 1.0

    def forward(self, t, x):
        return self.factor * self.force + 0 * x


def test_a_modules_weights_and_attributes_are_followed():
    module = Pushing()
    problem = pulled(rc.SDE(module, 1.0, 0.0))
    found = [Z(problem)]
    module.force.data.mul_(2)
    found += [Z(problem), rc.exact(problem).Z]
    module.factor = 3.0
    assert [*found, Z(problem)] == pytest.approx([1.5, 2.5, 2.5, 6.5])


def test_a_schemes_tables_follow_the_drift_and_sigma():
    rate = [1.0]
    problem = pulled(rc.SDE(lambda t, x: -rate[0] * x, 1.0, 0.0), scheme="exponential")
    rate[0] = 4.0
    problem.sde.constant_sigma.values.mul_(2)
    assert pytest.approx(4 * (1 - math.exp(-8)) / 16) == Z(problem)


def test_a_function_may_come_to_read_the_time_and_the_state():
    on = {"time": False, "state": False}

    def sigma(t, x):
        return 1 + x**2 if on["state"] else torch.ones_like(x)

    def build():
        sde = rc.SDE(lambda t, x: 0 * x + (t if on["time"] else 0), sigma, 0.5, 0.1, "stratonovich")
        return rc.Expectation(sde, first, 1.0, 0.25, scheme="strang")

    problem = build()
    on.update(time=True, state=True)
    assert rc.estimate(problem, None, 200) == rc.estimate(build(), None, 200)


def test_a_stationary_law_is_not_kept_for_another_drift():
    rate = [1.0]
    problem = pulled(rc.SDE(lambda t, x: -rate[0] * x, 1.0, 0.0).stationary())
    rate[0] = 4.0
    with pytest.raises(ValueError, match=r"changed since stationary\(\)"):
        Z(problem)


def test_a_set_that_moves_over_the_start_is_refused():
    edge = [1.0]
    problem = rc.ExitProbability(rc.SDE(spring, 1.0, 0.0), lambda x: first(x) - edge[0], 1.0, 0.5)
    edge[0] = -1.0
    with pytest.raises(ValueError, match="already lies in the set"):
        rc.estimate(problem, None, 10)


def test_a_builder_may_reuse_a_module_and_an_array_but_not_a_closure():
    module, sigma, shared = Pushing(), torch.ones(1, dtype=torch.float64), {}

    def reusing(force, noise):
        module.factor, sigma[0] = force, noise
        return pulled(rc.SDE(module, sigma, 0.0))

    def overwriting(force):
        shared["force"] = force
        return pulled(rc.SDE(lambda t, x: 0 * x + shared["force"], 1.0, 0.0))

    slopes = rc.sensitivity(reusing, {"force": 1.0, "noise": 2.0}, rtol=0.03)
    assert [each.slope for each in slopes.values()] == pytest.approx([1, 2], rel=0.12)
    with pytest.raises(ValueError, match="build changed the drift"):
        rc.sensitivity(overwriting, {"force": 1.0})
