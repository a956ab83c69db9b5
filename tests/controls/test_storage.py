import errno
import json
import os
import shutil
import signal
import time
from pathlib import Path

import pytest
import torch
from conftest import DATA, in_a_process, named, small_problem

import rarecontrol as rc
from rarecontrol.app.folder import read_results

STORED = DATA / "format1"


def stored_problem(name):
    if name == "neural_variate":
        return named("ou_exit_time", 1.0, dt=0.05)
    if name == "threshold":
        return named("tail_2d", dt=0.1)
    return named("two_instantons", 0.1, dt=0.25) if name == "mixture" else small_problem(dt=0.25)


@pytest.mark.parametrize(
    ("name", "expected"), json.loads((STORED / "expected.json").read_text()).items()
)
def test_controls_in_format_1_still_act_as_they_did(name, expected):
    problem = stored_problem(name)
    control = rc.load(STORED / f"{name}.pt", problem)
    step = problem.step(problem.index(1), problem.sde.x0[None] + 0.3)
    proposal = control.proposal(step)
    found = (
        proposal.integrand if name == "neural_variate" else proposal.log_ratio(step, 0 * step.x + 1)
    )
    assert float(found) == pytest.approx(expected, rel=1e-4)


def test_a_checkpoint_in_format_1_resumes(tmp_path):
    shutil.copy(STORED / "checkpoint.pt", tmp_path)
    problem = small_problem(dt=0.25)
    control = rc.train(
        problem, steps=100, width=4, depth=2, base="g1", checkpoint=tmp_path / "checkpoint.pt"
    )
    errors = [rc.estimate(problem, each, 2000).rel_error for each in (control, rc.g1(problem))]
    assert errors[0] < 0.5 * errors[1]
    assert torch.load(tmp_path / "checkpoint.pt", weights_only=True)["state"]["step"] == 100


@pytest.mark.parametrize(
    ("kind", "problem"),
    [
        ("exit", named("ou_exit", 0.2, T=1.0, dt=0.01)),
        ("committor", named("well_committor", 0.2, dt=0.01)),
        ("variate", named("ou_exit_time", 1.0, dt=0.01)),
    ],
)
def test_a_stopped_checkpoint_in_format_1_gives_the_control_that_it_gave(kind, problem, tmp_path):
    path = shutil.copy(STORED / f"checkpoint_{kind}.pt", tmp_path)
    control = rc.train(problem, steps=150, width=4, depth=2, checkpoint=path)
    result = rc.estimate(problem, control, 500)
    expected = json.loads((STORED / "trained.json").read_text())[kind]
    assert [result.log_value, result.rel_error] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("scheme", ["strang", "exponential"])
def test_controls_in_format_2_bring_their_grid_and_act_as_they_did(scheme, tmp_path):
    problem, stored = small_problem(dt=None), DATA / "format2"
    expected = json.loads((stored / "expected.json").read_text())[scheme]
    chain = problem.with_dt(0.25, scheme)
    path = shutil.copy(stored / f"checkpoint_{scheme}.pt", tmp_path)
    controls = {
        "g2": rc.load(stored / f"g2_{scheme}.pt", problem),
        "neural": rc.load(stored / f"neural_{scheme}.pt", problem),
        "checkpoint": rc.train(chain, steps=70, width=4, depth=2, base="g1", checkpoint=path),
    }
    step = chain.step(chain.index(1), chain.sde.x0[None] + 0.3)
    for name, control in controls.items():
        assert (control.problem.dt, control.problem.scheme) == (0.25, scheme)
        found = control.proposal(step).log_ratio(step, 0 * step.x + 1)
        assert float(found) == pytest.approx(expected[name], rel=1e-4)


FORMAT_3 = {
    "curvature": lambda: named("linear_quadratic", dimension=3, dt=0.25),
    "ridges": lambda: named("rotated_wells", dt=0.05),
    "directions": lambda: named("heat", points=40, dt=0.25),
    "low_rank": lambda: named("heat", points=300, dt=0.25),
    "whole_noise": lambda: named("heat", points=300, dt=0.25),
    "stationary": lambda: named("growth_ring", dt=0.1),
    "periodic_network": lambda: named("growth_ring", dt=0.1),
}


def one_step(control):
    problem = control.problem
    step = problem.step(problem.index(1), problem.sde.x0[None] + 0.3)
    return float(control.proposal(step).log_ratio(step, step.x.new_ones(1, problem.drives)))


