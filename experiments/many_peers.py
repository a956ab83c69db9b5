"""One peer on one problem of many dimensions, for `many_dimensions.py peers`.

python experiments/many_peers.py TOOL NAME RTOL [EPS]

Each model is written in JAX as a function of its normals, which is positive on the event. Linear
ones take a single exact step. OpenTURNS calls the same compiled functions, and their adjoints. A
peer samples until it reaches RTOL or has spent 15 s. It prints the value, its relative standard
error, and the seconds spent on sampling.
"""

import json
import math
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

SECONDS, NUMBERS, ITERATIONS, STARTS = 15, 2**19, 200, 6


def heat_field(normals):
    points = len(normals)
    rates = 0.01 * (2 * points * np.sin(np.pi * np.fft.rfftfreq(points))) ** 2 + 1
    spread = np.sqrt(0.1 * points * -np.expm1(-2 * rates) / (2 * rates))
    return jnp.fft.irfft(spread * jnp.fft.rfft(normals))


def runge_kutta(drift, x, dt):
    first = drift(x)
    second = drift(x + dt / 2 * first)
    third = drift(x + dt / 2 * second)
    return x + dt / 6 * (first + 2 * (second + third) + drift(x + dt * third))


def kdv(normals, steps=100):
    k, x = np.arange(65), math.tau / 128 * np.arange(128)
    dt, forcing = 1 / steps, np.fft.rfft([np.sin(x), np.cos(x)]) * math.sqrt(2 / math.pi)
    half = np.exp((-0.04 * k**2 + 0.04j * k**3) * dt / 2)

    def step(u, normal):
        def slope(v):
            steepening = -0.5j * k * (k <= 42) * jnp.fft.rfft(jnp.fft.irfft(v) ** 2)
            return dt * steepening + math.sqrt(dt) * normal @ forcing

        first = slope(u)
        second = slope(half * (u + first / 2))
        third = slope(half * u + second / 2)
        fourth = slope(half * (half * u + third))
        return half * (half * (u + first / 6) + (second + third) / 3) + fourth / 6, None

    end = jax.lax.scan(step, jnp.zeros(65, complex), normals.reshape(steps, 2))[0]
    return jnp.fft.irfft(end)[0] - 8.39125


def highest(drift, sigma, x0, height, normals):
    """Along a path of ten units of time, with the noise held constant over each step."""
    normals = normals.reshape(-1, sigma.shape[1])
    dt = 10 / len(normals)

    def step(x, normal):
        force = sigma @ normal / math.sqrt(dt)
        x = runge_kutta(lambda x: drift(x) + force, x, dt)
        return x, height(x)

    return jax.lax.scan(step, x0, normals)[1].max()


def frame(normals):
    rates = np.array([2.4, 2.3, 2.1, 1.8, 1.4, 1.0]) * 1e8 / 3e5

    def across(floors):
        return jnp.diff(floors, prepend=0.0)

    def drift(x):
        speed, z = across(x[6:12]), x[12:]
        force = rates * (0.1 * across(x[:6]) + 0.9 * z + 0.01 * speed)
        hysteresis = speed - 25 * (abs(speed) * z + speed * abs(z))
        return jnp.concatenate([x[6:12], jnp.diff(force, append=0.0), hysteresis])

    sigma = -math.sqrt(0.02 * math.pi) * np.repeat([0.0, 1.0, 0.0], 6)[:, None]
    return highest(drift, sigma, np.zeros(18), lambda x: abs(across(x[:6])).max(), normals) - 0.06


def generators(normals):
    def gaps(x):
        return x[:5] - x[np.arange(1, 6) % 5]

    def torque(x, sin=jnp.sin):
        flow = sin(gaps(x))
        return np.array([0.6, -0.4, 0.5, -0.8, 0.1]) - flow + flow[np.arange(-1, 4)]

    def drift(x):
        return jnp.concatenate([x[5:], torque(x) - 0.5 * x[5:]])

    rest = np.zeros(10)
    for _ in range(200):
        rest[:5] += 0.3 * torque(rest, np.sin)
    return (
        highest(drift, 0.3 * np.eye(10)[:, 5:], rest, lambda x: abs(gaps(x)).max(), normals)
        - math.pi
    )


def first_of_30(normals, steps=50):
    """Siegmund's shift of the level stands for the crossings between steps."""
    return (normals.reshape(steps, 30).cumsum(0).max() + 0.5826) / math.sqrt(steps) - 5.5


