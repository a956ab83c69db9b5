"""Checks of the problem that an entry point is given."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from rarecontrol.errors import InputError
from rarecontrol.problems.base import Problem
from rarecontrol.support import checks, ranks
from rarecontrol.support.memory import call_memory


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            "problem must be a quantity such as rc.FreeEnergy(sde, ...); "
            f"received {type(problem).__name__}."
        )
    call_memory().recall((problem, "refreshed"), problem.refresh)


def check_ending(problem: Problem, caller: str) -> None:
    """On behalf of a caller that needs paths with an end."""
    check_problem(problem)
    if problem.is_rate:
        raise InputError(
            f"{caller} needs paths that end, and those of a growth rate do not. Use rc.solve, "
            "rc.estimate or rc.curve, or an rc.FreeEnergy with a long T."
        )


def check_shared(problem: Problem) -> None:
    """For work that ranks share, and merge into one result."""
    check_problem(problem)
    if ranks.world_size() == 1:
        return
    ranks.works_on(problem.device)
    grid = problem.dt, problem.scheme, problem.horizon, problem.continuous
    if len(set(ranks.gather((problem.digest(rounded=True), problem.eps, grid)))) > 1:
        raise InputError(
            "The ranks of torch.distributed hold different problems, and would blend them into one "
            "result. Give all ranks the same problem, or run each in a process outside the group."
        )


def checked_parameters(build: Any, parameters: Any) -> dict[str, float]:
    """Of a function that makes a problem."""
    example = 'as in rc.sensitivity(build, {"k": 1.2}), where build(k=1.2) returns a problem'
    if isinstance(build, Problem) or not callable(build):
        raise InputError(f"build must be a function that makes the problem, {example}.")
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError(f"parameters must map build's arguments to their values, {example}.")
    values = {
        name: checks.number(f"The parameter {name}", value) for name, value in parameters.items()
    }
    try:
        with suppress(ValueError):  # it has no signature to read
            inspect.signature(build).bind(**values)
    except TypeError as error:
        raise InputError(
            f"build cannot take these parameters: {error}. Give them {example}."
        ) from None
    return values
