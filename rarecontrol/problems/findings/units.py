"""The natural time and lengths of an SDE that runs without an end."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.sde import SDE

# The running reward and the current, at some positions.
Rewards = Callable[[Tensor], tuple[Tensor, Tensor]]

_PROBES, _MOST_DOUBLINGS = 8, 60
# A scale is raised where a push is so many times as large, in so many rounds after all have one.
_WEAK, _SPARE_ROUNDS = 8.0, 3


class Units(NamedTuple):
    """In so much `time`, the noise moves each coordinate by its entry of `scales`."""

    time: float
    scales: Tensor


def units_at(sde: SDE, rewards: Rewards, x: Tensor) -> Units:
    """The time, to a factor of two, in which the noise takes paths from x to where the drift or
    the rewards are felt to differ. It is 1 if they never do."""
    t = x.new_zeros(())

    def is_felt(time: float) -> bool:
        scales = _noise_scales(sde, x, time)
        moves = probe_points(0 * x, _PROBES, 1.0, scales)
        points = x + torch.stack([moves, -moves, 0 * moves])
        drift, (running, current) = sde.drift(t, points), rewards(points)
        changes = (
            time * (drift[:2] - drift[2]) / scales,
            # A slope alone only shifts the paths.
            time * (running[0] + running[1] - 2 * running[2]) / sde.eps,
            (current[:2] - current[2]) * scales / sde.eps,
        )
        return not all((change.abs() < 1).all() for change in changes)

    time, felt = 1.0, is_felt(1.0)
    for _ in range(_MOST_DOUBLINGS):
        time *= 0.5 if felt else 2.0
        if is_felt(time) != felt:
            time *= 2**0.5 if felt else 0.5**0.5
            return Units(time, _noise_scales(sde, x, time))
    return Units(1.0, _noise_scales(sde, x, 1.0))


def _noise_scales(sde: SDE, x: Tensor, time: float) -> Tensor:
    """A coordinate that has little or no noise is moved by the others."""
    t, scales = x.new_zeros(()), torch.zeros_like(x)

    def pushed_by(sizes: Tensor) -> Tensor:
        points = torch.cat([x[None], probe_points(x, _PROBES, 1.0, sizes)])
        drift, noise = sde.drift(t, points), sde.sigma(t, points).strengths()
        # Twice the push, so that being pushed does not count as a change that is felt.
        moves = (2 * time * (drift - drift[0]).abs()).maximum(noise * (sde.eps * time) ** 0.5)
        return moves.nan_to_num(0, 0, 0).amax(0)

    for rounds in range(len(x) + _SPARE_ROUNDS):
        # A coordinate must not raise its own scale.
        moves = pushed_by(scales * (pushed_by(scales) <= _WEAK * scales))
        weak = moves > _WEAK * scales
        if not weak.any() or (scales.all() and rounds > _SPARE_ROUNDS):
            break
        scales = moves.where(weak, scales)
    return scales.where(scales > 0, x.abs().where(x != 0, 1.0))
