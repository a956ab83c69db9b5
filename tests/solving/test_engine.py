"""The driver, the budget and the choice: what depends on the seed, and what on the clock."""

import io
import itertools
import math
import pickle
import time

import numpy as np
import pytest
import torch
from conftest import assert_matches, in_a_process, named
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import rarecontrol as rc
from rarecontrol.solving import choice
from rarecontrol.solving.driver import EXTENSION, Ending, Sample, drive
from rarecontrol.solving.estimators import neural, weighted
from rarecontrol.solving.estimators.base import Request
from rarecontrol.solving.estimators.sobol import Sobol
from rarecontrol.support import budget, clock, progress
from rarecontrol.support.entry import entry_point

OU_TAIL = norm.logsf(1 / math.sqrt(0.05 * -math.expm1(-2) / 2))


def ou_tail(dt=None):
    sde = rc.SDE(lambda t, x: -x, 1.0, [0.0], 0.05)
    return rc.TailProbability(sde, lambda x: x[..., 0] - 1, 1.0, dt)


def falling_time():
    return rc.MeanExitTime(rc.SDE(lambda t, x: 1 - x, 1.0, [0.0], 0.1), lambda x: x[..., 0] - 0.5)


class Noisy(Sample):
    """Its error bar is `spread`/√count, and the tolerance is 1."""

    count, path_work = 0, 1e-3

    def __init__(self, spread, doubted=False):
        self.spread, self.doubted = spread, doubted

    def draw(self, paths):
        self.count += paths

    def shortfall(self):
        return self.spread / math.sqrt(self.count)

    def is_doubted(self):
        return self.doubted


@given(st.floats(1, 3000), st.integers(10, 10_000))
def test_the_driver_meets_a_tolerance_with_few_paths_to_spare(spread, first):
    sample = Noisy(spread)
    assert drive(sample, first, "") is Ending.REACHED
    assert spread**2 <= sample.count <= max(first, 1.5 * spread**2 + 1)


def test_doubts_extend_a_run_only_so_far():
    sample = Noisy(1, doubted=True)
    drive(sample, 100, "")
    assert sample.count == EXTENSION * 100


def test_a_run_that_pauses_goes_on_to_the_same_end():
    paused, whole = Noisy(1000), Noisy(1000)
    assert drive(paused, 100, "", allowance=20) is Ending.PAUSED and paused.spent <= 20
    drive(paused, 100, ""), drive(whole, 100, "")
    assert paused.count == whole.count


def answers():
    """By an instanton, by Sobol points and by whole paths."""
    cases = (ou_tail(), 0.02), (ou_tail(0.05), 0.0005), (falling_time(), 0.02)
    return [rc.solve(problem, rtol, seed=3) for problem, rtol in cases]


@pytest.fixture(scope="module")
def usual_answers():
    return answers()


@pytest.mark.filterwarnings("ignore:The error from dt")
@pytest.mark.parametrize(("speed", "threads"), [(8, 2), (1 / 8, 1)])
def test_one_seed_gives_one_answer_on_any_clock_and_threads(
    usual_answers, speed, threads, monkeypatch
):
    monkeypatch.setattr(clock, "now", lambda: speed * time.perf_counter())
    torch.set_num_threads(threads)
    try:
        assert list(map(repr, map(figures, answers()))) == [repr(figures(r)) for r in usual_answers]
    finally:
        torch.set_num_threads(1)


def figures(result):
    assert result.reliable and not result.cut_short
    return result.explanation, result.paths, result.log_value, result.log_stderr


def by_a_network():
    neural._FIRST_UPDATES, choice.CANDIDATES[1:] = 40, [neural.trained_networks]
    return rc.solve(named("ou_linear", 0.02, T=0.5, dt=0.05), 0.05)


def as_a_rank(rank, size, folder):
    """The clock of the last rank alone runs out."""
    if size > 1:
        store = f"file://{folder}/store"
        torch.distributed.init_process_group("gloo", store, rank=rank, world_size=size)
    candidates, readings = list(choice.CANDIDATES), itertools.count()
    found = [figures(rc.solve(ou_tail(), 0.02, seed=3)), figures(by_a_network())]
    choice.CANDIDATES[:] = candidates
    clock.now = lambda: next(readings) * (rank == size - 1)
    cut = [rc.solve(ou_tail(), 1e-5, seconds=seconds) for seconds in (30, 1000, 2500)]
    found.append([(each.cut_short, each.paths, each.log_value) for each in cut])
    (folder / f"{rank} of {size}").write_bytes(pickle.dumps(found))


def test_two_ranks_give_the_answer_of_one_and_stop_together(tmp_path):
    places = (0, 1), (0, 2), (1, 2)
    for process in [in_a_process(as_a_rank, *place, tmp_path) for place in places]:
        process.join(timeout=180)
    alone, first, second = (
        pickle.loads((tmp_path / f"{r} of {n}").read_bytes()) for r, n in places
    )
    assert alone[:2] == first[:2] and first == second
    assert "Chose neural" in alone[1][0] and all(cut for cut, *_ in first[2])


CALLS = {
    "tail": lambda seconds: rc.solve(ou_tail(), 1e-5, seconds=seconds),
    "time": lambda seconds: rc.solve(falling_time(), 1e-5, seconds=seconds),
}


