import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import rarecontrol as rc
from rarecontrol.controls.plain import Plain
from rarecontrol.explaining.inverse.heights import Heights, HeightSampler, Part
from rarecontrol.explaining.inverse.reading import Anchor, Survival
from rarecontrol.support.entry import entry_point


def brownian(d=1):
    return rc.SDE(lambda t, x: 0 * x, 1.0, [0.0] * d)


def of_a_normal(level):
    return rc.TailProbability(brownian(), lambda x: level(x[..., 0]), 1.0)


def assert_right(found, level, shortfall):
    assert found.reliable
    assert abs(found.value - level) <= 4 * found.stderr + 1e-9
    assert abs(found.shortfall - shortfall) <= 4 * found.shortfall_stderr + 1e-9


def test_the_value_at_risk_of_a_lognormal_asset():
    sde = rc.SDE(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, [1.0])
    found = rc.quantile(rc.TailProbability(sde, lambda x: x[..., 0], 1.0), 1e-8)
    assert_right(found, 3.165782, 3.275984)
    # 2% of the probability, over the slope of its log.
    assert found.stderr < 1.3 * 0.02 * 0.2 * 3.1658 / 5.78
    assert found.interval()[0] < found.value < found.interval()[1]
    assert found.plot().axes[0].get_yscale() == "log" and "Reliable" in repr(found)


@pytest.mark.parametrize("probability", [0.97, 0.5, 0.1])
def test_a_probability_need_not_be_rare(probability):
    level = stats.norm.isf(probability)
    found = rc.quantile(of_a_normal(lambda z: z), probability)
    assert_right(found, level, stats.norm.pdf(level) / probability)
    assert found.stderr < 0.04


@pytest.mark.parametrize("probability", [0.6, 1e-7])
def test_an_exit_has_the_law_of_its_highest_level(probability):
    problem = rc.ExitProbability(brownian(), lambda x: x[..., 0] - 1, 1.0)
    top = stats.norm.isf(probability / 2)
    assert_right(
        rc.quantile(problem, probability), top - 1, 2 * stats.norm.pdf(top) / probability - 1
    )


def test_a_level_may_be_bounded():
    top = stats.norm.isf(1e-6)
    mean = integrate.quad(lambda z: math.tanh(z / 3) * stats.norm.pdf(z) / 1e-6, top, 12)[0]
    assert_right(rc.quantile(of_a_normal(lambda z: (z / 3).tanh()), 1e-6), math.tanh(top / 3), mean)


def test_a_cap_that_is_reached_more_often_than_asked_is_the_quantile():
    found = rc.quantile(of_a_normal(lambda z: z.clamp(max=2)), 1e-9)
    assert_right(found, 2, 2)
    assert found.stderr == 0 and found.reached == pytest.approx(stats.norm.sf(2), rel=0.08)


def test_a_count_has_a_whole_number_as_its_quantile():
    problem = rc.TailProbability(brownian(8), lambda x: (x > 0.5).sum(-1) - 2.0, 1.0)
    law = stats.binom(8, stats.norm.sf(0.5))
    found = rc.quantile(problem, 0.03)
    assert law.sf(5) < 0.03 < law.sf(4)
    assert_right(found, 3, law.expect(lambda k: k - 2, lb=5, conditional=True))
    assert found.reached == pytest.approx(law.sf(4), rel=0.08) and "atom" in repr(found)


def test_a_loss_that_is_mostly_zero_is_followed_beyond_its_plateau():
    top = stats.norm.isf(1e-7)
    found = rc.quantile(of_a_normal(lambda z: (z - 4).relu() - 1), 1e-7)
    assert_right(found, top - 5, stats.norm.pdf(top) / 1e-7 - 5)


def test_the_plateau_is_the_quantile_if_little_lies_above_it():
    found = rc.quantile(of_a_normal(lambda z: (z - 2.5).relu() - 1), 0.05)
    assert_right(found, -1, stats.norm.pdf(2.5) - 2.5 * stats.norm.sf(2.5) - 1)
    assert found.reached == pytest.approx(1)


def test_rare_losses_above_an_atom_enter_its_shortfall():
    found = rc.quantile(of_a_normal(lambda z: 1e6 * (z - 4.5).relu() - 1), 0.05)
    assert_right(found, -1, 1e6 * (stats.norm.pdf(4.5) - 4.5 * stats.norm.sf(4.5)) - 1)


