"""Random problems with exact values, from a seed. No value comes from this package's methods."""

from typing import NamedTuple

import numpy as np

import rarecontrol as rc
from drawn import gaussian, line, stopped

# Seed s is of kind s mod 20, so a fifth of any range is stopped.
KINDS = (
    gaussian.curved,
    gaussian.wavy,
    gaussian.two_sided,
    line.tail,
    stopped.exit_by_a_time,
    gaussian.bounded,
    gaussian.corner,
    gaussian.union,
    line.reward,
    stopped.committor,
    gaussian.curved,
    gaussian.peaks,
    gaussian.bumps,
    line.two_tails,
    stopped.exit_by_a_time,
    gaussian.union,
    gaussian.flat,
    line.window,
    line.reward,
    stopped.committor,
)


class Drawn(NamedTuple):
    kind: str
    problem: rc.FreeEnergy | rc.TailProbability | rc.ExitProbability | rc.Committor
    log_value: float


def draw(seed):
    kind = KINDS[seed % len(KINDS)]
    return Drawn(kind.__name__, *kind(np.random.default_rng(seed)))
