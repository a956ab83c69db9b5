"""Paths that splitting brings to the event, weighed as a control would have weighed them.

Splitting follows the SDE itself, so it finds routes that the control never takes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.controls.plain import Plain
from rarecontrol.sampling.loop import Transition
from rarecontrol.sampling.noise import Noise
from rarecontrol.splitting.learning import learn_score, pilot_size
from rarecontrol.splitting.particles import Generation, branch
from rarecontrol.support import seeds

_LONGEST = 30_000
# It aims at this many effective families, with at most this many times a pilot's particles.
_FAMILIES, _MOST_PILOTS = 150, 6


class Testimony(NamedTuple):
    """For each particle that arrived."""

    ancestor: Tensor
    share: Tensor  # of the value
    log_weight: Tensor  # that the control gives its path

    @property
    def effective_families(self) -> float:
        shares = self.by_family(self.share)
        return 1 / float(shares.square().sum()) if len(shares) else 0.0

    def by_family(self, values: Tensor) -> Tensor:
        families, family = self.ancestor.unique(return_inverse=True)
        return values.new_zeros(len(families)).index_add_(0, family, values)


def testimony(control: Control) -> Testimony:
    """It draws from a fixed seed, so it is asked once for each control."""
    bound = control.on(control.problem.with_step_limit(_LONGEST))
    return bound.remember("testimony", lambda: _follow(bound))


def _follow(control: Control) -> Testimony:
    problem = control.problem
    learned, few = learn_score(problem), pilot_size(problem)
    paths = int(min(max(_FAMILIES * learned.rel_variance, few), _MOST_PILOTS * few))
    log_ratio = problem.sde.x0.new_zeros(paths, 1)
    log_thinning = problem.sde.x0.new_zeros(paths)  # the part of a weight that branching made
    ancestor = torch.arange(paths, device=problem.device)
    arrivals = []

    def weigh(move: Transition) -> None:
        nonlocal log_ratio
        ratios = control.log_ratios(move.step, move.drive)
        log_ratio = log_ratio + torch.where(problem.alive(move.before)[:, None], ratios, 0.0)

    def inherit(generation: Generation) -> None:
        nonlocal log_ratio, log_thinning, ancestor
        arrived = ~generation.alive & (generation.log_worth > -math.inf)
        worth = generation.log_worth[arrived]
        payoff = worth - log_thinning[arrived]
        arrivals.append(
            (ancestor[arrived], worth, payoff + control.whole_log_ratio(log_ratio[arrived]))
        )
        rows = torch.repeat_interleave(generation.copies)
        log_thinning = (log_thinning + generation.log_factor)[rows]
        log_ratio, ancestor = log_ratio[rows], ancestor[rows]

    noise = Noise(problem, seeds.derive(0, "witness"))
    promise = learned.promise(problem)
    branch(Plain(problem), promise, paths, 1, noise, inherit, observer=weigh, exploring=True)
    families, log_worth, log_weight = (torch.cat(part) for part in zip(*arrivals, strict=True))
    # A control that is undefined on a path does not cover it.
    return Testimony(families, log_worth.softmax(0), log_weight.nan_to_num(math.inf, math.inf))
