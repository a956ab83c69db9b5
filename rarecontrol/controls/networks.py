"""The default networks. They compute in float32 and start as the zero function."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from rarecontrol.native import perceptron
from rarecontrol.support.linear import matvec

_CLOCK_WIDTH = 24
_LOCAL_WIDTH = 24
# Beside the local trunk the dense one learns slowly, or its noise would drown the other.
_DENSE_SHARE = 0.1


def _linear(inputs: int, outputs: int, gain: float = 1.0, bias: bool = True) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, bias, dtype=torch.float32)
    nn.init.normal_(layer.weight, std=gain / inputs**0.5)
    if bias:
        nn.init.normal_(layer.bias, std=0.5 * gain)
    return layer


class Trunk(nn.Module):
    """A perceptron of the state, whose biases are functions of the clock.

    The clock's part is computed once a time step, not once a path.
    """

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.biases = _linear(_CLOCK_WIDTH, depth * width)
        sizes = [inputs] + [width] * (depth - 1)
        self.layers = nn.ModuleList(_linear(size, width, 1.5, bias=False) for size in sizes)
        self.head = _linear(width, outputs, gain=0.0, bias=False)
        self.level = _linear(_CLOCK_WIDTH, outputs, gain=0.0)

    def forward(self, clock: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs, and the first one's gradient in z.

        The gradient is written out because that halves the time of sampling.
        """
        weights: list[Tensor] = list(self.layers.parameters())
        biases, rates = self.biases(clock), []
        if perceptron.serves(z, len(weights)):
            outputs, slope = perceptron.evaluate(z, biases, [*weights, self.head.weight])
            return outputs + self.level(clock), slope
        for weight, bias in zip(weights, biases.chunk(len(weights), -1), strict=True):
            inner = matvec(weight, z) + bias
            gate = inner.sigmoid()
            z = inner * gate
            rates.append(torch.addcmul(z, gate, 1 - z))  # the slope of x·sigmoid(x)
        slope = self.head.weight[0]
        for weight, rate in zip(weights[::-1], rates[::-1], strict=True):
            slope = (slope * rate) @ weight
        return self.head(z) + self.level(clock), slope


class DefaultNetwork(nn.Module):
    """(clock features, state) -> (value, its gradient in the state, twists).

    With `local`, a small trunk shared by all coordinates adds Σ_i h(t, i, z_i). Sums over
    coordinates are common in high dimension, and a dense network learns them slowly.
    """

    def __init__(
        self, features: int, dimension: int, twists: int, width: int, depth: int, local: bool
    ) -> None:
        super().__init__()
        self.clock = _linear(features, _CLOCK_WIDTH, gain=2.0)
        self.radial = dimension > 3
        self.trunk = Trunk(dimension + self.radial, 1 + twists, width, depth)
        self.local = Trunk(1, 2, _LOCAL_WIDTH, depth) if local else None
        if local:
            identity = 0.3 * torch.randn(dimension, _CLOCK_WIDTH, dtype=torch.float32)
            self.identity = nn.Parameter(identity)
        self.local_twists = local and twists == dimension

    def forward(self, features: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        clock, inputs = self.clock(features), z
        if self.radial:
            radius = 1 + z.square().mean(-1, keepdim=True)
            inputs = torch.cat([z, 4 * radius.log()], -1)
        outputs, slope = self.trunk(silu(clock), inputs)
        if self.radial:
            slope = slope[..., :-1] + slope[..., -1:] * (8 / z.shape[-1]) * z / radius
        value, twists = outputs[..., 0], outputs[..., 1:]
        if self.local is None:
            return value, slope, twists
        parts, slopes = self.local(silu(clock.unsqueeze(-2) + self.identity), z.unsqueeze(-1))
        if self.local_twists:
            twists = _DENSE_SHARE * twists + parts[..., 1]
        return (
            _DENSE_SHARE * value + parts[..., 0].sum(-1),
            _DENSE_SHARE * slope + slopes[..., 0],
            twists,
        )
