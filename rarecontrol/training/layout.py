"""Which parts the default field has, from the shape of the problem."""

from dataclasses import replace
from typing import Any

from rarecontrol.controls.field import Design
from rarecontrol.controls.ridges import Layout
from rarecontrol.errors import warn
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.nonlinearity import find_axes
from rarecontrol.training.parts import Parts
from rarecontrol.training.settings import Settings

# The local trunk and the splines cost as much again for each axis, and serve up to this many.
_MOST_LOCAL = 128
# A curvature has d² entries.
_MOST_CURVED = 32
# Parts that act on single axes are used if they can represent this share of what is not linear.
_LOCAL_SHARE = 0.75
# Of the perceptron's output, beside parts that learn faster than it does.
_BESIDE = 0.3


def with_parts(
    design: Design,
    problem: Problem,
    settings: Settings,
    parts: Parts,
    learned: dict[str, Any] | None,
) -> Design:
    """For a field that acts alone in several dimensions. One that has `learned` keeps its parts."""
    sde = problem.sde
    local = replace(design, local=sde.dimension <= _MOST_LOCAL)
    may_curve, may_ridge = (
        learned is None or f"field.{name}" in learned
        for name in ("curvature.coefficients", "ridges.splines")
    )
    axes = find_axes(problem) if may_curve or may_ridge else None
    if axes is None:
        return local
    bent, on_axes = int(axes.bent.sum()), axes.share >= _LOCAL_SHARE
    may_curve &= sde.sigma_function is None and sde.dimension <= _MOST_CURVED
    may_ridge &= axes.own_noises and on_axes and bent <= _MOST_LOCAL
    # Ridges do not read ε, and learn well only by the natural gradients of our own optimiser.
    may_ridge &= len(settings.eps) == 1 and parts.optimizer is None
    plain = int(axes.frame.count_nonzero()) == sde.dimension
    ridged = replace(design, ridges=tuple(Layout(bent, axes.rotation is not None, plain)))
    if may_ridge and not axes.coupled:
        if (settings.width, settings.depth) != (Settings.width, Settings.depth):
            warn(
                "This problem's axes are independent, so the default network is a sum of splines, "
                "and width and depth are not used. Pass network= to train a perceptron."
            )
        return replace(ridged, share=0.0)
    # The local trunk learns couplings sooner than ridges do, but knows only the coordinates.
    if bent and on_axes and axes.rotation is None:
        return local
    if may_ridge and bent:
        return replace(ridged, curved=may_curve, share=_BESIDE)
    return replace(design, curved=True, share=_BESIDE) if may_curve else local