# The number of normals, and the function.
EVENTS = {
    "heat": (1024, lambda z: heat_field(z)[0] - 3),
    "heat_energy": (1024, lambda z: (heat_field(z) ** 2).mean() - 1.5),
    "heat_anywhere": (1024, lambda z: heat_field(z).max() - 3),
    "kdv": (200, kdv),
    "curved": (300, lambda z: z.sum() / math.sqrt(300) - 1.25 * (z[0] - z[1]) ** 2 - 4),
    "worst_of_100": (100, lambda z: z.max() * math.sqrt(-math.expm1(-2) / 2) - 4),
    "first_of_30": (1500, first_of_30),
    "frame": (1000, frame),
    "generators": (500, generators),
}


def sampled(draw, rtol):
    """`draw(n)` gives the n-th batch of values. The first one compiles."""
    values, started = [np.asarray(draw(0))], time.perf_counter()
    while True:
        every = np.concatenate(values)
        error = every.std() / every.mean() / math.sqrt(len(every)) if every.any() else math.inf
        if error <= rtol or time.perf_counter() > started + SECONDS:
            seconds = (time.perf_counter() - started) * len(values) / max(len(values) - 1, 1)
            return float(every.mean()), float(error), seconds
        values.append(np.asarray(draw(len(values))))


