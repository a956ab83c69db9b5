import math
from dataclasses import replace

import pytest
import torch
from conftest import assert_matches, named, reference
from torch import nn

import rarecontrol as rc
from rarecontrol.controls.networks import DefaultNetwork
from rarecontrol.sampling.batch import Batch
from rarecontrol.solving.estimators import neural, weighted
from rarecontrol.training.course import Course
from rarecontrol.training.losses import LOSSES
from rarecontrol.training.settings import Settings


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_finds_the_optimum_of_a_linear_quadratic_problem(loss):
    problem = named("linear_quadratic", dimension=2, dt=0.1)
    # With a gradient for a drift, a loss that forgot to transpose its Jacobian would pass.
    slopes = torch.func.jacrev(lambda x: problem.sde.drift(x.new_zeros(()), x))(problem.sde.x0)
    assert abs(slopes[0, 1] - slopes[1, 0]) > 0.5
    control = rc.train(problem, loss, steps=200, base="none")
    assert rc.estimate(problem, control, 4000).rel_error < 0.06 < 1 < rc.exact(problem).rel_error
    assert float(control(0.0, problem.sde.x0)) == pytest.approx(rc.exact(problem).Z, abs=2e-3)
    step = problem.step(problem.index(5), problem.sde.x0[None])
    optimum = rc.g2(problem, twisted=True).proposal(step).shift
    assert torch.allclose(control.proposal(step).shift, optimum, atol=0.05)


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_is_stable_where_weights_overflow(loss, small):
    problem = small.with_eps(1e-4)
    control = rc.train(problem, loss, steps=60, base="g1")
    assert (
        rc.estimate(problem, control, 2000).rel_error
        <= 1.1 * rc.estimate(problem, rc.g1(problem), 2000).rel_error
    )


@pytest.mark.parametrize(("dimension", "local"), [(1, False), (5, False), (5, True)])
def test_the_written_out_gradient_is_the_gradient(dimension, local):
    torch.manual_seed(0)
    network = DefaultNetwork(3, dimension, dimension, 8, 3, local).double()
    for parameter in network.parameters():
        nn.init.normal_(parameter, std=0.5)
    features, z = torch.randn(1, 3).double(), torch.randn(6, dimension).double().requires_grad_()
    value, slope, _ = network(features, z)
    assert torch.allclose(slope, torch.autograd.grad(value.sum(), z)[0])
    with torch.no_grad():
        assert torch.allclose(slope, network(features, z)[1])


def test_training_leaves_no_hidden_variance_where_g1_has_much():
    problem = named("double_well", dt=0.04)
    control = rc.train(problem, steps=700)
    assert rc.exact(problem, control).log_rho < 0.1 < 50 < rc.exact(problem, rc.g1(problem)).log_rho


def test_the_starting_control_is_kept_when_training_harms(small):
    harmed = rc.train(small, steps=30, base="g2", learning_rate=100.0)
    start = rc.train(small, steps=0, base="g2")
    assert rc.estimate(small, harmed, 2000) == rc.estimate(small, start, 2000)


def test_a_twist_beats_the_best_drift(small):
    errors = [
        rc.exact(
            small, rc.train(small, "log_variance", steps=200, base="none", twisted=t)
        ).rel_error
        for t in (False, True)
    ]
    assert errors[1] < 0.5 * errors[0] < 0.15


def test_one_network_serves_a_range_of_eps(small):
    control = rc.train(small, steps=400, eps=[0.05, 1.0], base="none")
    for eps in (0.05, 0.2, 1.0):
        truth = rc.exact(small.with_eps(eps), control)
        assert truth.rel_error < 0.1
        assert float(control.on(small.with_eps(eps))(0.0, [0.0])) == pytest.approx(
            truth.Z, abs=0.02
        )


@pytest.mark.parametrize("base", ["none", "mixture"])
def test_a_network_keeps_both_modes(base):
    problem = named("two_instantons")
    result = rc.estimate(problem, rc.train(problem, steps=300, base=base), 10_000)
    assert_matches(result, reference("two_instantons", eps=0.01)["Z"] / 0.01)
    assert result.rel_error < 0.5


def test_a_smoothed_tail_is_still_estimated_sharply():
    problem = named("tail_2d", dt=0.04)
    result = rc.estimate(problem, rc.train(problem, steps=300, base="none"), 30_000)
    assert_matches(result, rc.exact(problem).log_value, slack=0.005)
    assert result.rel_error < 1.5
    assert 0.5 < rc.sva(problem, rc.g2(problem), paths=200).hit_fraction < 1


class Quadratic(nn.Module):
    def __init__(self):
        super().__init__()
        self.coefficients = nn.Parameter(torch.zeros(3, 2))

    def forward(self, t, x):
        return (
            (torch.cat([t**0, t, t**2], -1) @ self.coefficients) * torch.cat([x, x**2], -1)
        ).sum(-1)


