"""The public names that sample, search or train. The package imports them on first use."""

from rarecontrol.analysis.adversary import adversary
from rarecontrol.analysis.exact.exact import exact, optimal
from rarecontrol.analysis.supersolution import supersolution
from rarecontrol.analysis.sva import sva
from rarecontrol.controls.cubic import g3
from rarecontrol.controls.custom import potential, reversed_potential, subsolution
from rarecontrol.controls.expansions import g2
from rarecontrol.controls.linear import g1
from rarecontrol.controls.mixture import mixture
from rarecontrol.controls.storage import load
from rarecontrol.controls.variate import control_variate
from rarecontrol.explaining.curves.tracing import curve
from rarecontrol.explaining.inverse.inversion import invert
from rarecontrol.explaining.inverse.quantile import quantile
from rarecontrol.explaining.paths.conditioned import paths
from rarecontrol.explaining.slopes.sensitivity import sensitivity
from rarecontrol.instanton.asymptotics import asymptotics
from rarecontrol.instanton.free_time.minimum import minimum_action
from rarecontrol.sampling.result import Result
from rarecontrol.solving.estimate import estimate
from rarecontrol.solving.orders import orders
from rarecontrol.solving.solve import solve
from rarecontrol.solving.split import split
from rarecontrol.training.losses.base import Loss
from rarecontrol.training.train import train

__all__ = [
    "Loss",
    "Result",
    "adversary",
    "asymptotics",
    "control_variate",
    "curve",
    "estimate",
    "exact",
    "g1",
    "g2",
    "g3",
    "invert",
    "load",
    "minimum_action",
    "mixture",
    "optimal",
    "orders",
    "paths",
    "potential",
    "quantile",
    "reversed_potential",
    "sensitivity",
    "solve",
    "split",
    "subsolution",
    "supersolution",
    "sva",
    "train",
]
