"""The named examples: one module each, whose `build` makes the problem."""

import importlib
import inspect
import pkgutil
from typing import Any

from rarecontrol.problems.base import Problem
from rarecontrol.support import checks


def problem_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def named_problem(name: str, **settings: Any) -> Problem:
    """A built-in problem, with any of its settings (eps, T, dt, ...) changed.

    >>> named_problem("double_well", eps=0.1).steps
    400
    """
    module = importlib.import_module(
        f"{__name__}.{checks.choice('problem', name, problem_names())}"
    )
    for setting in settings:
        checks.choice(f"setting of {name}", setting, inspect.signature(module.build).parameters)
    problem: Problem = module.build(**settings)
    return problem
