"""The examples of Spiliopoulos and of Hartmann and Jöster.

python experiments/stopping_papers.py [STUDY ...] [--out runs/stopping] [--paths 200]
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from shared import print_heading, print_row

import rarecontrol as rc


def rest_point(options):
    """The reversed potential's true error grows with T. stopping_targets.py has the network's."""
    print_heading("T", "exact rel_error of the reversed potential")
    for T in (1, 2.5, 10, 20):
        problem = rc.named_problem("ou_exit", eps=0.05, T=T, dt=0.005)
        control = rc.reversed_potential(problem, lambda x: x[..., 0] ** 2 / 2, height=0.5)
        print_row(T, rc.exact(problem, control).rel_error)


def endless_paths(options):
    """Example 1: the tilt g = ε log E_x τ has zero variance, and keeps paths from ever leaving."""
    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [0.0] * 10, eps=0.1)
    problem = rc.MeanExitTime(sde, lambda x: x.square().sum(-1) - 1, dt=1e-4, max_steps=30_000)

    def mean_time(x):
        return 1 - x.square().sum(-1)

    print_heading("estimator", "estimate of 1", "path length", "cut off", "reliable")
    for name, control in {
        "tilt": rc.potential(problem, lambda x: sde.eps * mean_time(x).clamp(min=1e-12).log()),
        "control variate": rc.control_variate(problem, mean_time),
    }.items():
        result = rc.estimate(problem, control, options.paths)
        print_row(name, result.value, result.mean_path_length, result.cut_off, result.reliable)


def risk_neutral_limit(options):
    """As α → 0 the optimal tilt fades, and its log-weight becomes the control variate."""
    sde, level = rc.SDE(lambda t, x: 0 * x, 1.0, 0.0, eps=1.0), lambda x: x[..., 0] ** 2 - 1
    print_heading("α", "−log A / α", "closed form", "spread of one path", "path length")
    for alpha in (4.0, 1.0, 0.1, 0.001):
        problem, rate = rc.RiskSensitive(sde, level, 0.001, alpha), torch.tensor(2 * alpha).sqrt()
        result = rc.estimate(problem, lambda x, r=float(rate): (r * x[..., 0]).cosh().log(), 2000)
        closed = float(rate.double().cosh().log()) / alpha
        figures = result.rel_error / alpha, result.mean_path_length
        print_row(alpha, result.certainty_equivalent, closed, *figures)
    problem = rc.MeanExitTime(sde, level, 0.001)
    result = rc.estimate(problem, rc.control_variate(problem, lambda x: -level(x)), 2000)
    print_row(
        "control variate", result.value, 1, result.rel_error * result.value, result.mean_path_length
    )


def ball_time(x):
    return 10 - x.square().sum(-1) / 10


def exit_figure(name, settings, variates, options):
    """Mean exit time against the start's radius, with the 95% band of a ten-path estimate."""
    figure = Figure(figsize=(6.5, 4), dpi=110, layout="constrained")
    axes, offsets = figure.subplots(), [settings.get("radius", 10) * s for s in (0, 0.3, 0.6, 0.9)]
    print_heading("estimator", "E τ from the centre", "standard error", "variance cut")
    plain = None
    for label, value in {"plain": None, **variates}.items():
        results = []
        for offset in offsets:
            problem = rc.named_problem(name, offset=offset, **settings)
            control = None if value is None else rc.control_variate(problem, value)
            results.append(rc.estimate(problem, control, options.paths))
        plain, centre = plain or results[0], results[0]
        cut = (plain.rel_error * plain.value / (centre.rel_error * centre.value)) ** 2
        print_row(label, f"{centre.value:.5g}", centre.value * centre.log_stderr, cut)
        means = torch.tensor([result.value for result in results])
        band = 1.96 * means * torch.tensor([result.rel_error for result in results]) / 10**0.5
        axes.plot(offsets, means, "o-", label=label)
        axes.fill_between(offsets, means - band, means + band, alpha=0.2)
    axes.set(xlabel="|x0|", ylabel="mean exit time", title=f"{name}: 95% bands for ten paths")
    axes.legend()
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / f"{name}.png")


def figure1(options):
    """Brownian motion. The perturbation turns ∇φ = −x/5 into −(x + δ sin x)/5."""
    variates = {"exact variate": ball_time}
    for delta in (0.25, 1.0):
        variates[f"δ = {delta}"] = lambda x, delta=delta: ball_time(x) + delta * x.cos().sum(-1) / 5
    exit_figure("brownian_exit_100d", {}, variates, options)


def figure2(options):
    """The OU chain, with Brownian motion's variate. It is sized down from the paper's radius 10
    and step 0.001 to 6 and 0.05, at which a path takes about 1400 steps."""
    exit_figure("ou_exit_100d", {"radius": 6.0}, {"Brownian variate": ball_time}, options)


STUDIES = {f.__name__: f for f in (rest_point, endless_paths, risk_neutral_limit, figure1, figure2)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--out", type=Path, default=Path("runs/stopping"))
    parser.add_argument("--paths", type=int, default=200)
    options = parser.parse_args()
    for study in options.studies:
        print(f"\n{study}\n")
        STUDIES[study](options)
