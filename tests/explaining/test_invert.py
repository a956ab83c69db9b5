import math

import numpy as np
import pytest
from scipy import stats

import rarecontrol as rc
from rarecontrol.explaining.inverse.root_search import RootSearch
from rarecontrol.explaining.inverse.roots import Line, Point
from rarecontrol.explaining.inverse.rough import rough_log
from rarecontrol.support.entry import entry_point

EVERYWHERE = -math.inf, math.inf


def tail(level, eps=1.0):
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [0.0], eps)
    return rc.TailProbability(sde, lambda x: x[..., 0] - level, 1.0)


def assert_right(found, root):
    assert found.reliable and abs(found.value - root) < 4 * found.stderr


def test_the_noise_for_a_probability_is_found_from_far_away():
    found = rc.invert(lambda eps: tail(0.1, eps), stats.norm.sf(5), start=1.0)
    assert_right(found, 4e-4)
    # log P has the slope 25.9/(2ε) there.
    assert found.slope == pytest.approx(25.9 / 8e-4, rel=0.3) and not found.others
    assert found.stderr * found.slope < 0.025
    assert found.plot("ε").axes[0].get_xlabel() == "ε" and "Reliable" in repr(found)


def test_a_root_may_lie_beyond_zero():
    assert_right(rc.invert(lambda a: tail(a + 6), stats.norm.sf(4), start=1.0), -2)


def test_a_committor_needs_no_rough_estimate():
    def build(push):
        sde = rc.SDE(lambda t, x: 0 * x - push, 1.0, [0.5], 0.2)
        return rc.Committor(sde, lambda x: -x[..., 0], lambda x: x[..., 0] - 1)

    assert_right(rc.invert(build, 1 / (1 + math.exp(10)), start=1.0), 2)


@pytest.mark.parametrize("target", [0.0, -0.5])
def test_a_payoff_may_be_asked_to_break_even_or_to_lose(target):
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [2.0])
    found = rc.invert(lambda k: rc.Expectation(sde, lambda x: x[..., 0] - k, 1.0), target, 1.0)
    assert_right(found, 2 - target)
    assert found.stderr < 0.03


def test_a_mean_time_with_no_barrier_is_inverted():
    def build(speed):
        return rc.MeanExitTime(
            rc.SDE(lambda t, x: 0 * x + speed, 1.0, [0.0], 0.1), lambda x: x[..., 0] - 1
        )

    assert_right(rc.invert(build, 0.5, start=1.0, within=(0.2, 20)), 2)


def test_a_root_is_found_where_the_small_noise_law_is_blind():
    """The best orbit rests at 0, where x⁴ has no curvature, whatever the number."""
    sde = rc.SDE(lambda t, x: -x, 1.0, [0.0])

    def build(a):
        return rc.GrowthRate(sde, lambda t, x: -a * x[..., 0] ** 4, dt=0.1)

    assert_right(rc.invert(build, rc.exact(build(1.0)).Z, 0.7, within=(0.5, 2)), 1)


def test_a_free_energy_that_is_not_rare_is_aimed_at_with_plain_paths():
    problem = rc.FreeEnergy(tail(1.0).sde, lambda x: -2 * x[..., 0] ** 4, 1.0)
    log, noise = entry_point(rough_log)(problem, 0.0, 0)
    assert abs(log - math.log(stats.norm.expect(lambda x: math.exp(-2 * x**4)))) < 4 * noise < 0.1


def test_a_target_out_of_reach_has_no_root():
    with pytest.warns(rc.RareControlWarning, match="no root"):
        found = rc.invert(lambda eps: tail(1.0, eps), 0.7, start=0.1)
    assert math.isnan(found.value) and not found.reliable and found.searched[1] > 100


def test_a_narrow_peak_between_the_first_tries_is_climbed():
    with pytest.warns(rc.RareControlWarning, match="more than one root"):
        found = rc.invert(lambda a: tail(4 + (a - 2) ** 2), stats.norm.sf(4.1), start=1.0)
    assert abs(abs(found.value - 2) - 0.1**0.5) < 4 * found.stderr