@pytest.mark.parametrize(
    "build", [Quadratic, lambda: nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))]
)
def test_a_users_own_network_trains_saves_and_loads(build, small, tmp_path):
    torch.manual_seed(0)
    control = rc.train(small, steps=300, base="none", network=build(), learning_rate=0.05)
    result = rc.estimate(small, control, 2000)
    assert result.rel_error < 0.3
    control.save(tmp_path / "own.pt")
    with pytest.raises(ValueError, match="your own network"):
        rc.load(tmp_path / "own.pt", small)
    assert rc.estimate(small, rc.load(tmp_path / "own.pt", small, network=build()), 2000) == result


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "logvariance"}, "Did you mean 'log_variance'"),
        ({"base": "g7"}, "Unknown base"),
        ({"seconds": 0}, "seconds must be positive"),
        ({"width": 10**7}, "GiB of memory"),
        ({"network": nn.Linear(5, 1)}, "network must map"),
    ],
)
def test_bad_settings_are_refused(options, message, small):
    with pytest.raises(ValueError, match=message):
        rc.train(small, **options)


@pytest.mark.parametrize("name", ["ou_quartic", "two_instantons", "tail_2d"])
def test_solve_meets_its_tolerance_without_training(name):
    problem = named(name)
    result = rc.solve(problem, rtol=0.01)
    assert result.reliable and result.log_stderr <= 0.01
    assert result.method != "neural" and result.method in result.explanation
    assert_matches(result, rc.exact(problem).log_value)


def test_solve_trains_once_an_answer_that_seemed_sure_has_failed(monkeypatch):
    judge = weighted.judge

    def distrust_plain_runs(control, *run):
        result = judge(control, *run)
        return replace(result, reasons=("distrusted",)) if control.kind == "plain" else result

    monkeypatch.setattr(weighted, "judge", distrust_plain_runs)
    monkeypatch.setattr(weighted, "search_is_cheap", lambda problem: False)
    monkeypatch.setattr(neural, "_FIRST_UPDATES", 60)
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [0.0, 0.0], 1.0)
    result = rc.solve(rc.FreeEnergy(sde, lambda x: 0.1 * x[..., 0], 1.0, 0.25))
    assert result.reliable and result.method == "neural"
    assert_matches(result, 0.005)


def test_a_round_of_training_goes_on_from_the_last_and_leaves_its_control_alone(small):
    with torch.no_grad():
        course = Course(small, Settings([small.eps], seconds=1000), base="none")
        rounds = course.rounds(first=0.7)
        assert next(rounds) == pytest.approx(1.4)
        early, steps = course.best(), course.module.step
        weights = [part.clone() for part in early.parameters()]
        next(rounds)
    assert course.module.round.first_step == steps < course.module.step
    assert all(map(torch.equal, weights, early.parameters()))
    assert rc.exact(small, course.best()).log_rho < rc.exact(small, early).log_rho


def test_training_without_a_budget_stops_when_it_has_enough(tmp_path, monkeypatch):
    """g2 is exact here. The checkpoint then asks for no more."""
    monkeypatch.setattr("rarecontrol.training.train._FIRST_SECONDS", 0.5)
    monkeypatch.setattr("rarecontrol.training.updates.module._LEAST_STEPS", 1)
    problem, path, states = named("ou_linear", T=0.2), tmp_path / "checkpoint.pt", []
    for _ in range(2):
        rc.train(problem, checkpoint=path)
        states.append(torch.load(path, weights_only=True)["state"])
    assert states[0]["step"] == states[1]["step"] > 0
    assert len(states[0]["candidates"]) == 2


def test_solve_says_when_it_cannot():
    """A well that changes in time has no one rate, so paths would have to be followed whole."""
    sde = rc.SDE(lambda t, x: -(1.1 + 0.1 * torch.sin(t)) * x, 1.0, [0.0], 0.1)
    problem = rc.MeanExitTime(sde, lambda x: x[..., 0] - 1, 0.01, max_steps=2000)
    result = rc.solve(problem, seconds=20)
    assert not result.reliable and "Cannot reach" in result.reasons[0]
    assert "max_steps" in result.explanation


def test_stretches_of_a_long_path_favour_its_start_and_its_end():
    problem, length = named("well_committor", dt=0.01), torch.tensor([10, 10, 10_000])
    zeros = torch.zeros(10_001, 3, 1)
    batch = Batch(problem, zeros, zeros[1:], zeros[1:, :, 0], zeros[0, :, 0], length, 0 * length)
    first = batch.stretches(4000, 16, torch.Generator().manual_seed(0)).first
    first = first[first > 0]
    assert 0.2 < (first < 20).double().mean() < 0.4 and 0.3 < (first > 9960).double().mean() < 0.5


@pytest.mark.study
def test_a_network_keeps_the_route_that_rests_in_a_well():
    problem = named("three_holes", 0.2)
    control = rc.train(problem, steps=3500)
    in_the_well = control.value(0, torch.tensor([[0.0, 1.5]]).double()) / problem.eps
    assert float(in_the_well) == pytest.approx(math.log(0.5), abs=0.7)
