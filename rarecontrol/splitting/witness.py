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
    """For a probability. It draws from a fixed seed, so it is asked once for each control."""
    bound = control.on(control.problem.with_step_limit(_LONGEST))
    return bound.remember("testimony", lambda: _follow(bound))


def _follow(control: Control) -> Testimony:
    problem = control.problem
    learned, paths = learn_score(problem), pilot_size(problem)
    log_ratio = problem.sde.x0.new_zeros(paths)
    ancestor = torch.arange(paths, device=problem.device)
    arrivals = []

    def weigh(move: Transition) -> None:
        ratio = control.proposal(move.step).log_ratio(move.step, move.drive)
        log_ratio.add_(torch.where(problem.alive(move.before), ratio, 0.0))

    def inherit(generation: Generation) -> None:
        nonlocal log_ratio, ancestor
        arrived = ~generation.alive & (generation.log_worth > -math.inf)
        arrivals.append((ancestor[arrived], generation.log_worth[arrived], log_ratio[arrived]))
        log_ratio, ancestor = (
            v.repeat_interleave(generation.copies) for v in (log_ratio, ancestor)
        )

    noise = Noise(problem, seeds.derive(0, "witness"))
    promise = learned.promise(problem)
    branch(Plain(problem), promise, paths, 1, noise, inherit, observer=weigh, exploring=True)
    families, log_worth, log_weight = (torch.cat(part) for part in zip(*arrivals, strict=True))
    # A control that is undefined on a path does not cover it.
    return Testimony(families, log_worth.softmax(0), log_weight.nan_to_num(math.inf, math.inf))
