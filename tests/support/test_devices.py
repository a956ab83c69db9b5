import errno
import fcntl
import math

import pytest
import torch
from conftest import assert_matches, small_problem
from filelock import FileLock
from stand_in import stand_in_device
from torch import distributions as laws

import rarecontrol as rc
from rarecontrol.app import device_check
from rarecontrol.sampling.noise import chunk_size
from rarecontrol.solving.long_time.settling import settle
from rarecontrol.support import capacity

pytestmark = pytest.mark.filterwarnings("ignore:The error from dt")


@pytest.fixture
def device():
    with stand_in_device() as place:
        yield place


def with_closures():
    """Two Euler steps to N(0, 0.625), through tensors that the drift holds, makes and fills."""
    rate = torch.tensor([1.0], dtype=torch.float64)

    def drift(t, x):
        out = torch.zeros(len(x), 1, dtype=torch.float64)
        out[:, 0] = -(rate * x * torch.tensor([1.0]))[:, 0]
        return out

    problem = rc.TailProbability(rc.SDE(drift, 1.0, [0.0]), lambda x: x[..., 0] - 4, 1.0, 0.5)
    return problem, float(torch.special.log_ndtr(torch.tensor(-4 / 0.625**0.5))), rate


def test_the_stand_in_holds_numbers_and_refuses_to_mix(device):
    there = torch.arange(3.0).to(device)
    assert (there + torch.tensor(1.0)).tolist() == [1, 2, 3]
    for mix in (lambda: there + torch.ones(3), lambda: torch.ones(3)[there.long()]):
        with pytest.raises(RuntimeError, match="same device"):
            mix()


def test_solve_follows_a_closure_to_the_device(device):
    problem, log_value, rate = with_closures()
    result = rc.solve(problem.to(device), rtol=0.05)
    assert result.reliable and result.control.problem.device == device
    assert_matches(result, log_value)
    rate.zero_()
    assert problem.sde.drift(problem.sde.x0.new_zeros(()), problem.sde.x0 + 1).tolist() == [0]


def test_training_runs_on_the_device_and_its_control_comes_back(device, tmp_path):
    problem = small_problem(dt=0.25)
    truth, narrow = rc.exact(problem).log_value, chunk_size(problem)
    control = rc.train(problem.to(device), steps=3, checkpoint=tmp_path / "checkpoint.pt")
    assert {part.device for part in control.parameters()} == {device}
    assert chunk_size(problem) > 10 * narrow
    assert_matches(rc.estimate(problem, control, 2000), truth)
    control.save(tmp_path / "control.pt")
    home = small_problem(dt=0.25)
    assert_matches(rc.estimate(home, rc.load(tmp_path / "control.pt", home), 2000), truth)


def test_a_control_follows_a_problem_that_moves(device):
    problem = small_problem(dt=0.25)
    truth, controls = rc.exact(problem).log_value, [rc.g2(problem), rc.train(problem, steps=2)]
    problem.to(device)
    for control in controls:
        assert_matches(rc.estimate(problem, control, 2000), truth)


def test_a_default_device_holds_the_problem_and_spares_our_draws(device):
    truth = rc.exact(small_problem(dt=0.25)).log_value
    with device:
        problem = small_problem(dt=0.25)
        result = rc.estimate(problem, rc.train(problem, steps=2), 2000)
    assert problem.device == device
    assert_matches(result, truth)


LAWS = {
    "Gamma": lambda v: laws.Gamma(v(2.0), v(3.0)),
    "Beta": lambda v: laws.Beta(v(2.0), v(3.0)),
    "Poisson": lambda v: laws.Poisson(v(2.0)),
    "a list": lambda v: [laws.Normal(v(2.0), v(3.0)), 1.0],
    "Pareto": lambda v: laws.Pareto(v([1.0, 2.0]), v([3.0, 4.0])),
    "affine": lambda v: laws.TransformedDistribution(
        laws.Normal(v([0.0, 0.0]), v(1.0)), laws.AffineTransform(v([1.0, 2.0]), v([3.0, 4.0]))
    ),
}


