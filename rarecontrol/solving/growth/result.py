"""What an estimate of a growth rate reports."""

import math
from dataclasses import dataclass, field
from typing import Any

from rarecontrol.instanton.search import UnboundedError
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.solving.verdict import no_answer


@dataclass(frozen=True)
class GrowthResult(Result):
    """`Z` is λ, `log_value` is λ/ε, and `log_stderr` is the standard error of λ/ε.

    A path is one particle over `mean_path_length`, and `rel_error` is its error relative to λ.

    Attributes:
        average, average_stderr: of (∫ℓ dt + ∫j∘dX)/T, on the paths that carry the weight.
        population: the particles that were resampled together.
        population_bias: what their number takes off λ. It is added back, and is in the error bar.
        on_first_grid: λ/ε and its error on the grid that the call began with, for cross-checks.
    """

    average: float = math.nan
    average_stderr: float = math.inf
    population: int = 0
    population_bias: float = math.nan
    on_first_grid: tuple[float, float] = field(default=(math.nan, math.inf), repr=False)

    def __post_init__(self) -> None:
        """The error of λ/ε has the units of a rate, so no size of it is too large as such."""

    @classmethod
    def blank(cls, problem: Problem, **fields: Any) -> "GrowthResult":
        return cls(**{**vars(no_answer(problem)), "log_value": math.nan, **fields})

    @classmethod
    def infinite(cls, problem: Problem, error: UnboundedError) -> "GrowthResult":
        """For a growth rate, ∞ is an answer. Any other quantity has none, and the error stands."""
        if not problem.is_rate:
            raise error
        verdict = {"reliable": True, "reasons": (), "notes": (str(error),), "cut_short": False}
        found = {"log_value": math.inf, "log_stderr": 0.0, "average": math.inf}
        return cls.blank(problem, **found, **verdict, method="instantons", continuous=True)

    @property
    def brief(self) -> str:
        return f"λ = {self.Z:.5g} ± {self.eps * self.log_stderr:.2g}"

    def compared(self, gap: TimeStepError) -> str:
        return f"{self.eps * abs(gap.error):.2g} {'above' if gap.error > 0 else 'below'} the SDE's"

    def _headline(self) -> str:
        if not math.isfinite(self.log_value):
            return "λ = ∞" if self.log_value > 0 else f"No estimate from {self.paths:,} paths"
        return (
            f"λ = {self.Z:.7g} ± {self.eps * self.log_stderr:.2g} (one standard error; "
            f"{self.paths:,} paths of length {self.mean_path_length:.3g}, in populations of "
            f"{self.population:,}; rel_error {self.rel_error:.3g})"
        )

    def _about_the_step(self) -> str:
        chain, gap = f"the {self.scheme} chain at dt = {self.dt:.6g}", self.time_step
        if gap is None or not math.isfinite(gap.stderr):
            return super()._about_the_step()
        error = f"{self.eps * gap.error:.3g} ± {self.eps * gap.stderr:.2g}"
        if self.continuous:
            return f"This is the SDE's own rate, extrapolated from {chain} (error {error} in λ)."
        return f"This is the rate of {chain}. The step adds {error} to λ."
