import pytest
import torch
from conftest import named

import rarecontrol as rc
from rarecontrol.controls.curvature import Curvature
from rarecontrol.sampling.batch import record
from rarecontrol.sampling.noise import Noise
from rarecontrol.training.losses import costate


def test_the_twist_is_that_of_the_quadratic_form():
    problem = named("linear_quadratic", dimension=4, dt=0.1)
    curvature, k = Curvature(problem), problem.index(3)
    curvature.coefficients.data.normal_(std=0.02, generator=torch.Generator().manual_seed(0))
    size, spread = torch.tensor(0.7).double(), torch.linspace(0.5, 2, 4).double()
    hessian = torch.autograd.functional.hessian(
        lambda x: size * curvature(k, (x / spread).float()[None])[0].sum(), problem.sde.x0
    )
    sigma, twist = problem.sde.constant_sigma.values, curvature.twist(k, size, spread)
    expected = torch.eye(4) + problem.dt * sigma.T @ hessian @ sigma
    assert torch.allclose(twist.matrix @ twist.matrix.mT, expected, atol=1e-6)
    assert torch.allclose(twist.matrix @ twist.inverse, torch.eye(4).double())
    assert torch.allclose(2 * twist.log_det(), expected.logdet(), atol=1e-6)
    steep = curvature.twist(k, 1e6 * size, spread).matrix
    assert torch.linalg.eigvalsh(steep @ steep.mT).min() > 0.5


def test_coupled_coordinates_are_learned_beyond_the_reach_of_a_diagonal_twist(tmp_path):
    problem = named("linear_quadratic", dimension=6, dt=0.1)
    control = rc.train(problem, steps=400, base="none")
    result = rc.estimate(problem, control, 4000)
    assert result.rel_error < 0.04 and result.ran_in == "interpreter"
    assert abs(result.log_value - rc.exact(problem).log_value) < 4 * result.log_stderr
    control.save(tmp_path / "control.pt")
    in_torch = rc.estimate(problem, rc.load(tmp_path / "control.pt", problem), 4000, compile=False)
    assert in_torch.log_value == pytest.approx(result.log_value, abs=1e-5)


@pytest.mark.parametrize("few", [0, 16], ids=["products", "jacobians"])
def test_costates_are_the_gradient_of_all_that_is_earned(few, monkeypatch):
    monkeypatch.setattr(costate, "_FEW_DIMENSIONS", few)
    problem = named("linear_quadratic", dimension=3, dt=0.2)
    with torch.no_grad():
        batch = record(rc.g1(problem), 4, Noise(problem, 0))

    def move(k, x):
        step = problem.step(k, x)
        return step.after(batch.drive[k[:, 0]]), problem.reward(step)

    x = start = batch.states[1:2].clone().requires_grad_()
    total = 0
    for k in problem.indices()[1:, None]:
        x, earned = move(k, x)
        total = total + earned
    (expected,) = torch.autograd.grad((total + problem.final_value(x)).sum(), start)
    assert torch.allclose(costate.costates(batch, move, problem.final_value)[0], expected[0])
