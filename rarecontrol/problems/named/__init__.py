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
    """A built-in problem, with any of its settings (eps, T, dt, scheme, ...) changed.

    Most have a dt of its own; `dt=None` gives the SDE itself.

    >>> named_problem("double_well", eps=0.1).steps
    400
    """
    module = importlib.import_module(
        f"{__name__}.{checks.choice('problem', name, problem_names())}"
    )
    known = [*inspect.signature(module.build).parameters, "scheme"]
    for setting in settings:
        checks.choice(f"setting of {name}", setting, known)
    scheme = settings.pop("scheme", None)
    problem: Problem = module.build(**settings)
    return problem if scheme is None else problem.with_dt(problem.dt, scheme)
