"""Paths that subset simulation brings to the event, weighed as a control would weigh them."""

import math

import torch
from torch import Tensor

from rarecontrol.controls.base import Control
from rarecontrol.splitting.cross_check import CrossCheck
from rarecontrol.splitting.subsets import Paths, subsets_of
from rarecontrol.support import seeds
from rarecontrol.support.memory import memo

# It aims at this many effective families, with at most this many starting paths.
_FAMILIES, _MOST_PATHS = 40, 2**16


@memo
def by_subsets(control: Control, by_rays: bool) -> CrossCheck:
    problem, count = control.problem, 0
    subsets, none = subsets_of(problem, by_rays), problem.sde.x0[:0]
    generator = seeds.generator(seeds.derive(0, "subsets"), problem.device)
    rows: list[tuple[Tensor, Tensor, Tensor]] = [(none.long(), none, none)]

    def settle(paths: Paths, log_factor: float) -> None:
        assert subsets is not None
        log_weight = paths.log_size + subsets.chain.log_ratios(control, paths.normals)
        rows.append((count + paths.ancestor, paths.log_size + log_factor, log_weight))

    while True:
        ancestor, log_expected, log_weight = map(torch.cat, zip(*rows, strict=True))
        log_value = float(log_expected.logsumexp(0)) - math.log(max(count, 1))
        # A control that is undefined on a path does not cover it.
        log_weight, arrived = log_weight.nan_to_num(math.inf, math.inf), ancestor >= 0
        check = CrossCheck(log_value, ancestor, log_expected.softmax(0), log_weight, arrived)
        if subsets is None or check.effective_families >= _FAMILIES or count >= _MOST_PATHS:
            return check
        batch = min(subsets.batch, 1024 + count // 2)
        subsets.run(batch, generator, settle)
        count += batch
