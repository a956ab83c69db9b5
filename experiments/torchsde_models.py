"""A torchsde module of each noise type and calculus, in float32, and torchsde's own answer."""

import itertools
import math

import torch
import torchsde

KINDS = list(
    itertools.product(("diagonal", "scalar", "additive", "general"), ("ito", "stratonovich"))
)


class Model(torch.nn.Module):
    def __init__(self, noise_type, sde_type):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.coupling = torch.nn.Parameter(torch.tensor([[-1.0, 0.5], [-0.3, -0.6]]))
        self.mixing = torch.nn.Parameter(torch.tensor([[0.6, 0.2, -0.3], [0.1, 0.5, 0.4]]))

    def f(self, t, y):
        return y @ self.coupling + 0.5 * torch.sin(t)

    def g(self, t, y):
        size = 1 + 0.8 * torch.tanh(y - 0.5)
        if self.noise_type == "diagonal":
            return 0.8 * size
        if self.noise_type == "scalar":
            return 0.6 * size.unsqueeze(-1)
        if self.noise_type == "additive":
            return (1 + t) * self.mixing.expand(y.size(0), 2, 3)
        return size.unsqueeze(-1) * self.mixing


def event(y):
    return y.sum(-1) - 1.5


@torch.no_grad()
def sampled_by_torchsde(model, x0, paths, dt):
    """The event's probability at t = 1, and its standard error."""
    y0, method = x0.repeat(paths, 1), "euler" if model.sde_type == "ito" else "heun"
    noises = model.g(torch.zeros(()), y0[:1]).shape[-1]
    motion = torchsde.BrownianInterval(0.0, 1.0, (paths, noises), entropy=0, dt=dt)
    end = torchsde.sdeint(model, y0, torch.tensor([0.0, 1.0]), motion, method, dt)[-1]
    chance = float((event(end) >= 0).double().mean())
    return chance, math.sqrt(chance * (1 - chance) / paths)
