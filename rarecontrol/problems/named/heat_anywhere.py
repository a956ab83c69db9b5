"""The largest height of `heat`'s field. Every translate of an instanton is another."""

from rarecontrol.problems.named.heat import field
from rarecontrol.problems.tail import TailProbability


def build(
    eps: float = 0.1,
    T: float = 1.0,
    dt: float | None = None,
    points: int = 1024,
    height: float = 3.0,
) -> TailProbability:
    return TailProbability(field(eps, points), lambda u: u.amax(-1) - height, T, dt)
