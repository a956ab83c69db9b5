"""The plot of an ensemble whose state is a field."""

import warnings
from contextlib import suppress

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from rarecontrol.errors import RareControlError
from rarecontrol.explaining.paths.ensemble import Ensemble
from rarecontrol.instanton.matrix_free.crowd import can_be_searched, crowd
from rarecontrol.instanton.matrix_free.path_function import PathFunction
from rarecontrol.instanton.matrix_free.spectrum import FINE, around
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.linear_part import linear_part
from rarecontrol.support.bases import Waves
from rarecontrol.support.canvas import canvas

_PATHS, _EIGENVALUES = 3, 48
# A smaller |μ| is rounding's.
_FLAT = 1e-6


def field_picture(ensemble: Ensemble, problem: Problem, with_instanton: bool) -> Figure:
    """A line is shown in space and time, and a sheet as it is when its path ends."""
    marks = (torch.arange(_PATHS).to(ensemble.weights) + 0.5) / _PATHS
    rows = torch.searchsorted(ensemble.weights.cumsum(0), marks).tolist()
    ends = torch.searchsorted(ensemble.times, ensemble.lengths[rows] - ensemble.dt / 2).tolist()
    shown = [
        ("a rare path", ensemble.times[: end + 1], ensemble.states[: end + 1, row])
        for row, end in zip(rows, ends, strict=True)
    ]
    found = _instanton(problem) if with_instanton else None
    shown = shown if found is None else [("the instanton", *found[:2]), *shown]
    figure = canvas(3.1 * len(shown), 6.4, "" if ensemble.reliable else "NOT RELIABLE")
    grid = figure.add_gridspec(2, 2 * len(shown), height_ratios=[3, 2])
    low, high = (float(end(torch.cat([x for *_, x in shown]))) for end in (torch.min, torch.max))
    colours = {"cmap": "viridis", "vmin": low, "vmax": high, "rasterized": True}
    basis = linear_part(problem.sde).basis
    sheet = basis.shape if isinstance(basis, Waves) and len(basis.shape) == 2 else None
    panels = [figure.add_subplot(grid[0, 2 * j : 2 * j + 2]) for j in range(len(shown))]
    last = figure.add_subplot(grid[1, : len(shown)] if found else grid[1, :])
    for number, (axes, (title, times, states)) in enumerate(zip(panels, shown, strict=True)):
        t, values = times.cpu().numpy(), states.cpu().numpy()
        if sheet is None:
            image = axes.pcolormesh(np.arange(values.shape[1]), t, values, **colours)  # type: ignore[arg-type]
            axes.set(title=title, xlabel="coordinate", ylabel="" if number else "t")
            axes.set_ylim(float(ensemble.times[0]), float(ensemble.times[-1]))
        else:
            image = axes.pcolormesh(values[-1].reshape(-1, sheet[1]), **colours)  # type: ignore[arg-type]
            axes.set(title=f"{title} at t = {t[-1]:.3g}", aspect="equal")
        if title == "the instanton":
            last.plot(values[-1], "k--", lw=1.6, label="instanton", zorder=3)
        else:
            last.plot(values[-1], lw=0.8)
    figure.colorbar(image, ax=panels)
    last.set(xlabel="coordinate", title="at the end")
    if found is not None:
        last.legend(fontsize=8)
        _spectrum(figure.add_subplot(grid[1, len(shown) :]), found[2].cpu().numpy())
    return figure


def _instanton(problem: Problem) -> tuple[Tensor, Tensor, Tensor] | None:
    """The best one's times and positions, and its leading μ."""
    if not can_be_searched(problem):
        return None
    with suppress(RareControlError), warnings.catch_warnings(action="ignore"):
        function, best = PathFunction(problem), crowd(problem).optima.rows(slice(1))
        positions = problem.positions(function.states(best.normals)[: int(best.when) + 1, 0])
        times = problem.times(problem.indices(len(positions))[:, 0]) - problem.sde.burn_in
        spectrum = around(function, best, FINE, lambda s: s.rest_square < _FLAT, _EIGENVALUES)
        return times, positions, spectrum.values
    return None


def _spectrum(axes: Axes, values: np.ndarray) -> None:
    numbers = np.arange(1, len(values) + 1)
    for sign, label, marker in ((1, "μ > 0: paths spread", "o"), (-1, "μ < 0: paths gather", "x")):
        if (rows := sign * values > _FLAT).any():
            axes.semilogy(numbers[rows], sign * values[rows], marker, ms=4, label=label)
    axes.set(xlabel="number", ylabel="|μ|", title="the instanton's spectrum")
    if axes.lines:
        axes.legend(fontsize=8)
    else:
        axes.text(0.5, 0.5, "every μ is 0", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
