import math

import pytest
import torch
from conftest import assert_matches, small_problem
from scipy.stats import norm

import rarecontrol as rc

BROWNIAN = rc.SDE(lambda t, x: 0 * x, 1.0, [0.0], 1.0)
TAIL = rc.TailProbability(BROWNIAN, lambda x: x[..., 0] - 4.5, T=1.0, dt=0.05)


def test_intervals_hold_over_forty_seeds():
    runs = [rc.split(TAIL, paths=20_000, seed=seed) for seed in range(40)]
    held = [low <= norm.sf(4.5) <= high for low, high in (run.interval() for run in runs)]
    assert sum(run.reliable for run in runs) >= 36
    assert sum(held) >= 36


def test_it_is_unbiased_with_very_few_particles(brief_learning):
    problem = rc.TailProbability(BROWNIAN, lambda x: x[..., 0] - 2.5, T=1.0, dt=0.125)
    runs = [rc.split(problem, paths=32, seed=seed) for seed in range(400)]
    values = torch.tensor([run.value for run in runs])
    assert abs(values.mean() - norm.sf(2.5)) < 4 * values.std() / 20
    assert not any(run.reliable for run in runs)


def test_an_exit_with_no_dt_matches_the_reflection_principle(any_learning):
    problem = rc.ExitProbability(BROWNIAN, lambda x: x[..., 0] - 4.5, T=1.0)
    result = rc.split(problem, paths=30_000)
    assert result.reliable and result.continuous and result.log_stderr < 0.06
    assert_matches(result, math.log(2 * norm.sf(4.5)))


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_committor_matches_the_gamblers_ruin(unit, any_learning):
    sde = rc.SDE(lambda t, x: 0 * x - unit, unit, [0.1 * unit], 0.2)
    problem = rc.Committor(sde, lambda x: -x[..., 0], lambda x: x[..., 0] - unit, dt=0.01)
    result = rc.split(problem, paths=20_000)
    assert result.reliable and result.log_stderr < 0.06
    assert_matches(result, math.log(math.expm1(1) / math.expm1(10)))


def test_paths_that_a_strong_drift_soon_ends_are_resolved():
    sde = rc.SDE(
        lambda t, x: -x * torch.tensor([0.0, 1, 1, 2, 1]) - torch.eye(5)[0] * 4,
        1.0,
        [0.25, 0, 0, 0, 0],
        0.5,
    )
    problem = rc.Committor(sde, lambda x: -x[..., 0], lambda x: x[..., 0] - 0.9, dt=0.005)
    result = rc.split(problem, paths=20_000)
    assert result.reliable and result.log_stderr < 0.08
    assert_matches(result, math.log(math.expm1(16 * 0.25) / math.expm1(16 * 0.9)))


@pytest.mark.parametrize(
    "score", [lambda x: -1e6 * x[..., 0].floor_divide(0.01), lambda t, x: x[..., 0] ** 3]
)
def test_a_users_coordinate_needs_no_scale_direction_or_derivative(score, any_learning):
    result = rc.split(TAIL, score, paths=30_000)
    assert result.reliable and result.log_stderr < 0.1
    assert_matches(result, norm.logsf(4.5))


def test_an_event_that_is_not_rare_is_sampled_plainly():
    problem = rc.TailProbability(BROWNIAN, lambda x: x[..., 0] - 0.5, T=1.0, dt=0.25)
    result = rc.split(problem, paths=20_000)
    assert result.reliable
    assert result.rel_error == pytest.approx(math.sqrt(1 / norm.sf(0.5) - 1), rel=0.05)
    assert_matches(result, norm.logsf(0.5))


def test_resampling_rescues_a_rough_potential():
    sde = rc.SDE(lambda t, x: -x, 1.0, [0.0], 0.1)
    problem = rc.FreeEnergy(sde, lambda x: 0 * x[..., 0], 40.0, 0.1, lambda t, x: 0.5 * x[..., 0])
    rough = rc.potential(problem, lambda x: 0.3 * x[..., 0])
    assert not rc.estimate(problem, rough, paths=20_000).reliable
    result = rc.split(problem, rough, paths=20_000)
    assert result.reliable
    assert_matches(result, rc.exact(problem).log_value)


def test_a_control_that_covers_one_route_is_flagged():
    """Out of a square, whose top is a little farther than its right side."""
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [0.0, 0.0], 0.05)

    def level(x):
        return torch.maximum(x[..., 0] - 1, x[..., 1] - 1.03)

    problem = rc.ExitProbability(sde, level, T=1.0, dt=0.02)
    rightwards = rc.potential(problem, lambda x: x[..., 0])
    result = rc.estimate(problem, rightwards, paths=20_000)
    whole = 2 * norm.sf(1 / 0.05**0.5) + 2 * norm.sf(1.03 / 0.05**0.5)
    assert result.log_value < math.log(whole) - 10 * result.log_stderr
    assert not result.reliable and "misses about" in result.reasons[0]
    assert_matches(rc.split(problem, paths=30_000), math.log(whole))


def test_a_level_need_only_be_defined_where_paths_go(any_learning):
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [0.0], 1.0)
    problem = rc.ExitProbability(sde, lambda x: ((x[..., 0] + 7) / 11).log(), T=1.0, dt=0.01)
    result = rc.split(problem, paths=20_000)
    assert result.reliable
    assert_matches(result, math.log(2 * norm.sf(4)))


@pytest.mark.study
@pytest.mark.parametrize("seed", [0, 1])
def test_one_score_values_a_route_that_waits_in_a_well(seed):
    result = rc.solve(rc.named_problem("three_holes", eps=0.2, dt=None), 0.02, seed=seed)
    assert result.reliable and result.attempts[-1].name == "splitting"
    assert_matches(result, math.log(4.36e-11))


@pytest.mark.study
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_one_score_steers_over_a_steep_boundary(seed):
    result = rc.solve(rc.named_problem("ou_exit_time", eps=0.1, dt=None), 0.02, seed=seed)
    assert result.reliable and result.paths < 200_000
    assert_matches(result, math.log(6545.7))


def test_an_event_out_of_reach_has_no_error_bar():
    sde = rc.SDE(lambda t, x: 0 * x, [[1.0], [0.0]], [0.0, 0.0], 1.0)
    result = rc.split(rc.TailProbability(sde, lambda x: x[..., 1] - 1, 1.0, 0.25), paths=1000)
    assert not result.reliable and result.interval() == (0, math.inf)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: rc.split(small_problem()), "needs a potential"),
        (lambda: rc.split(rc.MeanExitTime(BROWNIAN, lambda x: x[..., 0] - 1, 0.1)), "mean times"),
        (lambda: rc.split(TAIL, "height"), "score"),
        (lambda: rc.split(TAIL, lambda x: x[..., 0].log()), "score"),
        (lambda: rc.split(TAIL, paths=1), "paths"),
    ],
)
def test_bad_input_is_refused(call, message, brief_learning):
    with pytest.raises(rc.RareControlError, match=message):
        call()


@pytest.mark.parametrize(("steps", "harmless"), [(420, True), (60, False)])
def test_cut_off_particles_count_only_if_they_could_move_the_estimate(
    steps, harmless, brief_learning
):
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [0.1], 0.2)
    problem = rc.Committor(sde, lambda x: -x[..., 0], lambda x: x[..., 0] - 1, 0.02, steps)
    result = rc.split(problem, paths=8000)
    assert result.cut_off and result.reliable == harmless, str(result)
    assert_matches(result, math.log(0.1))
