import math

import numpy as np
import pytest
from scipy.stats import norm

import rarecontrol as rc
from rarecontrol.controls.plain import Plain
from rarecontrol.problems.derived.subdivided import Subdivided
from rarecontrol.sampling.coupled import OnFinerChain, draw_coupled
from rarecontrol.sampling.sampler import Sampler

PATHS = 6000


def brownian_exit(level, horizon):
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [0.0], eps=1.0)
    return Plain(rc.ExitProbability(sde, lambda x: x[..., 0] - level, horizon, dt=0.01))


def test_each_path_keeps_its_noise_in_chains_that_stop_at_other_times():
    cases = [(1.2, 1.53), (0.2, 3.0), (0.7, 2.07)]
    sums = draw_coupled([Sampler(brownian_exit(*case)) for case in cases], PATHS, seed=0)
    hits = np.array([weights.hits for weights in sums.weights])
    # Whatever passes a higher level sooner has passed the lower ones, so the events are nested.
    assert sums.products == pytest.approx(np.minimum.outer(hits, hits))
    for weights, (level, horizon) in zip(sums.weights, cases, strict=True):
        exact = math.log(2 * norm.sf(level / math.sqrt(horizon)))
        assert abs(weights.log_mean - exact) < 4 * weights.log_stderr


def test_a_finer_chain_keeps_its_law_beside_a_coarser_one():
    control = brownian_exit(0.5, 2.0)
    sums = draw_coupled([Sampler(control), Sampler(OnFinerChain(control, 2))], PATHS, seed=0)
    exact = math.log(2 * norm.sf(0.5 / math.sqrt(2.0)))
    assert all(abs(each.log_mean - exact) < 4 * each.log_stderr for each in sums.weights)
    covariance = sums.covariance()
    assert covariance[0, 1] > 0.5 * math.sqrt(covariance[0, 0] * covariance[1, 1])


@pytest.mark.parametrize("scheme", ["strang", "spectral"])
def test_a_finer_chain_is_the_same_without_the_coarse_step_that_no_control_reads(scheme):
    sde = rc.SDE(lambda t, x: t - x**3, 1.0, [0.0] * 3, eps=0.5)
    problem = rc.FreeEnergy(sde, lambda x: x.sum(-1), 1.0, 0.25, scheme=scheme)
    chains = [Plain(Subdivided(problem, 2, feedback=feedback)) for feedback in (True, False)]
    with_it, without = draw_coupled(list(map(Sampler, chains)), 64, seed=0).log_means()
    assert without == pytest.approx(with_it, abs=1e-12)
