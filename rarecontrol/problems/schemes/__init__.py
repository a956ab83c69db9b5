"""The time-stepping schemes, by name."""

from rarecontrol.problems.findings.linear_part import linear_part
from rarecontrol.problems.schemes.base import Scheme
from rarecontrol.problems.schemes.etdrk4 import ETDRK4
from rarecontrol.problems.schemes.euler import Euler
from rarecontrol.problems.schemes.exponential import Exponential
from rarecontrol.problems.schemes.spectral import Spectral
from rarecontrol.problems.schemes.strang import Strang
from rarecontrol.problems.sde import SDE

SCHEMES: dict[str, type[Scheme]] = {
    "euler": Euler,
    "strang": Strang,
    "exponential": Exponential,
    "spectral": Spectral,
    "etdrk4": ETDRK4,
}
# These step over the drift's linear part.
EXPONENTIAL = "exponential", "spectral", "etdrk4"


def exponential_scheme(sde: SDE) -> str:
    """The one that suits this SDE: with matrices only if they are small, or no basis fits."""
    return "spectral" if sde.is_large and linear_part(sde).holds_most else "exponential"
