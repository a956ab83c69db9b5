"""What ten slopes cost, in solves of the same problem. Each call has a new process.

python experiments/slopes_cost.py [problem ...]
"""

import statistics
import subprocess
import sys
import time
import warnings

import torch

import rarecontrol as rc

TURNS = 3


def modes(dt, **k):
    """Ten rates of a ten-dimensional process, all of which the level reads."""
    rates = torch.tensor(list(k.values()), dtype=torch.float64)
    sde = rc.SDE(lambda t, x: -rates * x, 1.0, torch.zeros(10), eps=0.1)
    return rc.TailProbability(sde, lambda x: x.sum(-1) - 3.0, 1.0, dt)


def polynomial(dt, **c):
    """Ten terms of one drift."""

    def drift(t, x):
        return -x + sum(a * torch.sin((j + 1) * x / 3) for j, a in enumerate(c.values())) / 10

    return rc.TailProbability(rc.SDE(drift, 1.0, [0.0], 0.1), lambda x: x[..., 0] - 1.2, 1.0, dt)


def plane(dt, a, b, c, d, f, s, r, x, y, level, kind=rc.ExitProbability):
    """Drift, noise, start and level of a nonlinear system."""

    def drift(t, z):
        u, v = z.unbind(-1)
        return torch.stack([-a * u + b * v - c * u**3 + f, -d * v + 0.3 * u], -1)

    sde = rc.SDE(drift, [s, r], [x, y], eps=0.05)
    return kind(sde, lambda z: z[..., 0] + 0.5 * z[..., 1] - level, 1.0, dt)


def plane_tail(dt, **values):
    return plane(dt, **values, kind=rc.TailProbability)


PLANE = {"a": 1.0, "b": 0.5, "c": 0.3, "d": 1.5, "f": 0.1}
PLANE |= {"s": 1.0, "r": 0.8, "x": 0.1, "y": -0.1, "level": 1.0}
PROBLEMS = {
    "modes": (modes, {f"k{j}": 0.5 + 0.2 * j for j in range(10)}),
    "polynomial": (polynomial, {f"c{j}": 0.5 for j in range(10)}),
    "plane_tail": (plane_tail, PLANE),
    "plane_exit": (plane, PLANE),
}


def once(name, dt, call):
    warnings.simplefilter("ignore")
    build, values = PROBLEMS[name]
    started = time.perf_counter()
    if call == "solve":
        worst = rc.solve(build(dt, **values)).log_stderr
    else:
        slopes = rc.sensitivity(lambda **near: build(dt, **near), values).values()
        assert all(slope.reliable for slope in slopes)
        worst = statistics.median(abs(slope.stderr / slope.slope) for slope in slopes)
    print(time.perf_counter() - started, worst)


def timed(*arguments):
    command = [sys.executable, __file__, "--once", *map(str, arguments)]
    return [float(word) for word in subprocess.check_output(command).split()]


def main(names):
    print("| problem | dt | solve (s) | ten slopes (s) | ratio | median relative error |")
    for name in names or PROBLEMS:
        for dt in (0.01, None):
            turns = [timed(name, dt, "solve") + timed(name, dt, "slopes") for _ in range(TURNS)]
            solve, _, slopes, error = map(statistics.median, zip(*turns, strict=True))
            row = f"{solve:.2g} | {slopes:.2g} | {slopes / solve:.2g} | {error:.1%}"
            print(f"| {name} | {dt} | {row} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--once"]:
        once(sys.argv[2], None if sys.argv[3] == "None" else float(sys.argv[3]), sys.argv[4])
    else:
        main(sys.argv[1:])
