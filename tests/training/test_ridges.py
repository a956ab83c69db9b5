"""Problems whose axes are independent, in any frame."""

import math
import pickle

import pytest
import torch
from conftest import assert_matches, in_a_process, named
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch import Callback
from stand_in import stand_in_device

import rarecontrol as rc
from rarecontrol.analysis.optimum import find_optimum
from rarecontrol.instanton.products import product_routes
from rarecontrol.problems.derived.factors import factors
from rarecontrol.problems.findings.nonlinearity import find_axes
from rarecontrol.sampling.batch import record
from rarecontrol.sampling.noise import Noise
from rarecontrol.training.updates import metric

TILTS = torch.tensor([0.3, -0.5]).double()
FROM_NOTHING = {"base": "none", "falls_back": False}


def turn(seed, d=3):
    return torch.linalg.qr(
        torch.randn(d, d, generator=torch.Generator().manual_seed(seed)).double()
    )[0]


def wells(seed=0, coupling=0.0, unit=1.0):
    """Two wells of unequal depth along each of two hidden axes, and a straight third axis."""
    axes = turn(seed)

    def terminal(x):
        u = x @ axes / unit
        bent = (-0.5 * (u[..., :2] ** 2 - 3) ** 2 + TILTS * u[..., :2]).sum(-1)
        return bent + u[..., 2] - 0.25 * u[..., 2] ** 2 + coupling * u[..., 0] * u[..., 2]

    return rc.FreeEnergy(rc.SDE(lambda t, x: 0 * x, unit, [0.0] * 3), terminal, 1.0, 0.04)


def by_quadrature():
    """log A, and each well's share on the right of its axis."""
    u = torch.linspace(-8, 8, 4000, dtype=torch.float64)[:, None]
    rewards = torch.cat([-0.5 * (u**2 - 3) ** 2 + TILTS * u, u - 0.25 * u**2], 1)
    mass = (rewards - u**2 / 2).exp() * (u[1] - u[0]) / math.sqrt(2 * math.pi)
    return float(mass.sum(0).log().sum()), (mass[2000:].sum(0) / mass.sum(0))[:2]


@pytest.fixture(scope="module")
def trained():
    return rc.train(wells(), steps=384, **FROM_NOTHING)


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e4]))
def test_hidden_axes_are_found_in_any_frame_and_unit(seed, unit):
    axes = find_axes(wells(seed, unit=unit))
    overlaps = (turn(seed).T @ axes.rotation).abs()
    assert torch.allclose(overlaps.amax(0), torch.ones(3).double())
    assert not axes.coupled and (axes.bent == (overlaps.argmax(0) < 2)).all()


def test_coupled_axes_are_no_product_and_a_radial_reward_has_no_frame():
    assert factors(wells(coupling=1e-3)) is None
    radial = find_axes(named("brownian_100d"))
    assert radial.coupled and radial.rotation is None


@pytest.mark.parametrize("place", [[4.0, -3.0, 2.0], [-1.0, 0.5, 6.0], [0.0, 5.0, 0.0]])
def test_a_narrow_bump_far_out_is_no_product(place):
    def terminal(x):
        bump = torch.exp(-4 * (x - x.new_tensor(place)).square().sum(-1))
        return -torch.cos(2 * x).sum(-1) + 30 * bump

    assert (
        factors(rc.FreeEnergy(rc.SDE(lambda t, x: 0 * x, 1.0, [0.0] * 3), terminal, 1.0, 0.1))
        is None
    )


def test_a_product_has_the_value_and_the_routes_of_its_factors(trained):
    problem = trained.problem
    assert find_optimum(problem, 30).log_value == pytest.approx(by_quadrature()[0], abs=1e-5)
    assert product_routes(problem).count == 4


def test_ridges_learn_every_mode_at_its_share(trained, tmp_path):
    problem, (log_value, shares) = trained.problem, by_quadrature()
    trained.save(tmp_path / "control.pt")
    result = rc.estimate(problem, rc.load(tmp_path / "control.pt", problem), 4000)
    assert result.reliable and result.rel_error < 0.2, str(result)
    assert result.ran_in == "interpreter" and "4 routes" in str(result)
    assert_matches(result, log_value)
    ends = record(trained, 4000, Noise(problem, 0)).states[-1] @ turn(0)
    assert torch.allclose((ends[:, :2] > 0).double().mean(0), shares, atol=0.04)
    found = rc.sva(problem, trained, paths=200)
    assert found.start_value == pytest.approx(log_value, abs=0.1) and found.rms < 1


def test_a_control_that_keeps_to_one_side_of_an_axis_is_not_trusted(trained):
    problem, axis = trained.problem, turn(0)[:, 0]
    one_sided = rc.potential(problem, lambda t, x: -4 * (x @ axis - 1.6) ** 2)
    result = rc.estimate(problem, one_sided, 4000)
    assert any("misses about" in reason for reason in result.reasons)


