import torch
from conftest import assert_matches

import rarecontrol as rc
from rarecontrol.controls.base import Jet
from rarecontrol.training.directions import leading_directions


def normals(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_the_directions_span_the_momenta_and_whiten_the_paths_in_any_units():
    units, plane = 10 ** torch.linspace(-3, 3, 200).double(), normals(2, 200, seed=0)
    deviations, momenta = units * normals(500, 200, seed=1), normals(500, 2, seed=2) @ plane / units
    directions = leading_directions(deviations, momenta, 5)
    inputs, found = deviations @ directions[:2].T, directions[:2] * units
    assert torch.allclose(inputs.T @ inputs / 500, torch.eye(2).double(), atol=1e-8)
    assert torch.allclose(found @ torch.linalg.pinv(plane) @ plane, found, atol=1e-8)
    assert not directions[2:].any()


def test_a_moved_edge_is_the_g2_of_a_moved_level():
    def g2(level):
        sde = rc.SDE(lambda t, x: -x, 1.0, [0.0], eps=0.1)
        problem = rc.TailProbability(sde, lambda x: x[..., 0] - level, T=1.0, dt=0.1)
        return rc.g2(problem, twisted=True)

    near, far = g2(1.0), g2(1.2)
    step = near.problem.step(near.problem.indices(), normals(10, 50, 1, seed=0))
    left = (near.spread[step.k] / near.spread[0]).sqrt()
    correction = Jet(-0.2 * near.multiplier / left, 0 * step.x, None)
    moved, wanted = near.with_edge_moved(step, correction), far.jet(step)
    assert torch.allclose(moved.value, wanted.value, atol=1e-4)
    assert torch.allclose(moved.momentum, wanted.momentum, rtol=1e-4, atol=1e-4)


def test_a_network_on_a_field_is_unbiased_and_can_be_saved(tmp_path):
    problem = rc.named_problem("heat", points=64, dt=0.25)
    control = rc.train(problem, steps=10, base="g2", falls_back=False, batch=12)
    assert control.trained and control.design.directions
    control.save(tmp_path / "control.pt")
    result = rc.estimate(problem, rc.load(tmp_path / "control.pt", problem), 4000)
    assert result.log_value == rc.estimate(problem, control, 4000).log_value
    assert_matches(result, torch.tensor(3.84439e-10).log().item())
