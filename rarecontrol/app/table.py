"""A run's results as tables for the terminal."""

import math
from collections.abc import Callable
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from rarecontrol.app.diagnostics import STORED_INFINITY
from rarecontrol.app.folder import Row
from rarecontrol.explaining.inverse.results import plus_minus
from rarecontrol.explaining.paths.routes import Route
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.result import TimeStepError

Column = tuple[str, Callable[[Row], str]]
_NOTHING = "-"


def number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return _NOTHING
    return "inf" if value >= STORED_INFINITY else f"{value:.{digits}g}"


def rel_error_text(log_rho: float | None) -> str:
    """√(ρ − 1), which can be far beyond the range of a float."""
    if log_rho is None or log_rho >= STORED_INFINITY:
        return number(log_rho)
    if log_rho < 600:
        return number(math.sqrt(math.expm1(log_rho)))
    return f"1e+{log_rho / 2 / math.log(10):.0f}"


def show(results: dict[str, Any], problem: Problem) -> None:
    in_Z = problem.reports_Z
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 120
    rows = sorted(results["rows"], key=lambda row: results["settings"]["eps"].index(row["eps"]))
    name, symbol = results["settings"]["problem"]["name"], "Z" if in_Z else "value"

    def field(key: str) -> Callable[[Row], str]:
        return lambda row: number(row.get(key))

    def exact_value(row: Row) -> str:
        log_value = row.get("exact_log_value")
        if log_value is None:
            return _NOTHING
        return number(row["eps"] * log_value, 8) if in_Z else number(math.exp(log_value), 5)

    def exact_error(row: Row) -> str:
        return (">" if row.get("exact_converged") is False else "") + rel_error_text(
            row.get("exact_log_rho")
        )

    _print(console, f"{name}: estimates", rows, [
        (f"{symbol} ± 95%", lambda row: _estimate(row, in_Z)),
        (f"exact {symbol}", exact_value),
        ("rel_error", field("rel_error")),
        ("reliable", lambda row: "yes" if row["reliable"] else "NO"),
        ("-log A / α", field("certainty_equivalent")),
        ("dt error in log A", _time_step),
    ])  # fmt: skip
    _print(console, "cost (gains are over g2, in variance)", rows, [
        ("gain\na path", field("gain_per_path")),
        ("gain\na second", field("gain_per_second")),
        ("training\ns", lambda row: number(row["training_seconds"] or None)),
        ("sampling\ns", field("seconds")),
        ("to 1%\ns", field("seconds_to_1_percent")),
        ("pays from\npaths", field("break_even_paths")),
        ("path\nlength", lambda row: number(None if in_Z else row["mean_path_length"])),
    ])  # fmt: skip
    _print(console, "true rel_error, and the HJB residual", rows, [
        ("printed", field("published_rel_error")),
        ("sampled", field("rel_error")),
        ("exact", exact_error),
        ("adversary", lambda row: rel_error_text(row.get("adversary_log_rho"))),
        ("SVA rms Q", field("sva_rms")),
        ("δ", field("delta")),
    ])  # fmt: skip
    for line in _remarks(results, rows, problem):
        console.print(line)
    for line in _explanations(results):
        console.print(line)


