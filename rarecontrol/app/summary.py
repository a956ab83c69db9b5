"""Figures that compare the rows of one run."""

import math
from typing import Any

from rarecontrol.app.folder import Row
from rarecontrol.solving.orders import fitted_order
from rarecontrol.solving.verdict import NO_VARIANCE

BASELINE = "g2"


def seconds_a_path(row: Row) -> float:
    return float(row["seconds"] / row["paths"])


def add_costs(rows: list[Row]) -> None:
    """Gains and times rest on the sampled variance, so an unreliable row gets none.

    `break_even_paths` is the length of a g2 run whose accuracy this row matches in the same
    time, set-up included. Longer runs favour this row.
    """
    baselines = {row["eps"]: row for row in rows if row["method"] == BASELINE}
    for row in rows:
        row |= dict.fromkeys(
            ("seconds_to_1_percent", "gain_per_path", "gain_per_second", "break_even_paths")
        )
        if not row["reliable"]:
            continue
        variance = max(row["rel_error"], 1e-16) ** 2
        row["seconds_to_1_percent"] = row["setup_seconds"] + 1e4 * variance * seconds_a_path(row)
        base = baselines.get(row["eps"])
        if base is None or base["rel_error"] is None:
            continue
        row["gain_per_path"] = max(base["rel_error"], 1e-16) ** 2 / variance
        row["gain_per_second"] = row["gain_per_path"] * seconds_a_path(base) / seconds_a_path(row)
        if row["gain_per_second"] > 1 + 1e-9 and row["training_seconds"]:
            saved = seconds_a_path(base) * (1 - 1 / row["gain_per_second"])
            row["break_even_paths"] = row["training_seconds"] / saved


def best_R(row: Row) -> float | None:
    """The exact R(ε) where it is known, and else the sampled one if it is reliable."""
    if row.get("exact_log_rho") is not None:
        return float(row["eps"] * row["exact_log_rho"]) if row["exact_converged"] else None
    return row["R"] if row["reliable"] else None


def fit_orders(rows: list[Row], order: float) -> dict[str, dict[str, Any]]:
    """For each method, over the smaller half of its ε (three at least), where orders show."""
    orders = {}
    for method in dict.fromkeys(row["method"] for row in rows):
        own = sorted((row for row in rows if row["method"] == method), key=lambda row: row["eps"])
        own = own[: max(3, math.ceil(len(own) / 2))]
        if len(own) > 1:
            eps = [row["eps"] for row in own]
            residuals = [(row.get("sva_rms") or 0) * row["eps"] ** order for row in own]
            # What is zero up to rounding has no order.
            exact = all((row["rel_error"] or 1) < NO_VARIANCE for row in own)
            orders[method] = {
                "eps": eps,
                "residual": None if exact else fitted_order(eps, residuals),
                "R": None if exact else fitted_order(eps, [best_R(row) for row in own]),
            }
    return orders
