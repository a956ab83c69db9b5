"""Checks at the entry points, each giving what was expected and what was received."""

import difflib
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from rarecontrol.errors import InputError

# Of a step. One that is the difference of two float32 times has lost three more digits.
_ROUNDING, _SINGLE_ROUNDING = 1e-9, 2e-5


def number(name: str, value: Any) -> float:
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{name} must be a finite number, such as 0.01; received {value!r}.")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise InputError(f"{name} must be positive; received {value!r}. Set {name} above 0.")
    return result


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, however it is spelled: 1000000, 1e6 or "1e6"."""
    result = value if type(value) is int else number(name, value)
    if result != int(result) or result < least:
        raise InputError(f"{name} must be a whole number, {least} or more; received {value!r}.")
    return int(result)


def index(value: Any, dimension: int) -> int:
    """Of a coordinate, which may count from the end."""
    result = count("A coordinate", value, least=-dimension)
    if result >= dimension:
        raise InputError(f"There is no coordinate {result}. Give one from 0 to {dimension - 1}.")
    return result % dimension


def choice(kind: str, value: Any, options: Iterable[str]) -> str:
    names = list(options)
    if value in names:
        return str(value)
    close = difflib.get_close_matches(str(value), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {kind} {value!r}.{hint} Choose from: {', '.join(names)}.")


def finite_tensor(name: str, value: Any) -> Tensor:
    """A float64 copy of a number, a sequence, a NumPy array or a tensor."""
    try:
        if hasattr(value, "toarray"):
            value = value.toarray()  # a sparse matrix of SciPy's
        if hasattr(value, "tolist") and not isinstance(value, Tensor):
            value = value.tolist()
        if isinstance(value, Tensor) and value.is_complex():
            raise TypeError
        result = torch.as_tensor(value, dtype=torch.float64).detach().to_dense().clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a number or a rectangular array of real numbers; received {value!r}."
        ) from error
    if result.numel() == 0 or not torch.isfinite(result).all():
        raise InputError(f"{name} must hold finite numbers, at least one; received {value!r}.")
    return result


def times(name: str, values: Any) -> tuple[float, ...]:
    """Distinct and ascending."""
    if isinstance(values, list | tuple) and not values:
        return ()
    found = finite_tensor(name, values).flatten().unique().tolist()
    if found and found[0] < 0:
        raise InputError(f"{name} must not be negative; received {found[0]:g}. Time begins at 0.")
    return tuple(found)


def time_step(dt: object) -> float:
    try:
        return positive("dt", dt)
    except InputError as error:
        raise InputError(f"{error} Or leave it out, or null in YAML, for the SDE itself.") from None


def whole_steps(horizon: float, dt: float) -> tuple[int, float]:
    """Their number and length. A dt or a horizon that was computed in float32 fits to rounding."""
    steps = round(horizon / dt)
    miss = abs(steps * dt - horizon) / horizon
    single = any(float(torch.tensor(v, dtype=torch.float32)) == v for v in (dt, horizon))
    if steps < 1 or miss > (_SINGLE_ROUNDING if single else _ROUNDING) or miss * steps > 0.1:
        raise InputError(
            f"dt = {dt:g} does not divide T = {horizon:g}. Choose dt = T/n for a whole n, "
            f"such as dt = {horizon / max(steps, 1):.12g}."
        )
    return steps, dt if miss <= _ROUNDING else horizon / steps