@pytest.mark.parametrize("build", LAWS.values(), ids=LAWS)
def test_a_random_start_is_the_same_on_a_device_whether_built_there_or_moved(build, device):
    def sde(place):
        return rc.SDE(lambda t, x: -x, 1.0, build(lambda v: torch.tensor(v, device=place)))

    expected = sde("cpu").typical_starts(5)
    for there in (sde(device), sde("cpu").to(device)):
        starts = there.typical_starts(5)
        assert starts.device == device
        torch.testing.assert_close(starts.cpu(), expected)


def test_paths_begin_at_a_random_start_that_was_built_on_the_device(device):
    start = laws.Gamma(*torch.tensor([2.0, 4.0], device=device))
    problem = rc.FreeEnergy(rc.SDE(lambda t, x: 0 * x, 1.0, start), lambda x: x[..., 0], 1, 1)
    assert_matches(rc.estimate(problem, rc.g1(problem), 2000), 0.5 + 2 * math.log(4 / 3))


def test_a_module_stays_where_it_is_when_its_problem_moves(device):
    layer = torch.nn.Linear(1, 1)
    problem = rc.FreeEnergy(
        rc.SDE(lambda t, x: -x, 1.0, 0.0), torch.nn.Sequential(layer, torch.nn.Flatten(0)), 1, 1
    )
    truth = rc.exact(problem).log_value
    assert_matches(rc.estimate(problem.to(device), None, 2000), truth)
    assert layer.weight.is_cpu and layer.weight.dtype == torch.float32


def test_a_wells_cloud_forms_on_the_device(device, monkeypatch):
    drawn, randperm = [], torch.randperm
    monkeypatch.setattr(torch, "randperm", lambda n, **k: drawn.append(k) or randperm(n, **k))
    sde = rc.SDE(lambda t, x: -x, 1.0, 0.0, 0.02)
    problem = rc.MeanExitTime(sde, lambda x: x[..., 0] - 1, 0.5).to(device)
    with torch.no_grad():
        well = settle(problem, problem.sde.x0, [], seed=0)
    assert well.sample.device == device and abs(float(well.sample.mean())) < 0.02
    assert {options.get("device") for options in drawn} == {device}


def test_the_device_command_compares_with_the_cpu_and_names_a_failure(monkeypatch, capsys):
    device_check.device_command(["cpu", "--paths", "2000"])
    assert capsys.readouterr().out.count("±") == len(device_check.CASES)
    strengths = iter([0.2, 0.4])
    case = device_check.Case(
        "odd", lambda: small_problem(next(strengths)), device_check.CASES[0].run
    )
    monkeypatch.setattr(device_check, "CASES", [case])
    with pytest.raises(rc.RareControlError, match="failed: odd"):
        device_check.device_command(["cpu", "--paths", "2000"])


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_jobs_own_memory_limit_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(str(2**30))
    (tmp_path / "own").write_text(line)
    monkeypatch.setattr(capacity, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(capacity, "_GROUPS", tmp_path)
    with pytest.raises(ValueError, match="may use 1.0 GiB"):
        capacity.fits_in_memory("It", 2**31, "")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "512")
    with pytest.raises(ValueError, match="may use 0.5 GiB"):
        capacity.fits_in_memory("It", 2**31, "")


@pytest.mark.filterwarnings("ignore:flock")
def test_a_folder_can_be_locked_without_flock(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with FileLock(tmp_path / ".lock", timeout=1) as lock:
        assert lock.is_locked


def test_a_field_is_solved_on_the_device(device):
    problem = rc.named_problem("heat_anywhere", points=40)
    truth = rc.solve(problem, rtol=0.03)
    result = rc.solve(problem.to(device), rtol=0.05)
    assert result.reliable and result.control.shares.device == device
    assert_matches(result, truth.log_value, slack=4 * truth.log_stderr)
