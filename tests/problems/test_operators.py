import math

import numpy as np
import pytest
import scipy.sparse
import torch
from conftest import assert_matches
from drawn import many
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import norm

import rarecontrol as rc
from rarecontrol.problems.findings.linear_part import linear_part, refitted
from rarecontrol.problems.schemes.modes import phi
from rarecontrol.solving.orders import fitted_order
from rarecontrol.support.bases import Waves

D = 48


def normals(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def colour():
    k = torch.arange(D // 2 + 1.0, dtype=torch.float64)
    return (1 + 0.3j * k) / (1 + k**2)


def circulant(multipliers):
    return torch.fft.irfft(multipliers * torch.fft.rfft(torch.eye(D).double()), D).T


def banded():
    return scipy.sparse.diags([np.linspace(1, 2, D), 0.5], [0, 1], (D, 20 * D), format="csr")


def forms():
    """Each form of σ, with its matrix."""
    wide, dense = torch.tensor(banded().toarray()), normals(D, 3)
    return {
        "Fourier": (rc.Fourier(colour()), circulant(colour())),
        "SciPy's sparse": (banded(), wide),
        "torch's sparse": (wide.to_sparse(), wide),
        "Operator": (rc.Operator(lambda t, x, v: v @ dense.T, 3), dense),
    }


@pytest.mark.parametrize("name", forms())
def test_each_form_of_sigma_is_its_matrix(name):
    given_sigma, matrix = forms()[name]
    sde = rc.SDE(lambda t, x: -x, given_sigma, torch.zeros(D))
    x, v = normals(5, D), normals(5, matrix.shape[1], seed=1)
    sigma = sde.sigma(x.new_zeros(()), x)
    assert torch.allclose(sigma.apply(v), v @ matrix.T)
    assert torch.allclose(sigma.transposed(x), x @ matrix)
    assert torch.allclose(sigma.matrix(), matrix)
    assert not sde.noise_reads_state and sde.noise_dimension == matrix.shape[1]


@given(st.integers(2, 7), st.integers(2, 7), st.integers(1, 2))
def test_a_fourier_map_on_a_sheet_follows_its_definition(rows, columns, fields):
    multipliers = torch.view_as_complex(normals(fields, rows, columns // 2 + 1, 2))
    x = normals(3, fields, rows, columns, seed=1)
    expected = torch.fft.irfft2(multipliers * torch.fft.rfft2(x), (rows, columns))
    found = rc.Fourier(multipliers, (rows, columns))(x.flatten(1))
    assert torch.allclose(found, expected.flatten(1))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: rc.SDE(None, 1.0, [0.0] * 8, linear=rc.Fourier([1.0] * 8)), r"shape \(5,\)"),
        (lambda: rc.SDE(None, 1.0, [0.0] * 8, linear=rc.Fourier(1.0, (3, 3))), "whole fields"),
        (lambda: rc.SDE(None, 1.0, [0.0] * 8, linear=rc.Fourier(math.inf)), "finite"),
        (lambda: rc.SDE(None, 1.0, [0.0] * 8, linear=np.ones((8, 2))), r"\(8, 8\)"),
        (lambda: rc.SDE(None, 1.0, [0.0] * 8), "drift must be a function"),
        (lambda: rc.SDE(lambda t, x: x, rc.Operator(lambda t, x, v: v + 1, 2), [0, 0]), "linear"),
        (lambda: rc.SDE(lambda t, x: x, rc.Operator(lambda t, x, v: v, 3), [0, 0]), "shape"),
    ],
)
def test_a_misfit_is_refused_with_its_remedy(build, words):
    with pytest.raises(rc.RareControlError, match=words):
        build()


def test_multipliers_that_change_after_the_build_are_refused():
    multipliers = -torch.arange(5.0) + 0j
    sde = rc.SDE(None, 1.0, [0.0] * 8, linear=rc.Fourier(multipliers))
    problem = rc.TailProbability(sde, lambda x: x[..., 0] - 1, 1.0, 0.5)
    multipliers += 1j
    with pytest.raises(rc.RareControlError, match="linear was changed"):
        rc.estimate(problem, paths=10)


@pytest.mark.parametrize("ends", ["periodic", "mirror", "zero"])
@pytest.mark.parametrize("shape", [(300,), (12, 20)])
def test_a_stencil_written_by_hand_is_recognised(ends, shape):
    def drift(t, u):
        grid = u.unflatten(-1, shape)
        bends = [many.second_difference(grid, -1 - j, ends) for j in range(len(shape))]
        return 100 * sum(bends).flatten(-len(shape)) + u - u**3

    part = linear_part(sde := rc.SDE(drift, 1.0, [0.5] * math.prod(shape)))
    assert part.basis == Waves(shape, (ends,) * len(shape)) and part.is_whole
    again = refitted(sde, part, sde.x0.new_zeros(()), sde.x0)
    assert (again.found - part.found).abs().max() < 10  # the slowest rate, of up to 800


@given(st.floats(-4, 3), st.floats(0, math.tau), st.integers(1, 3))
def test_the_phi_functions_are_their_integrals(decades, angle, order):
    z = 10**decades * np.exp(1j * angle)
    z = complex(min(z.real, 3), z.imag)
    blocks = np.diag(np.ones(order), 1) + 0j
    blocks[0, 0] = z
    assert complex(phi(torch.tensor(z, dtype=torch.complex128), order)) == pytest.approx(
        expm(blocks)[0, -1], rel=1e-9
    )


def advected():
    k = torch.arange(D // 2 + 1.0, dtype=torch.float64)
    return -0.5 - 3 * k**2 + 2j * k


@pytest.mark.parametrize("form", [rc.Fourier, circulant])
def test_a_linear_field_has_its_exact_law_at_any_step(form):
    linear, noise = circulant(advected()).numpy(), circulant(colour()).numpy()
    decay, settled = expm(linear), solve_continuous_lyapunov(linear, -noise @ noise.T)
    variance, start = (settled - decay @ settled @ decay.T)[0, 0], normals(D)
    edge = (decay @ start.numpy())[0] + 5 * math.sqrt(variance)
    sde = rc.SDE(None, rc.Fourier(colour()), start, linear=form(advected()))
    problem = rc.TailProbability(sde, lambda u: u[..., 0] - edge, 1.0, 0.5)
    assert rc.asymptotics(problem).action == pytest.approx(12.5, rel=1e-7)


@pytest.mark.parametrize("sigma", [1.0, rc.Fourier(colour())], ids=["white", "coloured"])
def test_two_half_steps_of_a_linear_field_end_where_the_whole_one_does(sigma):
    sde = rc.SDE(None, sigma, normals(D), linear=rc.Fourier(advected()))
    whole = rc.TailProbability(sde, lambda u: u[..., 0] - 9, 1.0, 1.0)
    halved, (normal, spare), x = whole.with_dt(0.5), normals(2, 1, D, seed=1), sde.x0[None]
    for k, half in enumerate(whole.stepper.halve(normal, spare)):
        x = halved.step(halved.index(k), x).after(half * math.sqrt(2))
    assert torch.allclose(x, whole.step(whole.index(0), sde.x0[None]).after(normal))


@pytest.mark.parametrize(("scheme", "order"), [("spectral", 2), ("etdrk4", 4)])
def test_a_nonlinear_field_is_stepped_to_its_order(scheme, order):
    sde = rc.named_problem("kdv", points=D).sde
    sde = sde.started_at(2 * torch.sin(torch.arange(D).double() * math.tau / D))

    def end(steps):
        problem = rc.TailProbability(
            sde, lambda u: u[..., 0] - 9, 0.25, 0.25 / steps, scheme=scheme
        )
        x = sde.x0[None]
        for k in range(steps):
            x = problem.step(problem.index(k), x).y
        return problem.final_position(x)

    counts, limit = [16, 32, 64], end(512)
    errors = [float((end(steps) - limit).norm()) for steps in counts]
    assert fitted_order([1 / n for n in counts], errors) == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize("reach", [0, 1, D // 2])
def test_stratonovichs_drift_shares_differences_only_among_entries_that_are_apart(reach):
    def sigma(t, x):
        return 2 + (x + 0.5 * x.roll(reach, -1)).sin() * (1 + 0.1 * (reach > 1) * x.sum(-1, True))

    sde, x = rc.SDE(lambda t, x: -x, sigma, torch.zeros(D), calculus="stratonovich"), normals(D)
    slopes = torch.autograd.functional.jacobian(lambda x: sigma(0, x), x).diagonal()
    found = sde.noise_drift(x.new_zeros(()), x[None], 0.01)[0]
    assert torch.allclose(found, 0.5 * sigma(0, x) * slopes, atol=1e-4)
    assert sde.noise_colours == {0: 1, 1: 2}.get(reach)


def test_an_operator_that_reads_the_state_is_read_as_ito_does():
    """Two prices that share a noise. The log of their product is Gaussian."""
    sigma = rc.Operator(lambda t, x, v: x * (0.3 * v[..., :1] + 0.4 * v[..., 1:]), 3)
    sde = rc.SDE(lambda t, x: 0 * x, sigma, [1.0, 1.0])
    problem = rc.TailProbability(sde, lambda x: x.log().sum(-1) - 3, 1.0)
    assert_matches(rc.solve(problem, rtol=0.04), norm.logsf(3.25 / math.sqrt(0.68)))
