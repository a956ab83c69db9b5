"""The mean square of `heat`'s field. Every mode adds to it."""

from rarecontrol.problems.named.heat import field
from rarecontrol.problems.tail import TailProbability


def build(
    eps: float = 0.1,
    T: float = 1.0,
    dt: float | None = None,
    points: int = 1024,
    energy: float = 1.5,
) -> TailProbability:
    return TailProbability(field(eps, points), lambda u: u.square().mean(-1) - energy, T, dt)