@pytest.mark.parametrize("name", FORMAT_3)
def test_controls_in_format_3_act_as_they_did(name):
    problem, stored = FORMAT_3[name](), DATA / "format3"
    expected = json.loads((stored / "expected.json").read_text())[name]
    control = rc.load(stored / f"{name}.pt", problem)
    if control.whole_normals:
        assert rc.estimate(problem, control, 4000).rel_error == pytest.approx(expected, rel=0.15)
    else:
        assert one_step(control) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["curvature", "periodic_network"])
def test_a_checkpoint_in_format_3_gives_the_control_that_it_gave(name, tmp_path):
    path = shutil.copy(DATA / f"format3/checkpoint_{name}.pt", tmp_path)
    options = {"base": "none", "width": 4, "depth": 2, "falls_back": False, "checkpoint": path}
    control = rc.train(FORMAT_3[name](), steps=40, **options)
    expected = json.loads((DATA / "format3/expected.json").read_text())[name]
    assert one_step(control) == pytest.approx(expected, rel=1e-4)


def test_results_in_format_1_open():
    assert [row["method"] for row in read_results(STORED / "results.json")["rows"]] == ["g2"]


def test_a_problem_that_does_not_fit_is_refused():
    problem = small_problem(dt=0.25)
    other_drift = rc.FreeEnergy(
        rc.SDE(lambda t, x: -x, 1.0, 0.0, 0.2), problem.final_value, 1.0, 0.25
    )
    for other in (named("swirl"), small_problem(dt=0.5), other_drift):
        with pytest.raises(ValueError, match="does not fit"):
            rc.load(STORED / "g2.pt", other)
    assert rc.load(STORED / "g2.pt", other_drift, strict=False).problem is other_drift
    assert rc.load(STORED / "g2.pt", problem.with_eps(0.01)).problem.eps == 0.01


def test_damaged_and_newer_files_get_a_clear_error(tmp_path):
    whole, path, problem = (
        (STORED / "g2.pt").read_bytes(),
        tmp_path / "file.pt",
        small_problem(dt=0.25),
    )
    content = torch.load(STORED / "g2.pt", weights_only=True)
    place = whole.index(content["control"]["tables"]["momentum"].numpy().tobytes())
    for damaged in (
        b"",
        whole[: len(whole) // 2],
        whole[:place] + b"\xff" * 4 + whole[place + 4 :],
    ):
        path.write_bytes(damaged)
        for read in (
            lambda: rc.load(path, problem),
            lambda: rc.train(problem, steps=1, checkpoint=path),
        ):
            with pytest.raises(ValueError, match="truncated, damaged"):
                read()
        assert path.read_bytes() == damaged
    torch.save(content | {"format": 99}, path)
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        rc.load(path, problem)


def test_loading_runs_no_code(small, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save({"format": 1, "control": Trap()}, tmp_path / "trap.pt")
    with pytest.raises(ValueError, match="plain data"):
        rc.load(tmp_path / "trap.pt", small)
    assert not (tmp_path / "ran").exists()


def test_a_full_disk_harms_no_earlier_file(small, tmp_path, monkeypatch):
    rc.g1(small).save(tmp_path / "control.pt")
    before = (tmp_path / "control.pt").read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ValueError, match="No space left"):
        rc.g2(small).save(tmp_path / "control.pt")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


@pytest.fixture(scope="module")
def unbroken(small):
    return rc.train(small, steps=320, base="none").state_dict()


def train_until_killed(path):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    rc.train(small_problem(), steps=320, base="none", checkpoint=path)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_training_that_is_killed_resumes_to_the_same_weights(how, small, unbroken, tmp_path):
    path = tmp_path / "checkpoint.pt"
    process = in_a_process(train_until_killed, path)
    while not path.exists() and process.is_alive():
        time.sleep(0.02)
    os.kill(process.pid, how)
    process.join()
    assert process.exitcode != 0
    assert 0 < torch.load(path, weights_only=True)["state"]["step"] < 320
    with pytest.raises(ValueError, match="another seed"):
        rc.train(small, steps=320, seed=1, base="none", checkpoint=path)
    resumed = rc.train(small, steps=320, base="none", checkpoint=path).state_dict()
    assert all(torch.equal(resumed[name], unbroken[name]) for name in unbroken)