def test_a_second_root_is_named_and_a_range_chooses():
    def build(a):
        return tail(3 + (a - 3) ** 2)

    with pytest.warns(rc.RareControlWarning, match="more than one root"):
        found = rc.invert(build, stats.norm.sf(4), start=1.5)
    assert not found.reliable and abs(found.value - 2) < 4 * found.stderr
    assert found.others == pytest.approx([4], abs=0.2)
    assert_right(rc.invert(build, stats.norm.sf(4), start=5.0, within=(3, 9)), 4)


@pytest.mark.parametrize(("shift", "start"), [(0, 1.5), (1, 0.7)])
def test_a_root_of_the_other_sign_gets_a_note(shift, start):
    with pytest.warns(rc.RareControlWarning, match="more than one root"):
        found = rc.invert(lambda a: tail((a + shift) ** 2), stats.norm.sf(4), start=start)
    assert_right(found, 2 - shift)
    assert found.others == pytest.approx([-2 - shift], abs=0.2)


def test_a_probability_near_one_is_met_in_its_complement():
    found = rc.invert(lambda a: tail(a - 100), 0.99, start=98.0)
    assert_right(found, 100 + stats.norm.isf(0.99))
    assert found.stderr < 0.012


@pytest.mark.parametrize(("low", "jump"), [(1.0, 1.0), (4.0, 0.1)])
def test_a_jump_across_the_target_is_no_root(low, jump):
    def build(a):
        return tail(low + 0.1 * (a - 2) + jump * (a > 2))

    with pytest.warns(rc.RareControlWarning, match="jump"):
        found = rc.invert(build, stats.norm.sf(low + jump / 2), start=1.0)
    assert not found.reliable


def test_the_error_bar_of_a_fit_holds_as_often_as_it_claims():
    random, misses = np.random.default_rng(0), []
    for _ in range(300):
        numbers = 1 + np.array([random.normal(0, 0.03), random.normal(0, 0.003), 0.05, -0.4])
        gaps = 20 - 20 / numbers + random.normal(0, 0.02, 4)
        points = [Point(number, gap, 0.02) for number, gap in zip(numbers, gaps, strict=True)]
        fit = Line(1.0, EVERYWHERE, -20.0, 20.0).fit(points)
        misses.append((fit.root - 1) * fit.slope / fit.error)
    assert abs(np.mean(misses)) < 0.25 and 0.75 < np.std(misses) < 1.1


def test_a_fit_through_two_points_errs_by_no_more_than_it_says():
    random, fits = np.random.default_rng(0), 0
    for _ in range(600):
        depth, power = random.uniform(2, 30), random.choice([-2, -1, 0.5, 1, 2])
        numbers, offset = 2 ** random.uniform(-1.5, 1.5, 2), random.uniform(0, 2)
        points = [Point(n, (depth - offset) * (n**power - 1), 0.003) for n in numbers]
        if fit := Line(numbers[0], EVERYWHERE, depth, depth).fit(points):
            fits += 1
            assert abs((fit.root - 1) * fit.slope) < 3 * fit.error
    assert fits > 50


def test_a_fit_does_not_reach_across_an_infinite_value():
    line, points = Line(1.0, EVERYWHERE, 0.0, 2.0), [Point(0.9, -0.2, 0.01), Point(1.0, -0.1, 0.01)]
    assert line.fit([*points, Point(1.2, math.inf)]).root == pytest.approx(1.1, abs=0.01)
    assert line.fit([*points, Point(1.05, math.inf)]) is None


class NoisyLaw:
    """Stands in for the estimates of log A = −depth · number^power, whose root is 1."""

    lender, lends, rough_holds = None, False, True

    def __init__(self, random):
        self.random, self.depth = random, random.uniform(1, 30)
        self.power = random.choice([-2, -1, 0.5, 1, 2])
        self.bias, self.noise = random.normal(0, 0.15), 0.05 * self.depth**0.5

    def solved(self, number, rtol):
        if number <= 0:
            return Point(number, math.nan)
        gap, stderr = self.depth * (1 - number**self.power), rtol * self.random.uniform(0.3, 1)
        return Point(number, self.random.normal(gap, stderr), stderr)

    def rough(self, number):
        point = self.solved(number, self.noise)
        return point._replace(gap=point.gap + self.bias)

    def was_cut(self, point):
        return False