@pytest.mark.parametrize("wall", [lambda x: x.clamp(max=1), lambda x: 1 - (1 - x).abs()])
def test_an_exits_height_ends_at_a_wall(wall):
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [0.0], after_step=wall)
    found = rc.quantile(rc.ExitProbability(sde, lambda x: x[..., 0] - 0.5, 1.0), 0.6)
    top = stats.norm.isf(0.3)
    mean = (2 * (stats.norm.pdf(top) - stats.norm.pdf(1)) + 2 * stats.norm.sf(1)) / 0.6
    assert_right(found, top - 0.5, mean - 0.5)


def test_paths_that_explode_beyond_the_set_leave_the_shortfall_unknown():
    sde = rc.SDE(lambda t, x: x * x - x, 1.0, [0.0], 0.1)
    with pytest.warns(rc.RareControlWarning, match="blow up"):
        found = rc.quantile(rc.ExitProbability(sde, lambda x: x[..., 0] - 1.5, 10.0), 0.3)
    level = found.value + 1.5
    check = rc.solve(rc.ExitProbability(sde, lambda x: x[..., 0] - level, 10.0), 0.02)
    assert check.value == pytest.approx(0.3, rel=0.1)


def test_an_unstable_chain_has_no_quantile():
    sde = rc.SDE(lambda t, x: -50 * x, 1.0, [0.0])
    with pytest.warns(rc.RareControlWarning, match="dt"):
        found = rc.quantile(rc.TailProbability(sde, lambda x: x[..., 0], 1.0, 0.05), 0.999)
    assert not found.reliable


@pytest.mark.parametrize("method", ["splitting", "subset"])
def test_particles_that_branch_give_the_heights_of_an_exit(method):
    problem = rc.ExitProbability(brownian(), lambda x: x[..., 0] - 2.5, 1.0, 0.05)
    result = replace(rc.estimate(problem, paths=1000), method=method, control=Plain(problem))
    sampler = entry_point(HeightSampler)(problem, result, 0.0)
    log_edge = math.log(2 * stats.norm.sf(2.5))
    survival = Survival(entry_point(sampler.draw)(20_000, 0), Anchor(0.0, log_edge, 0.0), None)
    found = survival.read(math.log(2 * stats.norm.sf(2.8)))
    assert abs(found.value - 0.3) < 4 * found.stderr < 0.06
    mean = stats.norm.pdf(2.8) / stats.norm.sf(2.8) - 2.5
    assert abs(found.shortfall - mean) < 4 * found.shortfall_stderr < 0.1


def test_the_error_bars_of_a_reading_hold_as_often_as_they_claim():
    random, misses, count = np.random.default_rng(0), [], 3000
    for _ in range(300):
        # Exponential heights, drawn from a law that is twice as wide.
        heights = random.exponential(2, count)
        sample = Heights((Part(heights, -heights / 2, np.arange(count)),), count)
        found = Survival(sample, Anchor(0.0, 0.02 * random.normal(), 0.02), None).read(-1.0)
        misses.append(
            [(found.value - 1) / found.stderr, (found.shortfall - 2) / found.shortfall_stderr]
        )
    assert np.abs(np.mean(misses, 0)).max() < 0.2
    assert np.std(misses, 0) == pytest.approx([1, 1], abs=0.15)


def test_a_probability_between_two_atoms_leaves_both_in_the_error_bar():
    heights = np.repeat([0.0, 1.0], 5000)
    sample = Heights((Part(heights, 0 * heights, np.arange(10_000)),), 10_000)
    survival = Survival(sample, Anchor(0.0, 0.0, 0.02), None)
    assert survival.read(math.log(0.5001)).stderr > 0.5
    assert survival.read(math.log(0.6)).stderr == 0


def test_a_budget_that_is_too_short_gives_no_number():
    with pytest.warns(rc.RareControlWarning, match="Raise seconds"):
        found = rc.quantile(of_a_normal(lambda z: z), 1e-9, seconds=1e-3)
    assert not found.reliable and found.cut_short and math.isnan(found.value)


@pytest.mark.parametrize("probability", [0, 1, 0.9999, -1e-3, "often"])
def test_a_probability_out_of_range_is_refused(probability):
    with pytest.raises(rc.RareControlError, match="probability"):
        rc.quantile(of_a_normal(lambda z: z), probability)


def test_other_quantities_are_sent_to_invert():
    with pytest.raises(rc.RareControlError, match=r"rc\.invert"):
        rc.quantile(rc.named_problem("ou_linear"), 0.1)
