"""Rare-event quantities of small-noise SDEs, by importance sampling.

The names below are the public interface. Everything in the subpackages may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rarecontrol.errors import RareControlError, RareControlWarning
from rarecontrol.native.library import build_ahead
from rarecontrol.problems.exits import Committor, ExitProbability, MeanExitTime, RiskSensitive
from rarecontrol.problems.expectation import Expectation
from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.problems.named import named_problem
from rarecontrol.problems.operators import Fourier, Operator
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.tail import TailProbability

if TYPE_CHECKING:
    from rarecontrol.engine import (
        Loss,
        Result,
        adversary,
        asymptotics,
        control_variate,
        curve,
        estimate,
        exact,
        g1,
        g2,
        g3,
        invert,
        load,
        minimum_action,
        mixture,
        optimal,
        orders,
        paths,
        potential,
        quantile,
        reversed_potential,
        sensitivity,
        solve,
        split,
        subsolution,
        supersolution,
        sva,
        train,
    )

__all__ = [
    "SDE",
    "Committor",
    "ExitProbability",
    "Expectation",
    "Fourier",
    "FreeEnergy",
    "GrowthRate",
    "Loss",
    "MeanExitTime",
    "Operator",
    "RareControlError",
    "RareControlWarning",
    "Result",
    "RiskSensitive",
    "TailProbability",
    "adversary",
    "asymptotics",
    "control_variate",
    "curve",
    "estimate",
    "exact",
    "g1",
    "g2",
    "g3",
    "invert",
    "load",
    "minimum_action",
    "mixture",
    "named_problem",
    "optimal",
    "orders",
    "paths",
    "potential",
    "quantile",
    "reversed_potential",
    "sensitivity",
    "solve",
    "split",
    "subsolution",
    "supersolution",
    "sva",
    "train",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """The engine is imported on first use, while the interpreter compiles on another core."""
        if name in __all__:
            build_ahead()
        if not name.startswith("_"):
            engine = importlib.import_module("rarecontrol.engine")
            globals().update({each: getattr(engine, each) for each in engine.__all__})
        if name not in globals():
            raise AttributeError(f"module 'rarecontrol' has no attribute {name!r}")
        return globals()[name]