def design_point(size, margin):
    """By damped Hasofer–Lind steps. Where they stall, by L-BFGS from several starts."""
    adjoint, z = jax.jit(jax.value_and_grad(margin)), np.random.default_rng(0).normal(0, 0.01, size)
    for _ in range(ITERATIONS // 4):
        value, slope = map(np.asarray, adjoint(z))
        move = slope * (slope @ z - value) / (slope @ slope) - z
        if (length := np.linalg.norm(move)) < 1e-2:
            return z
        z = z + move * min(1 / length, 0.5)

    found = [constrained(adjoint, start) for start in smooth_starts(size)]
    return min(found, key=lambda z: z @ z + 1e3 * abs(float(adjoint(z)[0])))


def smooth_starts(size):
    walks = np.random.default_rng(0).normal(size=(STARTS, size // 2, 2)).cumsum(1)
    return [4 * walk.ravel() / np.linalg.norm(walk) for walk in walks]


def constrained(adjoint, z):
    from scipy.optimize import minimize

    def lagrangian(z):
        value, slope = map(np.asarray, adjoint(z))
        force = multiplier - penalty * value
        return (z @ z + force**2 / penalty) / 2, z - force * slope

    multiplier, penalty = 0.0, 300 / float(adjoint(0 * z)[0]) ** 2
    for _ in range(4):
        z = minimize(lagrangian, z, jac=True, method="L-BFGS-B", options={"maxiter": 25}).x
        multiplier, penalty = multiplier - penalty * float(adjoint(z)[0]), 3 * penalty
    return z


def with_jax(name, rtol, eps=None):
    if name in MEAN_TIMES:
        return plain_mean_time(*MEAN_TIMES[name](float(eps)), rtol)
    size, margin = EVENTS[name]
    shift = design_point(size, margin)

    @jax.jit
    def draw(batch):
        normals = jax.random.normal(jax.random.key(batch), (NUMBERS // size, size), jnp.float32)
        hit = jax.vmap(margin)(shift + normals) >= 0
        return hit * jnp.exp(-normals @ shift - shift @ shift / 2)

    return sampled(draw, rtol)


def openturns_event(name):
    import openturns as ot

    size, margin = EVENTS[name]
    batched, slope = jax.jit(jax.vmap(margin)), jax.jit(jax.grad(margin))
    model = ot.PythonFunction(
        size,
        1,
        func_sample=lambda sample: np.asarray(batched(np.asarray(sample)))[:, None],
        gradient=lambda point: np.asarray(slope(np.asarray(point)))[:, None],
    )
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(size)))
    return ot, ot.ThresholdEvent(output, ot.Greater(), 0.0), size


def finished(algorithm):
    started = time.perf_counter()
    algorithm.run()
    result = algorithm.getResult()
    value, error = result.getProbabilityEstimate(), result.getCoefficientOfVariation()
    return value, error, time.perf_counter() - started


def with_subsets(name, rtol):
    """One run. Its own error estimate leaves out the levels' correlation, which flatters it."""
    ot, event, _ = openturns_event(name)
    algorithm = ot.SubsetSampling(event)
    algorithm.setBlockSize(500)
    algorithm.setMaximumOuterSampling(8)
    return finished(algorithm)


def with_form(name, rtol):
    ot, event, size = openturns_event(name)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(np.random.default_rng(0).normal(0, 0.01, size))
    solver.setMaximumIterationNumber(ITERATIONS)
    solver.setMaximumCallsNumber(20 * ITERATIONS)
    solver.setCheckStatus(False)
    form = ot.FORM(solver, event)
    form.run()
    algorithm = ot.PostAnalyticalImportanceSampling(form.getResult())
    algorithm.setBlockSize(500)
    algorithm.setMaximumOuterSampling(10**6)
    algorithm.setMaximumCoefficientOfVariation(rtol)
    algorithm.setMaximumTimeDuration(SECONDS)
    return finished(algorithm)


def allen_cahn_time(eps, cells=64, dt=0.02):
    """The exact flow of u − u³ takes turns with the exact law of the stochastic heat equation."""
    cell, modes = 2 / cells, np.arange(cells)
    basis = np.cos(np.pi * modes[:, None] * (modes + 0.5) / cells)
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    rates = np.maximum((2 / cell * np.sin(np.pi * modes / (2 * cells))) ** 2, 1e-12)
    spread = np.sqrt(eps / cell * -np.expm1(-2 * rates * dt) / (2 * rates))
    decay, noise = basis.T * np.exp(-rates * dt) @ basis, spread[:, None] * basis

    def step(u, normals):
        u = u / jnp.sqrt(math.exp(-2 * dt) - math.expm1(-2 * dt) * u * u)
        return u @ decay.astype(u.dtype) + normals @ noise.astype(u.dtype)

    return step, -np.ones(cells), lambda u: u.mean(-1) >= 0.8, dt


def cluster(eps, dt=0.0005):
    """Heun's scheme."""

    def around_the_centre(x):
        discs = x.reshape(-1, 7, 2)
        return discs - discs.mean(1, keepdims=True)

    def drift(x):
        discs = around_the_centre(x)
        gaps = discs[:, :, None] - discs[:, None]
        inverse = 1 / ((gaps**2).sum(-1, keepdims=True) + jnp.eye(7, dtype=x.dtype)[..., None])
        forces = (24 * inverse**4 * (2 * inverse**3 - 1) * gaps).sum(2)
        strayed = jnp.maximum((discs**2).sum(-1, keepdims=True) - 4, 0)
        return (forces - 4 * strayed * discs).reshape(x.shape)

    def step(x, normals):
        first, kicked = drift(x), x + math.sqrt(2 * eps * dt) * normals
        return kicked + dt / 2 * (first + drift(kicked + dt * first))

    ring = 1.1185 * np.exp(1j * math.tau / 6 * np.arange(6))
    start = np.concatenate([[0, 0], ring.view(float)])
    return step, start, lambda x: (around_the_centre(x)[:, 0] ** 2).sum(-1) >= 0.64, dt


MEAN_TIMES = {"allen_cahn_time": allen_cahn_time, "cluster": cluster}


def plain_mean_time(step, start, arrived, dt, rtol, paths=32, steps=2000, seconds=SECONDS):
    """The time spent over the arrivals, of paths that begin again when they arrive."""
    start = jnp.tile(start.astype(np.float32), (paths, 1))

    def restarting(x, normals):
        x = step(x, normals)
        done = arrived(x)
        return jnp.where(done[:, None], start, x), done.sum()

    @jax.jit
    def stretch(x, number):
        normals = jax.random.normal(jax.random.key(number), (steps, *x.shape), jnp.float32)
        x, arrivals = jax.lax.scan(restarting, x, normals)
        return x, arrivals.sum()

    (x, arrivals), stretches = stretch(start, 0), 1
    arrivals, started = int(arrivals), time.perf_counter()
    while arrivals < rtol**-2 and time.perf_counter() < started + seconds:
        x, more = stretch(x, stretches)
        arrivals, stretches = arrivals + int(more), stretches + 1
    arrivals = max(arrivals, 1)  # which flatters a run that saw none
    return stretches * steps * paths * dt / arrivals, arrivals**-0.5, time.perf_counter() - started


TOOLS = {"JAX": with_jax, "subsets": with_subsets, "FORM": with_form}

if __name__ == "__main__":
    tool, name, rtol, *eps = sys.argv[1:]
    print(json.dumps(TOOLS[tool](name, float(rtol), *eps)))
