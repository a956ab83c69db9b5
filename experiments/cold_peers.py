"""One tool on one tail probability, for cold.py. Each imports only what it needs.

The Euler chain of dX = (−X − X³) dt + √0.1 dB from 0, with dt = 0.01: P(X_2 ≥ 0.85), about 3e-6.
The peers have no instanton search, so JAX and Numba sample plainly, and OpenTURNS by subset
simulation. They stop after about 20 s. It prints the value, its relative standard error, and the
seconds that were spent on sampling.
"""

import json
import math
import statistics
import sys
import time

EPS, DT, STEPS, LEVEL = 0.1, 0.01, 200, 0.85
KICK, SECONDS, BATCH = math.sqrt(EPS * DT), 20, 100_000


def with_rarecontrol():
    import rarecontrol as rc

    sde = rc.SDE(lambda t, x: -x - x**3, 1.0, [0.0], EPS)
    result = rc.solve(rc.TailProbability(sde, lambda x: x[..., 0] - LEVEL, STEPS * DT, DT), 0.01)
    assert result.reliable
    return result.value, result.log_stderr, result.seconds


def repeated(run):
    """The first run compiles."""
    run(0)
    values, started = [], time.perf_counter()
    while time.perf_counter() < started + SECONDS or len(values) < 2:
        values.append(run(1 + len(values)))
    return values, time.perf_counter() - started


def plainly(hits):
    counts, seconds = repeated(hits)
    return sum(counts) / (BATCH * len(counts)), 1 / math.sqrt(max(sum(counts), 1)), seconds


def with_jax():
    import jax
    import jax.numpy as jnp

    def step(x, key):
        return x - DT * (x + x**3) + KICK * jax.random.normal(key, x.shape), None

    @jax.jit
    def hits(seed):
        keys = jax.random.split(jax.random.key(seed), STEPS)
        return (jax.lax.scan(step, jnp.zeros(BATCH), keys)[0] >= LEVEL).sum()

    return plainly(lambda seed: int(hits(seed)))


def with_numba():
    import numba
    import numpy as np

    @numba.njit(parallel=True, fastmath=True)
    def hits(run):
        count = 0
        for _path in numba.prange(BATCH):
            x = 0.0
            for _ in range(STEPS):
                x += -DT * (x + x**3) + KICK * np.random.standard_normal()
            count += x >= LEVEL
        return count

    return plainly(hits)


def with_openturns():
    import numpy as np
    import openturns as ot

    def end(sample):
        x = np.zeros(len(sample))
        for normal in np.ascontiguousarray(np.asarray(sample).T):
            x = x - DT * (x + x * x * x) + KICK * normal
        return x[:, None]

    def run(seed):
        ot.RandomGenerator.SetSeed(seed)
        model = ot.PythonFunction(STEPS, 1, func_sample=end)
        output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(STEPS)))
        algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), LEVEL))
        algorithm.setBlockSize(1000)
        algorithm.setMaximumOuterSampling(10)
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate()

    values, seconds = repeated(run)
    mean = statistics.mean(values)
    return mean, statistics.stdev(values) / mean / math.sqrt(len(values)), seconds


TOOLS = {
    "rarecontrol": with_rarecontrol,
    "OpenTURNS": with_openturns,
    "JAX": with_jax,
    "Numba": with_numba,
}

if __name__ == "__main__":
    print(json.dumps(TOOLS[sys.argv[1]]()))