def _print(console: Console, title: str, rows: list[Row], columns: list[Column]) -> None:
    """Columns with nothing in them are left out."""
    if not rows:
        return
    columns = [
        ("eps", lambda row: f"{row['eps']:g}"),
        ("method", lambda row: row["method"]),
        *columns,
    ]
    columns = [column for column in columns if any(column[1](row) != _NOTHING for row in rows)]
    table = Table(
        title=title,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for heading, _ in columns:
        table.add_column(
            heading, justify="left" if heading == "method" else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(
            *(cell(row) for _, cell in columns), style=None if row["reliable"] else "yellow"
        )
    console.print(table)


def _estimate(row: Row, in_Z: bool) -> str:
    if row["log_value"] is None:
        return "no hit"
    if row["log_stderr"] is None:
        return f"{number(row['Z' if in_Z else 'value'], 5)} ± inf"
    width = 1.96 * row["log_stderr"]
    if not in_Z:
        return f"{number(row['value'], 5)} ± {100 * width:.2g}%"
    digits = 2 + math.floor(math.log10(1 + abs(row["log_value"]) / width))
    return f"{row['Z']:#.{min(digits, 11)}g} ± {row['eps'] * width:.1e}"


def _time_step(row: Row) -> str:
    gap = row.get("time_step")
    return _NOTHING if gap is None else f"{number(gap['error'])} ± {number(gap['stderr'], 2)}"


def _about_the_step(entry: dict[str, Any], rows: list[Row], is_rate: bool) -> str:
    chain = f"At eps = {entry['eps']:g}, the {entry['scheme']} chain at dt = {entry['dt']:.6g}"
    if entry["stderr"] is None:
        return f"{chain} is an unknown distance from the SDE: {entry.get('reason')}."
    error = f"{entry['error']:+.3g} ± {entry['stderr']:.2g} in {'λ/ε' if is_rate else 'log A'}"
    if entry["continuous"]:
        return f"{chain} was picked. Its error, {error}, is taken out of the reliable rows."
    found = TimeStepError(entry["error"], entry["stderr"], math.nan, math.inf)
    bars = [row["log_stderr"] for row in rows if row["eps"] == entry["eps"] and row["reliable"]]
    warning = " That exceeds the error bar: problem.dt=null gives the SDE's own value."
    gap = f"errs by {error}" if is_rate else f"has a value {found.comparison} ({error})"
    return f"{chain} {gap}.{warning * found.exceeds(min(bars))}"


def _remarks(results: dict[str, Any], rows: list[Row], problem: Problem) -> list[str]:
    lines = []
    if limit := results.get("asymptotics"):
        lines.append(
            f"Best instanton, without sampling: Z ≈ {limit['Z0']:.8g} {limit['slope']:+.6g} ε."
            if problem.reports_Z
            else f"Instanton: action {-limit['Z0']:.6g}, prefactor {number(limit['prefactor'], 5)}."
        )
    for method, order in results.get("orders", {}).items():
        lines.append(
            f"{method}, fitted over eps ≤ {max(order['eps']):g}: residual of order "
            f"{number(order['residual'])}, R(ε) of order {number(order['R'])}."
        )
    steps = results.get("time_steps", [])
    lines += [_about_the_step(entry, rows, problem.is_rate) for entry in steps]
    for row in rows:
        said = [*row["reasons"], *row["notes"], *filter(None, [row["explanation"]])]
        if row.get("hidden_variance") and row["reliable"]:
            chance = row.get("adversary_log_probability")
            rarity = "" if chance is None else f" (about one in 10^{-chance / math.log(10):.0f})"
            said.append(
                f"Hidden variance: the true rel_error is far above the sampled one, due to paths "
                f"that this run did not draw{rarity}. The estimate may still be good."
            )
        if said:
            lines.append(f"- {row['method']} at eps = {row['eps']:g}: {' '.join(said)}")
    return lines


def _explanations(results: dict[str, Any]) -> list[str]:
    def line(entry: Row, text: str) -> str:
        verdict = ["NOT RELIABLE.", *entry["reasons"]] if entry["reasons"] else []
        return " ".join([f"At eps = {entry['eps']:g}, {text}.", *verdict, *entry["notes"]])

    lines = []
    for entry in results.get("ensembles", []):
        routes = [str(Route(**route)) for route in entry["routes"]]
        taken = f"{len(routes)} routes ({'; '.join(routes)})" if routes[1:] else "one route"
        lines.append(line(entry, f"the conditioned paths take {taken}"))
    for entry in results.get("slopes", []):
        slope = f"{number(entry['slope'], 4)} ± {number(entry['stderr'], 2)} (one standard error)"
        lines.append(line(entry, f"the slope of log A in {entry['key']} is {slope}"))
    for entry in results.get("curves", []):
        count = len(entry["at"])
        lines.append(line(entry, f"the curve against the {entry['against']} has {count} points"))
    for entry in results.get("quantiles", []):
        level, shortfall = _figure(entry), _figure(entry, "shortfall", "shortfall_stderr")
        said = f"the quantile at {entry['probability']:g} is {level}, and the shortfall {shortfall}"
        lines.append(line(entry, f"{said} (one standard error)"))
    for entry in results.get("inversions", []):
        said = f"the value is {entry['asked']['target']:g} where {entry['asked']['key']} is"
        lines.append(line(entry, f"{said} {_figure(entry)} (one standard error)"))
    return lines


def _figure(entry: Row, value: str = "value", stderr: str = "stderr") -> str:
    if entry[value] is None or entry[stderr] is None:
        return "unknown"
    return plus_minus(entry[value], entry[stderr])
