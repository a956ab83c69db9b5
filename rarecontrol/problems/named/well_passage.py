"""E exp(−ατ) for the passage time τ across a double well."""

from rarecontrol.problems.exits import RiskSensitive
from rarecontrol.problems.sde import SDE
from rarecontrol.problems.stopped import MAX_STEPS


def build(
    eps: float = 0.5, dt: float | None = 0.001, alpha: float = 1.0, max_steps: int = MAX_STEPS
) -> RiskSensitive:
    sde = SDE(lambda t, x: -4 * x * (x**2 - 1), sigma=1.0, x0=[-1.0], eps=eps)
    return RiskSensitive(sde, lambda x: x[..., 0] - 1, dt, alpha, max_steps=max_steps)
