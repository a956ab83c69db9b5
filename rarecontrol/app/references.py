"""The values that runs computed without sampling, and how far each estimate lies from its own."""

import json
import math
from typing import NamedTuple

from rarecontrol.analysis.exact.exact import ROUGH
from rarecontrol.app.folder import Row

REFERENCE_FIELDS = ("reference_log_value", "reference_log_error", "miss")


class _Reference(NamedTuple):
    log_value: float
    log_error: float


def with_references(rows: list[Row]) -> list[Row]:
    """A row that has none, as under exact.seconds=0, borrows from a run of the same quantity."""
    known = {_quantity(row): found for row in rows if (found := _recorded(row))}
    return [row | _against(row, _recorded(row) or known.get(_quantity(row))) for row in rows]


def _quantity(row: Row) -> str:
    """`functions` tells two problems apart whose settings are the same."""
    ours = {k: v for k, v in row["settings"].items() if k.startswith(("problem.", "functions"))}
    return json.dumps(ours | {"problem.eps": row["eps"]}, sort_keys=True)


def _recorded(row: Row) -> _Reference | None:
    log_value, log_error = row.get("exact_log_value"), row.get("exact_log_error")
    if log_value is None:
        return None
    # The first release kept no error, and kept values that had not settled.
    if log_error is None and row.get("exact_converged"):
        log_error = ROUGH[0] + ROUGH[1] * abs(log_value)
    return None if log_error is None else _Reference(log_value, log_error)


def _against(row: Row, reference: _Reference | None) -> Row:
    if reference is None:
        return {}
    miss = None
    if row["log_value"] is not None and row["log_stderr"] is not None:
        error = math.hypot(row["log_stderr"], reference.log_error)
        miss = (row["log_value"] - reference.log_value) / error
    return dict(zip(REFERENCE_FIELDS, (*reference, miss), strict=True))
