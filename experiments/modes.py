"""The default training from nothing, on problems with many modes or dimensions. Needs an idle core.

python experiments/modes.py [CASE ...] [--seconds 120] [--seed 0]

`shares` is the largest relative error in the share of a mode among the control's own paths, with
the largest that chance would give beside it. `three_holes` starts on splitting's score.
"""

import argparse
import math
import resource
import time

import torch
from shared import print_heading, print_row

import rarecontrol as rc
from rarecontrol.sampling.loop import simulate
from rarecontrol.sampling.noise import Noise

PATHS = 20_000
# Of the density exp(−depth (u² − 3)² − tilt u) along each of four axes.
DEPTHS, TILTS = torch.linspace(0.6, 1.4, 4).double(), torch.linspace(-0.4, 0.5, 4).double()


def unequal_wells(d=12):
    """The normaliser of a density with 16 unequal modes in a hidden frame, by quadrature too."""
    random = torch.Generator().manual_seed(1)
    axes = torch.linalg.qr(torch.randn(d, d, generator=random).double())[0]

    def wells(u):
        return -DEPTHS * (u**2 - 3) ** 2 - TILTS * u

    def terminal(x):
        u = x @ axes
        density = wells(u[..., :4]).sum(-1) - 0.3 * u[..., 4:].square().sum(-1)
        return density + x.square().sum(-1) / 4.5 + 0.5 * d * math.log(4.5 * math.pi)

    u = torch.linspace(-6, 6, 6000, dtype=torch.float64)[:, None]
    mass = wells(u).exp() * (u[1] - u[0])
    log_value = float(mass.sum(0).log().sum()) + 0.5 * (d - 4) * math.log(math.pi / 0.3)
    problem = rc.FreeEnergy(rc.SDE(lambda t, x: 0 * x, 1.5, [0.0] * d), terminal, 1.0, 0.02)
    return problem, log_value, (axes[:, :4], mass[3000:].sum(0) / mass.sum(0))


def many_well(d, log_value):
    modes = torch.eye(d).double()[:, :5], torch.full((5,), 0.5).double()
    return rc.named_problem("many_well", dimension=d), log_value, modes


CASES = {
    "quadratic_20d": lambda: (rc.named_problem("quadratic_20d"), -27.15581, None),
    "quadratic_easy": lambda: (rc.named_problem("quadratic_easy"), -5.47216, None),
    "wells_10d": lambda: (rc.named_problem("wells_10d"), -41.28133, None),
    "many_well": lambda: many_well(50, 40.81118),
    "many_well_200": lambda: many_well(200, 178.65196),
    "rotated_wells": lambda: (rc.named_problem("rotated_wells"), -11.878126, None),
    "unequal_wells": unequal_wells,
    "three_holes": lambda: (rc.named_problem("three_holes", eps=0.2), math.log(4.36e-11), None),
}


def shares(control, axes, right):
    """A mode is a side of each of the axes, and the `right` side has these shares."""
    with torch.no_grad():
        sides = simulate(control, PATHS, Noise(control.problem, 2))[0] @ axes > 0
    bits = 2 ** torch.arange(len(right))
    counts = (sides * bits).sum(-1).bincount(minlength=2 ** len(right))
    expected = PATHS * torch.where(
        torch.arange(len(counts))[:, None] & bits > 0, right, 1 - right
    ).prod(-1)
    return f"{(counts / expected - 1).abs().max():.0%} ({2.5 / expected.min().sqrt():.0%})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print_heading(
        "problem", "rel_error", "error in log A", "reliable", "shares", "sampling s", "peak GB"
    )
    for name in options.cases:
        problem, log_value, modes = CASES[name]()
        base = "auto" if problem.stops_early else "none"
        control = rc.train(problem, seconds=options.seconds, seed=options.seed, base=base)
        started = time.perf_counter()
        result = rc.estimate(problem, control, PATHS, options.seed + 1)
        seconds = time.perf_counter() - started
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        error = f"{result.log_value - log_value:+.4f} ± {result.log_stderr:.4f}"
        found = shares(control, *modes) if modes else ""
        print_row(name, result.rel_error, error, result.reliable, found, seconds, peak)
