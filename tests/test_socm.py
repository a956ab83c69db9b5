"""What SOCM has beyond the losses' contract, which test_training.py holds."""

import numpy as np
import pytest
import torch
from conftest import assert_matches, named

import rarecontrol as rc
from rarecontrol.errors import InputError
from rarecontrol.problems.schemes import SCHEMES
from rarecontrol.sampling.batch import Batch, record
from rarecontrol.sampling.noise import Noise
from rarecontrol.training.losses.socm import SOCM
from rarecontrol.training.updates.checkpoint import Checkpoint

SIGMA = [[1.0, 0.4], [-0.2, 0.7]]


def rotating(t, x):
    """Neither a gradient, nor linear, nor constant in time."""
    return (1 + t) * torch.stack([x[..., 1].sin(), -x[..., 0]], -1) - 0.3 * x


def plane(sigma=SIGMA, x0=(0.5, -0.3), scheme=None, **options):
    return rc.FreeEnergy(
        rc.SDE(rotating, sigma, x0, 0.5, **options),
        terminal=lambda x: 0.3 * x[..., 0] - 0.1 * x[..., 1] ** 2,
        T=0.6,
        dt=0.2,
        running=lambda t, x: 0.2 * x[..., 0] * x[..., 1],
        scheme=scheme,
    )


def all_paths(problem, nodes=6):
    """A Gauss–Hermite rule over every drive, and its paths' probabilities under the optimal law."""
    points, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(nodes))
    choices = torch.cartesian_prod(*[torch.arange(nodes)] * (problem.steps * problem.drives))
    normals = points[choices].unflatten(1, (problem.steps, -1)).transpose(0, 1)
    drive = (problem.eps / problem.dt) ** 0.5 * normals
    states, earned = [problem.start(len(choices))[0]], 0
    for k, kick in enumerate(drive):
        step = problem.step(problem.index(k), states[-1])
        states.append(step.after(kick))
        earned = earned + problem.reward(step)
    earned = earned + problem.final_value(states[-1])
    law = (weights[choices].log().sum(1) + earned / problem.eps).softmax(0)
    return Batch(problem, torch.stack(states), drive, None, None, None, None), law


def randomised(loss):
    with torch.no_grad():
        loss.auxiliary.knots.normal_(std=0.3, generator=torch.Generator().manual_seed(0))
    return loss


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_targets_weighted_mean_is_the_optimal_shift_whatever_M(scheme):
    """On a coarse chain, to the accuracy of a quadrature, and in its dependence on the state."""
    problem = plane(scheme=scheme)
    batch, law = all_paths(problem)
    x = batch.states[:-1]
    features = torch.cat([torch.ones_like(x[..., :1]), x], -1)
    targets = [loss.target(batch) for loss in (SOCM(problem), randomised(SOCM(problem)))]
    assert (law * (targets[0] - targets[1])[0].norm(dim=-1)).sum() > 0.1
    for target in targets:
        moments = torch.einsum("p,kpi,kpj->kij", law, features, target - batch.drive)
        assert moments.abs().max() < 1e-5


@pytest.mark.parametrize("steps", [1, 2, 7, 8])
def test_the_doubling_sum_is_the_recursion(steps):
    matrices = randomised(SOCM(plane())).auxiliary
    terms = torch.randn(steps, 3, 2, generator=torch.Generator().manual_seed(1)).double()
    expected = terms.clone()
    for k, factor in reversed(list(enumerate(matrices.factors(steps)))):
        expected[k] += expected[k + 1] @ factor
    assert torch.allclose(matrices.carry(terms), expected)


def test_the_learned_M_takes_most_of_the_targets_variance(tmp_path):
    """Under twisted g2, which is optimal here, the best M would take all of it."""
    problem, path = named("linear_quadratic", dimension=2, dt=0.1), tmp_path / "checkpoint.pt"
    rc.train(problem, "socm", steps=100, base="g2", checkpoint=path)
    optimal, loss = rc.g2(problem, twisted=True), SOCM(problem)
    batch = record(optimal, 500, Noise(problem, 0))
    with_identity = float(loss(optimal, batch).detach())
    loss.auxiliary.load_state_dict(torch.load(path, weights_only=True)["state"]["auxiliary"])
    assert float(loss(optimal, batch).detach()) < 0.01 * with_identity


def test_training_resumes_to_the_same_control_and_the_same_M(tmp_path, monkeypatch):
    def trained(name, loss="socm"):
        rc.train(plane(), loss, steps=20, base="none", checkpoint=tmp_path / name)
        return torch.load(tmp_path / name, weights_only=True)["state"]

    def write_and_stop(checkpoint, state, write=Checkpoint.write):
        write(checkpoint, state)
        raise InterruptedError

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(Checkpoint, "write", write_and_stop)
        trained("broken")
    assert 0 < torch.load(tmp_path / "broken", weights_only=True)["state"]["step"] < 20
    resumed, unbroken = trained("broken"), trained("unbroken")
    assert unbroken["auxiliary"]["knots"].any()
    for part in ("learned", "auxiliary"):
        torch.testing.assert_close(resumed[part], unbroken[part], rtol=0, atol=0)
    other = trained("other", "cross_entropy")
    assert set(unbroken) - set(other) == {"auxiliary"}
    assert set(unbroken["learned"]) == set(other["learned"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sigma": lambda t, x: 1 + 0.1 * x.sin()}, "depends on the state"),
        ({"sigma": lambda t, x: (1 + t) * torch.ones_like(x)}, "depends on time"),
        ({"sigma": [[0.0], [1.0]]}, r"has the shape \(2, 1\)"),
        ({"sigma": [0.0, 1.0]}, "is singular"),
        ({"sigma": [[1.0, 2.0], [2.0, 4.0]]}, "is singular"),
        ({"after_step": lambda x: x.clamp(min=-1)}, "after_step moves"),
    ],
)
def test_noise_that_cannot_undo_a_displacement_is_refused(options, cause):
    with pytest.raises(InputError, match=f"invertible sigma.*{cause}.*cross_entropy"):
        rc.train(plane(**options), "socm", steps=1)


def test_a_scheme_that_is_not_affine_and_a_stopping_time_are_refused(monkeypatch):
    monkeypatch.setitem(SCHEMES, "bent", type("Bent", (SCHEMES["euler"],), {"gaussian": False}))
    for problem in (plane(scheme="bent"), plane().with_dt(None, "bent")):
        with pytest.raises(InputError, match="bent scheme"):
            rc.train(problem, "socm", steps=1)
    with pytest.raises(InputError, match="stopping time.*hjb"):
        rc.train(named("well_committor"), "socm", steps=1)


@pytest.mark.parametrize("sigma", [[1e-12, 1e12], lambda t, x: torch.ones_like(x)])
def test_a_constant_sigma_may_have_any_units_or_be_a_function(sigma):
    assert SOCM(plane(sigma)).auxiliary.factors(3).shape == (2, 2, 2)


def test_the_quadratic_problem_in_20_dimensions_has_its_riccati_value():
    """Each coordinate has the value −P x²/2 + c, by a scalar recursion."""
    problem, dt, P, c = named("quadratic_20d"), 1 / 150, 1.0, 0.0
    for _ in range(150):
        P, c = 2 * dt + (1 + dt) ** 2 * P / (1 + dt * P), c - 0.5 * np.log1p(dt * P)
    result = rc.estimate(problem, rc.g2(problem, twisted=True), 100)
    assert problem.steps == 150
    assert_matches(result, 20 * (c - P / 8), slack=1e-9)
