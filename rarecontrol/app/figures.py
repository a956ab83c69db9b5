"""The figures of one run."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from rarecontrol.app.folder import Row, RunFolder, row_name
from rarecontrol.app.plan import Plan
from rarecontrol.app.plotting import colour
from rarecontrol.errors import InstantonError
from rarecontrol.instanton.search import instantons
from rarecontrol.support.canvas import canvas, literal, png

Arrays = dict[str, np.ndarray]


def draw_all(plan: Plan, folder: RunFolder) -> list[Path]:
    results, name, files = folder.results, plan.config["problem"]["name"], []

    def keep(stem: str, figure: Figure) -> None:
        files.append(folder.save_figure(stem, png(figure)))

    for eps in plan.config["eps"]:
        rows = [row for row in results["rows"] if row["eps"] == eps]
        samples = {row["method"]: folder.load_arrays(row_name(row["method"], eps)) for row in rows}
        title = f"{name}, ε = {eps:g}"
        if any("paths" in arrays for arrays in samples.values()):
            keep(row_name("paths", eps), _paths(title, rows, samples, _axes(plan)))
        if any(len(arrays.get("q", ())) for arrays in samples.values()):
            keep(row_name("residual", eps), _residuals(title, samples))
        if any("potential" in arrays for arrays in samples.values()):
            keep(row_name("growth", eps), _growth(title, rows, samples, plan))
    if len({row["eps"] for row in results["rows"]}) > 1:
        keep("orders", _orders(name, results))
    if "asymptotics" in results and not plan.problem.is_rate and plan.problem.sde.dimension <= 3:
        with suppress(InstantonError):
            keep("instanton", _instanton(name, plan))
    return files


def _axes(plan: Plan) -> list[str]:
    """The names of what the diagnostics keep of a state."""
    d = plan.problem.sde.dimension
    shown = plan.config["coordinates"][:2] or range(d if d <= 2 else 0)
    return [f"x[{j}]" if d > 1 else "x" for j in shown] or ["mean of the coordinates"]


def _paths(title: str, rows: list[Row], samples: dict[str, Arrays], names: list[str]) -> Figure:
    rows, dimension = [row for row in rows if "paths" in samples[row["method"]]], len(names)
    figure = canvas(max(3.6 * len(rows), 6), 4, title)
    panels = figure.subplots(1, len(rows), sharex=True, sharey=True, squeeze=False)[0]

    def points(states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(times, ..., 1 or 2) as plot coordinates: the plane, or the state against time."""
        if states.shape[-1] == 2:
            return states
        clock = np.broadcast_to(times.reshape(-1, *[1] * (states.ndim - 1)), states.shape)
        return np.concatenate([clock, states], -1)

    clouds = [
        points(samples[r["method"]]["paths"], samples[r["method"]]["path_times"]) for r in rows
    ]
    everything = np.concatenate([cloud.reshape(-1, 2) for cloud in clouds])
    limits = np.nanquantile(
        np.where(np.isfinite(everything), everything, np.nan), [0.0002, 0.9998], axis=0
    ).T
    limits[:, 1] += 1e-9
    for axes, row, cloud in zip(panels, rows, clouds, strict=True):
        arrays, flat = samples[row["method"]], cloud.reshape(-1, 2)
        bins = [np.linspace(low, high, 101) for low, high in limits]
        if dimension != 2 and len(cloud) > 1:
            gap = arrays["path_times"][1]
            bins[0] = gap * (np.arange(len(cloud) + 1) - 0.5)
        axes.hist2d(*flat[np.isfinite(flat).all(1)].T, bins, cmap="Blues", norm=LogNorm())
        lines = [(path, "instanton", "k--") for path in arrays.get("instantons", [])]
        if "adversary" in arrays:
            decades = -row["adversary_log_probability"] / math.log(10)
            lines.append((arrays["adversary"], f"adversary, 1 in 10^{abs(decades):.1f}", "r:"))
        for number, (path, label, style) in enumerate(lines):
            times = np.linspace(0, row["mean_path_length"], len(path))
            repeated = number and label == "instanton"
            axes.plot(*points(path, times).T, style, lw=1.6, label=None if repeated else label)
        axes.autoscale()
        axes.set_title(literal(row["method"]) + ("" if row["reliable"] else " (not reliable)"))
        axes.set_xlabel(names[0] if dimension == 2 else "t")
        if lines:
            axes.legend(fontsize=8, loc="upper left")
    panels[0].set_ylabel(names[-1])
    if dimension != 2:
        # A remote adversary must not shrink the sampled paths to a line.
        span, (low, high) = limits[1, 1] - limits[1, 0], panels[0].get_ylim()
        panels[0].set_ylim(max(low, limits[1, 0] - span), min(high, limits[1, 1] + span))
    return figure


def _residuals(title: str, samples: dict[str, Arrays]) -> Figure:
    figure = canvas(13, 3.8, title)
    weights, law, over_time = figure.subplots(1, 3)
    for method, arrays in samples.items():
        if not len(arrays.get("q", ())):
            continue
        style: dict[str, Any] = {"color": colour(method), "label": literal(method)}
        log_weights = arrays["log_weights"] - np.median(arrays["log_weights"])
        weights.ecdf(log_weights, **style)
        law.ecdf(arrays["q"], **style)
        if arrays["q_t_rms"].max() > 1e-9:
            over_time.semilogy(arrays["times"], arrays["q_t_rms"].clip(min=1e-9), **style)
    for axes, label in ((weights, "log w − its median"), (law, "Q")):
        axes.set_xscale("symlog", linthresh=0.01)
        axes.set(xlabel=label, ylabel="share of paths below")
        axes.tick_params(axis="x", labelsize=7)
    weights.set_title("log-weights")
    law.set_title("law of the residual")
    over_time.set(xlabel="t", ylabel="rms of Q_t", title="residual over time (where not zero)")
    weights.legend()
    return figure


