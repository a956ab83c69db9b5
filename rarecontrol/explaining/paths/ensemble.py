"""What `rc.paths` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from rarecontrol.explaining.paths.routes import Route
from rarecontrol.problems.base import Problem
from rarecontrol.support.entry import entry_point

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """Weighted paths of the SDE, conditioned on the event or tilted by the payoff.

    Attributes:
        times: (times,). Where all steps would take too much memory, only some are kept.
        states: (times, paths, d). A path that has stopped stays where it did.
        weights: (paths,), which sum to 1.
        lengths: (paths,), the time at which each ends.
        routes: largest first, each with its `share`, `stderr` and `condition`.
        route: (paths,), each path's number among the routes.
        effective_paths: the number of independent paths that these are worth.
        reliable, reasons, notes: as for a result.
        dt, scheme: the chain that was sampled.
    """

    times: Tensor
    states: Tensor
    weights: Tensor
    lengths: Tensor
    routes: tuple[Route, ...]
    route: Tensor
    effective_paths: float
    reliable: bool
    reasons: tuple[str, ...]
    notes: tuple[str, ...]
    dt: float
    scheme: str
    _problem: Problem = field(repr=False)

    def mean(self) -> Tensor:
        """At each time, (times, d)."""
        return torch.einsum("tpd,p->td", self.states, self.weights)

    def variance(self) -> Tensor:
        """At each time, (times, d)."""
        return torch.einsum("tpd,p->td", (self.states - self.mean()[:, None]) ** 2, self.weights)

    @entry_point
    def plot(
        self, *coordinates: int | Callable[[Tensor], Any], instantons: bool = True
    ) -> "Figure":
        """Each route's mean path and 90% band over time, and the plane of the first two.

        A coordinate is an index or a function (..., d) -> (...). By default they are the two that
        move most. The `instantons` may take a search of their own.

        Beyond 32 dimensions the default shows the state as a field: the instanton and some typical
        paths in space and time, and the instanton's spectrum.
        """
        # Matplotlib is slow to import.
        from rarecontrol.explaining.paths.field_picture import field_picture
        from rarecontrol.explaining.paths.picture import picture

        if self._problem.sde.is_large and not coordinates:
            return field_picture(self, self._problem, instantons)
        return picture(self, self._problem, coordinates, instantons)

    def __repr__(self) -> str:
        heading = (
            f"{len(self.weights):,} paths, worth {self.effective_paths:,.0f} independent ones, of "
            f"the {self.scheme} chain at dt = {self.dt:.6g}."
        )
        routes = [f"Route {number}, {route}" for number, route in enumerate(self.routes)]
        verdict = "Reliable." if self.reliable else "NOT RELIABLE."
        shown = routes if len(routes) > 1 else ["They show one route."]
        return "\n".join([heading, *shown, verdict, *self.reasons, *self.notes])
