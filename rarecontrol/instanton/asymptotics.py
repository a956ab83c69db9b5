"""The estimate that needs no sampling."""

from dataclasses import dataclass

import torch

from rarecontrol.instanton.grid import with_horizon_grid
from rarecontrol.instanton.search import instantons
from rarecontrol.problems.base import Problem
from rarecontrol.support.calculus import entry_point


@dataclass(frozen=True)
class Asymptotics:
    """The small-noise estimate of a problem.

    Attributes:
        log_value: Laplace's estimate of log A at the problem's ε, summed over the instantons.
        Z0: the limit of ε log A. For a probability it is minus the action.
        slope: Z ≈ Z0 + ε·slope, from the best instanton alone.
        prefactor: C in A ≈ C exp(Z0/ε), or in P ≈ √(ε/2π) C exp(Z0/ε), for the best instanton.
        paths: the instantons, best first, (count, steps + 1, d).
        shares: each instanton's part of the estimate.
        dt, scheme: the chain that these belong to.
    """

    log_value: float
    Z0: float
    slope: float
    prefactor: float
    paths: torch.Tensor
    shares: tuple[float, ...]
    dt: float
    scheme: str

    @property
    def action(self) -> float:
        return -self.Z0


@entry_point
def asymptotics(problem: Problem) -> Asymptotics:
    """Estimate a fixed-horizon quantity from its instantons, without sampling."""
    problem = with_horizon_grid(problem)
    best, *others = instantons(problem)
    paths = [best, *(path for path in others if path.regular)]
    masses = torch.tensor([path.log_mass(problem.eps) for path in paths], dtype=torch.float64)
    return Asymptotics(
        log_value=float(masses.logsumexp(0)),
        Z0=best.value,
        slope=best.slope,
        prefactor=best.prefactor,
        paths=torch.stack([problem.positions(path.states) for path in paths]),
        shares=tuple(masses.softmax(0).tolist()),
        dt=problem.dt,
        scheme=str(problem.scheme),
    )
