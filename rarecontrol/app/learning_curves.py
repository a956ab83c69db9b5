"""The learning curves of a study's networks, beside the level lines of g1 and g2."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from rarecontrol.support.canvas import canvas

_MEASURES = {
    "rel_error": "error of one path",
    "control_error": "control error",
    "log_value_error": "error in log A",
    "sva_residual": "SVA residual",
}
_COSTS = {"work": "counted work, nominal s", "seconds": "training, s"}
# Smaller values are rounding, and would flatten every other line.
_ROUNDING = 1e-8
_DASHES = "-", "-.", "--"


def plot_learning(title: str, groups: dict[str, list[dict[str, Any]]]) -> Figure:
    """Each group has one colour, a faint line for each seed, and a bold one for their mean."""
    curves = [curve for own in groups.values() for curve in own]
    shown = [key for key in _MEASURES if any(_points(curve, "work", key) for curve in curves)]
    shown = shown or ["rel_error"]
    figure = canvas(max(3.4 * len(shown), 7), 6 + 0.2 * len(groups) / 3, title)
    panels = figure.subplots(2, len(shown), sharey="col", squeeze=False)
    for row, cost in zip(panels, _COSTS, strict=True):
        for axes, key in zip(row, shown, strict=True):
            for number, (label, own) in enumerate(groups.items()):
                dashes = _DASHES[number // 10 % len(_DASHES)]
                style = {"color": colormaps["tab10"](number % 10), "ls": dashes}
                seeds = [np.array(p).T for curve in own if (p := _points(curve, cost, key))]
                for points in seeds:
                    axes.plot(*points, lw=0.6, alpha=0.25, **style)
                if seeds:
                    axes.plot(*_geometric_mean(seeds), label=label, lw=1.8, **style)
            for (name, level), dashes in zip(curves[0]["baselines"].items(), ":-", strict=False):
                if (level.get(key) or 0) > _ROUNDING:
                    dashes = dashes.replace("-", "--")
                    axes.axhline(level[key], label=name, color="black", ls=dashes, lw=1.2)
            axes.set(xlabel=_COSTS[cost], title=_MEASURES[key] * (cost == "work"), yscale="log")
            axes.locator_params(axis="x", nbins=4)
            axes.grid(alpha=0.3)
    lines = {line.get_label(): line for axes in panels.flat for line in axes.lines}
    lines = {label: line for label, line in lines.items() if not str(label).startswith("_")}
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _geometric_mean(seeds: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Of curves (2, points), at equal shares of their costs."""
    shares = np.linspace(0, 1, max(points.shape[1] for points in seeds))
    costs = [x[0] + shares * (x[-1] - x[0]) for x, _ in seeds]
    logs = [np.interp(at, x, np.log(y)) for at, (x, y) in zip(costs, seeds, strict=True)]
    return np.mean(costs, 0), np.exp(np.mean(logs, 0))


def _points(curve: dict[str, Any], cost: str, key: str) -> list[tuple[float, float]]:
    return [(each[cost], each[key]) for each in curve["neural"] if (each.get(key) or 0) > _ROUNDING]