def test_the_cumulants_are_the_derivatives_of_the_value(trained):
    problem, ridges = trained.problem, trained.field.ridges
    x = torch.tensor([[0.3, -0.7, 0.4]]).double().requires_grad_()
    with torch.enable_grad():
        value, slope, *_ = ridges(problem.step(problem.index(5), x), trained.field.strength)
        assert torch.allclose(torch.autograd.grad(value, x)[0], slope, atol=1e-3)


def test_single_steps_need_no_rows_of_their_own():
    random = torch.Generator().manual_seed(0)
    basis, values, moves = (
        torch.randn(shape, generator=random) for shape in ((4, 2), (1, 4, 5, 3), (1, 4, 5, 3))
    )
    starts = torch.einsum("kp,knu->knpu", basis, values[0])
    after = torch.cat([starts[1:], 0 * starts[:1]])
    rows = (after - starts - torch.einsum("kp,knu->knpu", basis, moves[0])).reshape(20, 6)
    found = metric._over_windows(basis, values, moves, 1)[0]
    assert torch.allclose(found.float(), rows.T @ rows, atol=1e-3)


def cubic(length=1.0, energy=1.0, scheme=None):
    start, sigma = [-length, -length, -0.8 * length], length / energy**0.5
    sde = rc.SDE(lambda t, x: x - x**3 / length**2, sigma, start, 0.4 * energy)
    return rc.FreeEnergy(sde, lambda x: 0.7 * energy / length * x.sum(-1), 2.0, 0.1, scheme=scheme)


def test_ridges_learn_alike_in_any_units():
    usual, tiny = (
        rc.estimate(problem, rc.train(problem, steps=32, **FROM_NOTHING), 500).rel_error
        for problem in (cubic(), cubic(1e-6, 1e-20))
    )
    assert tiny == pytest.approx(usual, rel=0.05)


def test_a_path_that_only_an_unstable_step_takes_is_no_route():
    assert product_routes(cubic(scheme="strang")) is None


def bowl():
    pull = torch.tensor([0.5, 1.0, 2.0]).double()
    sde = rc.SDE(lambda t, x: 0.3 * x, [1.0, 0.5, 2.0], [1.0, 0.0, -1.0], 0.5)
    return rc.FreeEnergy(sde, lambda x: -(pull * x**2).sum(-1) / 4 + x[..., 1], 1.0, 0.1)


class Stop(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if module.step == 40:
            raise InterruptedError


@pytest.mark.parametrize("loss", ["hjb", "cross_entropy"])
def test_natural_steps_resume_to_the_weights_of_an_unbroken_run(loss, tmp_path, monkeypatch):
    monkeypatch.setattr("rarecontrol.training.updates.checkpoint._SECONDS_BETWEEN_WRITES", 0)
    problem, options = bowl(), {"steps": 50, **FROM_NOTHING}
    with pytest.raises(InterruptedError):
        rc.train(problem, loss, checkpoint=tmp_path / "run.pt", callbacks=[Stop()], **options)
    resumed, unbroken = (
        rc.train(problem, loss, checkpoint=path, **options).field.ridges.quadratics
        for path in (tmp_path / "run.pt", None)
    )
    assert unbroken.any() and torch.equal(resumed, unbroken)


def as_a_rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    control = rc.train(bowl(), steps=128, **FROM_NOTHING)
    found = control.field.ridges.quadratics.tolist(), rc.estimate(bowl(), control, 500).rel_error
    (folder / str(rank)).write_bytes(pickle.dumps(found))


def test_two_ranks_take_the_same_natural_steps(tmp_path):
    for process in [in_a_process(as_a_rank, rank, tmp_path) for rank in (0, 1)]:
        process.join(timeout=120)
    first, second = (pickle.loads((tmp_path / rank).read_bytes()) for rank in "01")
    assert first == second and first[1] < 0.05


def test_ridges_train_on_a_device():
    with stand_in_device() as device:
        problem = wells().with_dt(0.5).to(device)
        assert_matches(
            rc.estimate(problem, rc.train(problem, steps=2, **FROM_NOTHING), 2000),
            by_quadrature()[0],
        )


def test_a_width_that_is_not_used_is_named():
    with pytest.warns(UserWarning, match="width and depth are not used"):
        rc.train(bowl(), steps=0, width=8, base="none")


def test_a_function_that_calls_another_problems_keeps_its_gradient_under_vmap():
    inner = rc.SDE(lambda t, x: -t * x**3, 1.0, [0.5])
    outer = rc.SDE(lambda t, x: inner.drift(t, x), 1.0, [0.5])
    t, x = torch.tensor([1.0, 2.0]).double(), torch.ones(2, 1).double().requires_grad_()
    assert torch.autograd.grad(outer.drift(t, x).sum(), x)[0].flatten().tolist() == [-3, -6]
