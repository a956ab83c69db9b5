import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rarecontrol.support.skew import Skew

NODES, WEIGHTS = map(torch.tensor, np.polynomial.hermite_e.hermegauss(120))


@given(st.floats(-5, 5))
def test_a_skew_keeps_the_mean_and_the_variance(third):
    image = Skew.with_cumulant(torch.tensor([third]).double()).apply(NODES[:, None])[0][:, 0]
    mean, square, cube = (float(WEIGHTS @ image**n / WEIGHTS.sum()) for n in (1, 2, 3))
    assert (mean, square) == pytest.approx((0, 1), abs=1e-8)
    assert abs(cube) < 0.35 and (abs(third) > 0.1 or cube == pytest.approx(third, abs=0.005))


@given(st.integers(0, 1000))
def test_a_skew_has_the_inverse_and_the_determinant_that_it_claims(seed):
    numbers = torch.randn(5, 3, generator=torch.Generator().manual_seed(seed)).double()
    skew, normal = Skew.with_cumulant(numbers[0], torch.linalg.qr(numbers[2:])[0]), 3 * numbers[1]
    image, log_det = skew.apply(normal)
    slopes = torch.autograd.functional.jacobian(lambda v: skew.apply(v)[0], normal)
    assert torch.allclose(slopes.logdet(), log_det)
    assert all(map(torch.allclose, skew.solve(image), (normal, log_det)))
