"""The time-stepping schemes, by name."""

from rarecontrol.problems.schemes.base import Scheme
from rarecontrol.problems.schemes.euler import Euler
from rarecontrol.problems.schemes.exponential import Exponential
from rarecontrol.problems.schemes.strang import Strang

SCHEMES: dict[str, type[Scheme]] = {"euler": Euler, "strang": Strang, "exponential": Exponential}
