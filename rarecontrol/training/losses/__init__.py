"""The losses, by name."""

from rarecontrol.training.losses.adjoint_matching import AdjointMatching
from rarecontrol.training.losses.base import Loss
from rarecontrol.training.losses.cross_entropy import CrossEntropy
from rarecontrol.training.losses.hjb import HJB
from rarecontrol.training.losses.log_variance import LogVariance
from rarecontrol.training.losses.moment import Moment
from rarecontrol.training.losses.relative_entropy import RelativeEntropy
from rarecontrol.training.losses.socm import SOCM
from rarecontrol.training.losses.variance import Variance

LOSSES: dict[str, type[Loss]] = {
    "hjb": HJB,
    "log_variance": LogVariance,
    "cross_entropy": CrossEntropy,
    "relative_entropy": RelativeEntropy,
    "variance": Variance,
    "moment": Moment,
    "adjoint_matching": AdjointMatching,
    "socm": SOCM,
}
