"""The optimiser of a field that has ridges."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from rarecontrol.controls.ridges import Ridges
from rarecontrol.support.soap import Soap
from rarecontrol.training.updates.metric import Metric

# Updates that one metric serves.
METRIC_UPDATES = 32
# A step covers the learning rate times this, as a share of the distance that is left.
_STRIDE = 20.0
# Beyond this distance the loss is far from quadratic, and the steps grow more slowly.
_FAR = 5.0
_MOMENTUM = 0.5


class Natural(Soap):
    """Natural gradients for the ridges, which are linear in their parameters; SOAP for the rest.

    The length of a step is set in the metric, so it does not depend on the scale of the loss.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, ridges: Ridges) -> None:
        super().__init__(parameters, lr)
        self.ridged = [parameter for parameter, _ in ridges.parts()]
        self.metric: Metric | None = None

    @torch.no_grad()
    def update(self, parameters: list[Tensor], rate: float) -> None:
        super().update([p for p in parameters if all(p is not own for own in self.ridged)], rate)
        assert self.metric is not None
        directions = [
            (p, p.grad, (inverse @ p.grad.flatten(1)[..., None].to(inverse)).view_as(p).to(p))
            for p, inverse in zip(self.ridged, self.metric.inverses, strict=True)
            if p.grad is not None
        ]
        square = sum(float((gradient * along).sum()) for _, gradient, along in directions)
        if not 0 < square < math.inf:
            return
        distance = self.metric.distance
        length = rate * _STRIDE * min(distance, _FAR) * math.sqrt(1 + distance)
        for parameter, _, along in directions:
            mean = self.state[parameter].setdefault("mean", torch.zeros_like(parameter))
            parameter.add_(mean.lerp_(along / math.sqrt(square), 1 - _MOMENTUM), alpha=-length)
