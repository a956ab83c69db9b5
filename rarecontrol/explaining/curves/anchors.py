"""Controls for some points of a curve, which together draw paths for all of them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from rarecontrol.controls.base import Control, Proposal
from rarecontrol.controls.blend import Blend
from rarecontrol.controls.open_loop import forcings
from rarecontrol.controls.plain import Plain
from rarecontrol.controls.reused import Reused
from rarecontrol.controls.whole_noise import WholeNoise, with_plain_paths
from rarecontrol.errors import InstantonError
from rarecontrol.explaining.reuse import control_to_reuse
from rarecontrol.problems.base import State
from rarecontrol.problems.derived.pointwise import Pointwise
from rarecontrol.problems.schemes.base import Step
from rarecontrol.sampling.result import Result
from rarecontrol.solving.choice import choose
from rarecontrol.solving.defensive import defended
from rarecontrol.solving.estimators.base import Request
from rarecontrol.support import budget, seeds
from rarecontrol.support.linear import ChosenScale, DiagonalScale

RTOL = 0.05
# Between two anchors log P falls by no more than this, so the paths of one often reach the next.
_GAP = 5.0
_BY_INSTANTONS = "g1", "mixture", "open_loop"
_OUT_OF_TIME = "The time ended before these points had a control. Raise seconds, or give fewer."


@dataclass(frozen=True)
class Anchors:
    """By the number of the point, a result for its chain."""

    pointwise: Pointwise
    results: dict[int, Result]

    @classmethod
    def find(
        cls, pointwise: Pointwise, known: dict[int, Result], seed: int, share: float
    ) -> "Anchors":
        """Within this share of the time that is left. Each may take all of it: a few sound ones
        are worth more than many cut short."""
        anchors = cls(pointwise, dict(known))
        with budget.stage("controls along the curve", share):
            while (wanted := anchors._wanted()) and not budget.is_over():
                member, own_seed = pointwise.members[wanted[0]], seeds.derive(seed, wanted[0])
                result = choose(Request(member.with_dt(member.dt), RTOL, own_seed))
                if result.control is not None:
                    anchors.results[wanted[0]] = result
        return anchors

    def around(self, point: int) -> list[int]:
        """The anchors whose verdicts hold for it. Those that time did not allow count too."""
        known = sorted([*self.results, *self._wanted()])
        below, above = [j for j in known if j <= point], [j for j in known if j >= point]
        return sorted({*below[-1:], *above[:1]})

    def doubts(self, point: int) -> list[str]:
        near = [self.results.get(j) for j in self.around(point)]
        return [r for each in near for r in (each.reasons[-1:] if each else [_OUT_OF_TIME])]

    def blend(self, seed: int) -> Control:
        """Plain paths and each anchor get equal shares."""
        controls = [result.control for result in self.results.values()]
        if laws := [control for control in controls if isinstance(control, WholeNoise)]:
            return Reused(with_plain_paths(laws), self.pointwise)
        parts: list[tuple[Control, float, int]] = [(Plain(self.pointwise), 1.0, -1)]
        for point, result in self.results.items():
            if not isinstance(control := _broad(result, seed), Plain):
                whole = control if isinstance(control, Blend) else Blend([control], [1.0])
                pairs = zip(whole.parts, whole.log_shares.exp().tolist(), strict=True)
                parts += [(Reused(part, self.pointwise), share, point) for part, share in pairs]
        return _Relay(*zip(*parts, strict=True))

    def _wanted(self) -> list[int]:
        """Points that need an anchor, given those so far."""
        count = len(self.pointwise.members)
        if not self.pointwise.nests:
            return [j for j in range(count) if j not in self.results]
        # Beyond the likeliest point stand the plain paths, at P = 1.
        logs = {j: result.log_value for j, result in self.results.items()}
        logs[-1 if self.pointwise.falls else count] = 0.0
        wanted = [] if (rarest := (count - 1) * self.pointwise.falls) in logs else [rarest]
        for low, high in pairwise(sorted(logs)):
            gap = min(abs(logs[high] - logs[low]), _GAP * count)
            parts = count if math.isnan(gap) else math.ceil(gap / _GAP)
            inner = {low + round((high - low) * j / parts) for j in range(1, parts)} - {low, high}
            wanted += sorted(inner, key=lambda j: abs(2 * j - low - high))
        return wanted


def _broad(result: Result, seed: int) -> Control:
    """Feedback ends paths just beyond its own edge. Forcings spread them over the levels around."""
    own = result.control
    assert own is not None
    if result.method in _BY_INSTANTONS and own.problem.constraint is not None:
        with suppress(InstantonError):
            return forcings(own.problem)
    better = control_to_reuse(result, seed) if result.method == "splitting" else None
    return defended(better or own)


class _Relay(Blend):
    """Each part lets go of a path once the event at its own point is decided."""

    problem: Pointwise

    def __init__(
        self, parts: Sequence[Control], shares: Sequence[float], points: Sequence[int]
    ) -> None:
        super().__init__(parts, shares)
        self.points = points

    def proposals(self, step: Step, state: State) -> list[Proposal]:
        pairs = zip(super().proposals(step, state), self.points, strict=True)
        return [self._where(self.problem.is_open(j, step, state), own, step) for own, j in pairs]

    def _where(self, acts: Tensor | None, proposal: Proposal, step: Step) -> Proposal:
        shift, scale, *_ = proposal
        if acts is not None and shift is not None:
            shift = torch.where(acts[..., None], shift, 0.0)
        if acts is not None and scale is not None:
            unit = DiagonalScale(step.x.new_zeros(self.problem.drives))
            scale = ChosenScale(acts.long(), (unit, scale))
        return Proposal(shift, scale)
