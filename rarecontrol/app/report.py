"""rarecontrol report: a study as one HTML file, with CSV and Markdown tables."""

import argparse
import base64
import csv
import html
import io
import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from rarecontrol.app import columns
from rarecontrol.app.folder import Row, row_name
from rarecontrol.app.learning_curves import plot_learning
from rarecontrol.app.plotting import colour
from rarecontrol.app.study import Study, gather_study
from rarecontrol.support import checks
from rarecontrol.support.canvas import canvas, literal, png
from rarecontrol.support.files import write_atomically

_STYLE = (
    "body{font:15px/1.45 system-ui,sans-serif;margin:2rem auto;max-width:100rem;padding:0 1rem}"
    "div{overflow-x:auto}table{border-collapse:collapse;font-size:13px}img{max-width:100%}"
    "td,th{padding:.25rem .4rem;border-bottom:1px solid #ddd;text-align:left}th{background:#f3f3f3}"
    "td{white-space:nowrap}.prose td{white-space:normal}"
    "ul{font-size:13px;color:#444;padding:0 1rem}"
)
# An axis is logarithmic once its values span this ratio.
_LOG_SPAN = 10
_LONGEST_LABEL, _MOST_CURVES = 70, 10
_SAVED = {
    "Rare paths of fields": "field",
    "Quantiles": "quantile_*",
    "Inversions": "inversion_*",
    "Growth rates": "growth",
    "Rate functions": "curve_tilt",
}


