"""Checks of the problem that an entry point is given."""

from rarecontrol.errors import InputError
from rarecontrol.problems.base import Problem
from rarecontrol.support import ranks


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            "problem must be a quantity such as rc.FreeEnergy(sde, ...); "
            f"received {type(problem).__name__}."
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