def searched(seed):
    """How far the root lies from the truth, in its errors. NaN if the search did not settle."""
    law = NoisyLaw(np.random.default_rng(seed))
    line = Line(2 ** law.random.uniform(-1.5, 1.5), EVERYWHERE, -law.depth, law.depth)
    search = RootSearch(law, line, 0.02)
    search.run()
    fit = line.fit(search.points)
    if fit is None or not search.is_settled(fit) or search.others:
        return math.nan
    return (fit.root - 1) * fit.slope / fit.error / math.hypot(1, fit.slope_error)


def test_the_search_settles_wherever_noise_leads_it():
    misses = np.abs([searched(seed) for seed in range(300)])
    assert misses.max() < 4.5 and 0.92 < np.mean(misses < 1.96) < 0.99


def test_two_points_that_agree_beside_the_root_are_followed_by_one_aside():
    line = Line(1.6, EVERYWHERE, -16.0, 16.0)
    search = RootSearch(NoisyLaw(np.random.default_rng(0)), line, 0.02)
    search.rough = [Point(number, 14 * (1 - number), 0.1) for number in (1.6, 1.05, 0.98)]
    search.aim = line.fit(search.rough)
    search.points = [Point(0.993, 0.08, 0.018), Point(0.998, 0.02, 0.018)]
    assert 10 * 0.018 < 14 * abs(search._following().number - 1) < 1.5


def test_any_two_points_that_differ_give_a_fit_its_slope():
    points = [Point(0.993, 0.08, 0.018), Point(1.0, 0.0, 0.051), Point(1.014, -0.19, 0.045)]
    fit = Line(1.6, EVERYWHERE, -16.0, 16.0).fit(points)
    assert fit.root == pytest.approx(1, abs=0.002) and fit.slope == pytest.approx(-13, abs=2)


def test_a_mean_time_is_aimed_at_with_its_prefactor():
    well = rc.SDE(lambda t, x: x - x**3, 1.0, [-1.0], 0.05)
    beyond = rc.MeanExitTime(well, lambda x: x[..., 0] - 0.7)
    short = rc.MeanExitTime(rc.SDE(lambda t, x: -x, 1.0, [0.0], 2.0), lambda x: x[..., 0] - 6.213)
    aimed = [entry_point(rough_log)(problem, 0.0, 0)[0] for problem in (beyond, short)]
    assert aimed[0] == pytest.approx(10 + math.log(math.tau / 2**0.5), abs=0.4)  # Kramers's law
    assert aimed[1] == pytest.approx(math.log(1e8), abs=0.05)


@pytest.mark.parametrize("seed", range(40))
def test_any_power_law_is_bracketed_at_any_scale(seed):
    random = np.random.default_rng(seed)
    root, power = 10 ** random.uniform(-20, 20), random.choice([-2, -1, 0.5, 1, 2])
    line, points = Line(root * 10 ** random.uniform(-3, 3), EVERYWHERE, -20.0, 20.0), []
    number = line.start
    while len(points) < 20 and not ((fit := line.fit(points)) and fit.error < 0.01):
        number = fit.root if fit else line.next_number(points) if points else number
        points.append(Point(number, 20 - 20 * (number / root) ** power if number > 0 else math.nan))
    assert fit.root == pytest.approx(root, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "options", "said"),
    [
        ((tail(1.0), 0.1, 1.0), {}, "function from one number"),
        ((tail, 2.0, 1.0), {}, "between 0 and 1"),
        ((tail, 0.1, math.nan), {}, "start"),
        ((tail, 0.1, 1.0), {"within": (2, 3)}, "within"),
        ((lambda a: a, 0.1, 1.0), {}, "must be a quantity"),
    ],
)
def test_bad_input_is_refused(arguments, options, said):
    with pytest.raises(rc.RareControlError, match=said):
        rc.invert(*arguments, **options)