def report_command(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("rarecontrol report", description="Compare run folders.")
    parser.add_argument("folders", nargs="+", type=Path, help="runs or sweeps, searched in depth")
    parser.add_argument("--out", type=Path, help="where to write; by default FIRST_FOLDER/report")
    parser.add_argument(
        "--seconds", type=float, help="the equal cost; by default twice the longest set-up"
    )
    options = parser.parse_args(arguments)
    budget = None if options.seconds is None else checks.positive("--seconds", options.seconds)
    study = gather_study(options.folders, budget)
    out = options.out or options.folders[0] / "report"
    curves = _learning_curves(study)
    for name, image in curves.items():
        write_atomically(out / name, image)
    write_atomically(out / "report.html", as_html(study, curves))
    pictures = "".join(f"\n![Learning curves]({name})\n" for name in curves)
    write_atomically(out / "report.md", as_markdown(study) + pictures)
    for name, rows in (
        ("summary", study.summary),
        ("runs", study.runs),
        ("failures", study.failures),
    ):
        write_atomically(out / f"{name}.csv", as_csv(rows))
    print(f"{len(study.runs)} rows and {len(study.failures)} failures: {out / 'report.html'}")


def as_csv(rows: list[Row]) -> str:
    def cell(value: Any) -> Any:
        # Spreadsheets run text that starts like a formula.
        return (
            f"'{value}"
            if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
            else value
        )

    buffer = io.StringIO()
    lines = [list(rows[0]), *(row.values() for row in rows)] if rows else []
    csv.writer(buffer).writerows([cell(value) for value in line] for line in lines)
    return buffer.getvalue()


def as_markdown(study: Study) -> str:
    def line(values: list[str]) -> str:
        cells = (re.sub(r"([\\`*|\[\]<>&!])", r"\\\1", " ".join(v.split())) for v in values)
        return f"| {' | '.join(cells)} |\n"

    def section(table: columns.Table) -> str:
        lines = [table.headings, ["---"] * len(table.headings), *table.cells]
        body = "".join(map(line, lines)) if table.cells else "None.\n"
        legend = "".join(f"- **{name}**: {meaning}\n" for name, meaning in table.legend.items())
        return "\n".join(filter(None, [f"## {table.title}\n", body, legend]))

    tables = (
        *_networks(study),
        columns.estimates(study),
        columns.costs(study),
        columns.failures(study),
    )
    return "\n".join(["# rarecontrol report\n", *map(section, tables)])


def as_html(study: Study, curves: dict[str, bytes]) -> str:
    def line(tag: str, values: list[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(v)}</{tag}>' for v in values)}</tr>"

    def section(table: columns.Table, style: str = "figures") -> str:
        if not table.cells:
            return f"<h2>{table.title}</h2><p>None.</p>"
        body = "\n".join([line("th", table.headings), *(line("td", row) for row in table.cells)])
        legend = "".join(
            f"<li><b>{name}</b>: {html.escape(meaning)}</li>"
            for name, meaning in table.legend.items()
        )
        return (
            f'<h2>{table.title}</h2><div class="{style}"><table>{body}</table></div>'
            f"<ul>{legend}</ul>"
        )

    def image(label: str, content: bytes) -> str:
        data = base64.b64encode(content).decode()
        return f'<img alt="{html.escape(label)}" src="data:image/png;base64,{data}">'

    images = [image(f"{p} at eps = {eps:g}", png(_plot(study, p, eps))) for p, eps in _cases(study)]
    for heading, pattern in _SAVED.items():
        if saved := _saved_pictures(study, pattern):
            images += [f"<h2>{heading}</h2>", *(image(*each) for each in saved.items())]
    if curves:
        images += ["<h2>Learning curves</h2>", *(image(*each) for each in curves.items())]
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>rarecontrol report</title>'
        f"<style>{_STYLE}</style><h1>rarecontrol report</h1>"
        f"{section(columns.failures(study), 'prose')}"
        f"{''.join(map(section, [*_networks(study), columns.estimates(study)]))}"
        f"{section(columns.costs(study))}<h2>Each seed</h2>{''.join(images)}"
        f"{section(columns.all_rows(study))}</html>\n"
    )


def _saved_pictures(study: Study, pattern: str) -> dict[str, bytes]:
    """Those of each case whose names begin so, each from the first run that has it."""
    pictures: dict[str, bytes] = {}
    for problem, eps in _cases(study):
        name = f"{pattern}{row_name('', eps)}.png"
        for run in (run for _, runs in _groups(study, problem, eps) for run in runs):
            for file in sorted((Path(run["folder"]) / "figures").glob(name)):
                pictures.setdefault(f"{problem}: {file.stem}", file.read_bytes())
    return pictures


def _networks(study: Study) -> list[columns.Table]:
    return [table] if (table := columns.networks(study)).cells else []


def _cases(study: Study) -> list[tuple[str, float]]:
    return list(dict.fromkeys((row["problem"], row["eps"]) for row in study.summary))


def _groups(study: Study, problem: str, eps: float) -> list[tuple[Row, list[Row]]]:
    """Each summary of this case, with its seeds' runs."""
    pairs = zip(study.summary, study.seeds, strict=True)
    return [(row, runs) for row, runs in pairs if (row["problem"], row["eps"]) == (problem, eps)]


def _learning_curves(study: Study) -> dict[str, bytes]:
    """A picture for each case that trained a network, by the name of its file.

    Where one would hold too many curves, each base has its own.
    """
    pictures = {}
    for problem, eps in _cases(study):
        groups = [pair for pair in _groups(study, problem, eps) if pair[0]["method"] == "neural"]
        by_base = defaultdict(list)
        for pair in groups:
            by_base[pair[0].get("train.base") if len(groups) > _MOST_CURVES else None].append(pair)
        for base, own in by_base.items():
            if curves := _curves(study, own, eps):
                name = "_".join(filter(None, ["learning", problem, base]))
                title = f"{problem}, ε = {eps:g}" + f", base = {base}" * bool(base)
                pictures[f"{row_name(name, eps)}.png"] = png(plot_learning(title, curves))
    return pictures


def _curves(study: Study, groups: list[tuple[Row, list[Row]]], eps: float) -> dict[str, list[Row]]:
    labels, curves = _labels([row for row, _ in groups], study.factors), {}
    for label, (_, runs) in sorted(zip(labels, groups, strict=True), key=lambda each: each[0]):
        if own := list(filter(None, (study.curves.get((run["folder"], eps)) for run in runs))):
            curves[label.removeprefix("neural, ")] = own
    return curves


def _plot(study: Study, problem: str, eps: float) -> Figure:
    groups = _groups(study, problem, eps)
    figure = canvas(11, 1.5 + 0.32 * len(groups), f"{problem}, ε = {eps:g} (hollow: not reliable)")
    panels = figure.subplots(1, 2, sharey=True)
    for height, (_, runs) in enumerate(groups):
        for run in runs:
            shade = colour(run["method"])
            for axes, name in zip(panels, ("rel_error", "stderr_at_budget"), strict=True):
                if run[name] is not None and 0 < run[name] < math.inf:
                    axes.plot(
                        run[name],
                        height,
                        "o",
                        color=shade,
                        mfc=shade if run["reliable"] else "none",
                        alpha=0.75,
                    )
    titles = (
        "error of one path",
        f"error after {study.budget:g} s, with training",
    )
    for axes, title in zip(panels, titles, strict=True):
        low, high = axes.dataLim.intervalx
        wide = axes.lines and high > _LOG_SPAN * low
        axes.set(xlabel=title, xscale="log" if wide else "linear")
        if wide:
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        else:
            axes.locator_params(axis="x", nbins=4)
            axes.xaxis.set_major_formatter("{x:.3g}")
        axes.grid(axis="y", alpha=0.3)
    panels[0].set_yticks(range(len(groups)), _labels([row for row, _ in groups], study.factors))
    panels[0].set_ylim(len(groups) - 0.5, -0.5)
    return figure


def _labels(rows: list[Row], factors: list[str]) -> list[str]:
    """Each names only the settings that tell the rows of a method apart."""
    methods = {row["method"] for row in rows}
    telling = [f for f in factors if len({(r["method"], str(r[f])) for r in rows}) > len(methods)]
    settings = [
        [f"{f}={columns.text(row[f])}" for f in telling if row[f] is not None] for row in rows
    ]
    return [
        literal(", ".join([row["method"], *own])[:_LONGEST_LABEL])
        for row, own in zip(rows, settings, strict=True)
    ]
