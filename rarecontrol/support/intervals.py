"""The width of a normal confidence interval."""

from statistics import NormalDist

from rarecontrol.errors import InputError


def half_width(confidence: float, points: int = 1) -> float:
    """In standard errors. By Bonferroni's bound, so many `points` then hold all at once."""
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1; received {confidence!r}.")
    return NormalDist().inv_cdf(1 - (1 - confidence) / (2 * points))
