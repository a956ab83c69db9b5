"""A periodically driven pendulum with noise on its velocity. Does it swing past 1.5 radians?"""

import torch

import rarecontrol as rc


def build(eps, T, x0, friction, dt=None):
    def drift(t, state):
        angle, velocity = state[..., 0], state[..., 1]
        torque = -torch.sin(angle) - friction * velocity + 0.3 * torch.cos(t)
        return torch.stack([velocity, torque], dim=-1)

    sde = rc.SDE(drift, sigma=[[0.0], [1.0]], x0=x0, eps=eps)
    return rc.TailProbability(sde, level=lambda state: state[..., 0] - 1.5, T=T, dt=dt)