@pytest.mark.parametrize(
    ("call", "log_value", "budgets"),
    [("tail", OU_TAIL, (1, 30, 300, 1500, 4000)), ("time", None, (1, 300, 2000))],
)
def test_a_budget_that_ends_anywhere_leaves_the_best_answer_so_far(
    call, log_value, budgets, monkeypatch
):
    """The clock gains a second each time that it is read."""
    for seconds in budgets:
        readings = itertools.count()
        monkeypatch.setattr(clock, "now", lambda readings=readings: float(next(readings)))
        result = CALLS[call](seconds)
        assert result.cut_short and "cut the work short" in str(result)
        assert next(readings) < 1.25 * seconds + 100
        if result.reliable and log_value:
            assert_matches(result, log_value)
    assert result.reliable or not log_value


@pytest.mark.filterwarnings("ignore::rarecontrol.RareControlWarning")
@pytest.mark.parametrize("seconds", [1, 500, 1500])
def test_slopes_and_curves_that_are_cut_short_say_so(seconds, monkeypatch):
    def build(level):
        return (
            ou_tail(0.05)
            if level == 1
            else rc.TailProbability(ou_tail().sde, lambda x: x[..., 0] - level, 1.0, 0.05)
        )

    readings = itertools.count()
    monkeypatch.setattr(clock, "now", lambda: float(next(readings)))
    slope = rc.sensitivity(build, {"level": 1.0}, rtol=1e-5, seconds=seconds)["level"]
    assert "cut short" in slope.notes[-1] and slope.reliable <= math.isfinite(slope.stderr)
    curve = rc.curve(ou_tail(0.05), at=[-0.1, 0], rtol=1e-5, seconds=seconds)
    assert "cut short" in curve.notes[-1] and np.isfinite(curve.log_stderr[curve.reliable]).all()


def test_ctrl_c_keeps_the_answer_so_far(monkeypatch):
    draw = weighted.Weighing.draw

    def interrupted(sample, paths):
        if sample.count:
            raise KeyboardInterrupt
        draw(sample, paths)

    monkeypatch.setattr(weighted.Weighing, "draw", interrupted)
    monkeypatch.setattr(choice, "CANDIDATES", [weighted.plain, weighted.instanton_controls])
    monkeypatch.setattr("rarecontrol.solving.driver._BATCH_WORK", 0.05)
    with pytest.warns(rc.RareControlWarning, match="Ctrl-C"):
        result = rc.solve(ou_tail(), 1e-4)
    assert result.cut_short and result.reliable and result.continuous
    assert_matches(result, OU_TAIL)


def test_ctrl_c_before_any_answer_is_passed_on(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(weighted.Weighing, "draw", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rc.solve(ou_tail(0.05))


def test_a_stage_takes_its_share_of_what_is_left(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock, "now", lambda: now[0])
    with budget.of(100) as whole:
        now[0] = 20
        with budget.stage(share=0.5) as stage:
            while True:
                now[0] += 1
                budget.check()
        assert (now[0], stage.planned, stage.cut) == (60, 50, True)
    assert whole.cut_within and not whole.cut


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "asked", "shown"),
    [
        (Terminal, True, True),
        (Notebook, True, True),
        (Terminal, False, False),
        (io.StringIO, True, False),
    ],
)
def test_progress_shows_the_stage_the_estimate_and_the_time_left(stream, asked, shown, monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := stream())
    for name in ("_DELAY", "_REFRESH"):
        monkeypatch.setattr(progress, name, 0)
    rc.solve(ou_tail(), 0.02, progress=asked)
    wanted = "preparing g1", "e-12 ± ", "about 00:00 left"
    assert all(text in stream.getvalue() for text in wanted) if shown else not stream.getvalue()


def test_a_result_says_what_was_tried_and_what_each_cost(usual_answers):
    result = usual_answers[1]
    names = [attempt.name for attempt in result.attempts]
    assert names[0] == "naive" and names[-1] == "g1 on Sobol points" and result.method == "g1"
    assert all(attempt.seconds > 0 and attempt.name in str(result) for attempt in result.attempts)


def test_sobol_points_cut_the_variance_and_their_intervals_hold():
    problem = named("tail_2d", dt=0.05)
    control, truth = rc.g1(problem), rc.exact(problem).log_value
    pilot = entry_point(lambda seed: Sobol("g1", control, Request(problem, 0.01, seed)).pilot)
    pilots = list(map(pilot, range(40)))
    misses = np.array([(each.log_value - truth) / each.log_stderr for each in pilots])
    assert abs(misses.mean()) < 0.5 and 0.7 < misses.std() < 1.35
    variance = np.var([each.log_value for each in pilots]) * pilots[0].paths
    assert variance < pilots[0].rel_error ** 2 / 5


def test_a_useless_error_bar_is_never_reliable(usual_answers):
    vague = rc.Result(**vars(usual_answers[0]) | {"log_stderr": 40.0})
    assert not vague.reliable and "too wide" in vague.reasons[-1]


def test_an_event_too_rare_for_a_pilot_and_too_common_for_a_score_gets_plain_paths():
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [0.0, 0.0])
    problem = rc.Committor(sde, lambda x: -0.043 - x[..., 0], lambda x: x[..., 0] - 0.957, 0.002)
    result = rc.solve(problem, rtol=0.05)
    assert result.reliable and result.method == "naive", str(result)
    assert_matches(result, math.log(0.043))