def _growth(title: str, rows: list[Row], samples: dict[str, Arrays], plan: Plan) -> Figure:
    figure = canvas(11, 3.8, title)
    rates, potentials = figure.subplots(1, 2)
    rows = [row for row in rows if row["log_stderr"] is not None]
    for height, row in enumerate(rows):
        shade, width = colour(row["method"]), 1.96 * row["eps"] * row["log_stderr"]
        face = shade if row["reliable"] else "none"
        rates.errorbar(row["Z"], height, xerr=width, fmt="o", color=shade, mfc=face)
        if (section := samples[row["method"]].get("potential")) is not None:
            potentials.plot(*section, color=shade, label=literal(row["method"]))
    for row in [row for row in rows if row.get("exact_log_value") is not None][:1]:
        rates.axvline(row["eps"] * row["exact_log_value"], color="k", lw=1, label="exact")
        rates.legend(frameon=False)
    rates.set_yticks(range(len(rows)), [literal(row["method"]) for row in rows])
    rates.set(xlabel="λ, with 95% intervals (hollow: not reliable)", ylim=(len(rows) - 0.5, -0.5))
    rates.locator_params(axis="x", nbins=4)
    rates.ticklabel_format(axis="x", useOffset=False)
    potentials.set(xlabel=f"x[{(plan.config['coordinates'] or [0])[0]}]", ylabel="potential g")
    potentials.legend(frameon=False)
    return figure


def _orders(name: str, results: dict[str, Any]) -> Figure:
    figure = canvas(13, 4.2, name)
    value, variance, residual = figure.subplots(1, 3)
    order = results["settings"]["sva"]["order"]
    for method in results["settings"]["methods"]:
        rows = sorted((r for r in results["rows"] if r["method"] == method), key=lambda r: r["eps"])
        fitted = results["orders"].get(method, {})
        _dots(value, rows, "Z", method, literal(method))
        _dots(variance, rows, "R", method, _with_slope(method, fitted.get("R")))
        exact = [
            (r["eps"], r["eps"] * r["exact_log_rho"])
            for r in rows
            if r.get("exact_converged") and 0 < r["exact_log_rho"] < 1e299
        ]
        if exact:
            variance.plot(*np.array(exact).T, color=colour(method), lw=1)
        known = [(r["eps"], r["sva_rms"] * r["eps"] ** order) for r in rows if r.get("sva_rms")]
        if known:
            label = _with_slope(method, fitted.get("residual"))
            residual.plot(*np.array(known).T, "o-", color=colour(method), label=label)
    exact = sorted(
        {
            (r["eps"], r["eps"] * r["exact_log_value"])
            for r in results["rows"]
            if r.get("exact_log_value") is not None
        }
    )
    if exact:
        value.plot(*np.array(exact).T, "k-", lw=1, label="exact")
    if limit := results.get("asymptotics"):
        eps = np.array(results["settings"]["eps"])
        laplace = eps * np.array(limit["log_values"], dtype=float)
        value.axhline(limit["Z0"], color="k", ls=":", lw=1, label="Z0")
        value.plot(np.sort(eps), laplace[eps.argsort()], "k--", lw=1, label="without sampling")
    value.set(xscale="log", ylabel="Z = ε log A", title="value (hollow: not reliable)")
    variance.set(
        xscale="log",
        yscale="log",
        ylabel="R = ε log ρ",
        title="variance (dots: sampled, lines: exact)",
    )
    residual.set(xscale="log", yscale="log", ylabel="rms of the unscaled Q", title="HJB residual")
    for axes in (value, variance, residual):
        axes.set_xlabel("ε")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8)
    return figure


def _dots(axes: Axes, rows: list[Row], key: str, method: str, label: str) -> None:
    rows = [row for row in rows if row[key] is not None]
    faces = [colour(method) if row["reliable"] else "none" for row in rows]
    if rows:
        points = [row["eps"] for row in rows], [row[key] for row in rows]
        axes.scatter(
            *points, s=28, facecolors=faces, edgecolors=colour(method), label=label, zorder=3
        )


def _with_slope(method: str, slope: float | None) -> str:
    return literal(method) + ("" if slope is None else f", slope {slope:.2f}")


def _instanton(name: str, plan: Plan) -> Figure:
    path = instantons(plan.problem)[0]
    figure = canvas(12, 3.4, f"{name}: the instanton")
    times = plan.problem.times(plan.problem.indices(len(path.states))[:, 0]).cpu().numpy()
    parts = (
        ("path φ", plan.problem.positions(path.states)),
        ("momentum θ", path.momentum),
        ("Riccati matrix K", path.hessian),
    )
    for axes, (title, table) in zip(figure.subplots(1, 3), parts, strict=True):
        for index in np.ndindex(table.shape[1:]):
            if index == tuple(sorted(index)):
                label = "".join(str(i + 1) for i in index)
                axes.plot(times, table[(slice(None), *index)].cpu().numpy(), label=label)
        axes.set(xlabel="t", title=title)
        if table.shape[1] > 1:
            axes.legend(title="component", fontsize=8)
    return figure
