"""Problems of many dimensions as a user might write them, with no hint and in other words."""

import math

import torch

import rarecontrol as rc


def _heat(points, level):
    def drift(t, u):
        return 0.01 * points**2 * (u.roll(1, -1) + u.roll(-1, -1) - 2 * u) - u

    return rc.TailProbability(rc.SDE(drift, points**0.5, [0.0] * points, 0.1), level, 1.0)


def kdv(points=128):
    waves = torch.arange(points // 2 + 1.0).double()
    kept, x = waves <= 42, torch.arange(points).double() * math.tau / points

    def drift(t, u):
        linear = 0.04 * (1j * waves**3 - waves**2) * torch.fft.rfft(u)
        return torch.fft.irfft(kept * (linear - 0.5j * waves * torch.fft.rfft(u * u)))

    sde = rc.SDE(drift, torch.stack([x.sin(), x.cos()], 1) / math.pi**0.5, [0.0] * points)
    return rc.TailProbability(sde, lambda u: u[..., 0] - 8.39125, 1.0)


def curved(d=300):
    def level(x):
        return x.sum(-1) / d**0.5 - 1.25 * (x[..., 0] - x[..., 1]) ** 2 - 4

    return rc.TailProbability(rc.SDE(lambda t, x: 0 * x, 1.0, [0.0] * d), level, 1.0)


def allen_cahn_time(cells=64):
    def drift(t, u):
        padded = torch.cat([u[..., :1], u, u[..., -1:]], -1)
        return (cells / 2) ** 2 * padded.diff(n=2) + u - u**3

    sde = rc.SDE(drift, (cells / 2) ** 0.5, [-1.0] * cells, 0.2)
    return rc.MeanExitTime(sde, lambda u: u.mean(-1) - 0.8)


def frame():
    stiffness = torch.tensor([2.4, 2.3, 2.1, 1.8, 1.4, 1.0]).double() * 1e8 / 3e5

    def drifts(floors):
        return floors.diff(prepend=0 * floors[..., :1])

    def drift(t, x):
        u, v, z = x.chunk(3, -1)
        speed = drifts(v)
        force = stiffness * (0.1 * drifts(u) + 0.9 * z + 0.01 * speed)
        yielding = speed - 25 * (speed.abs() * z + speed * z.abs())
        return torch.cat([v, force.diff(append=0 * force[..., :1]), yielding], -1)

    shaking = [[0.0]] * 6 + [[-math.sqrt(0.02 * math.pi)]] * 6 + [[0.0]] * 6
    sde = rc.SDE(drift, shaking, [0.0] * 18)
    return rc.ExitProbability(sde, lambda x: drifts(x[..., :6]).abs().amax(-1) - 0.06, 10.0)


def generators():
    power = torch.tensor([0.6, -0.4, 0.5, -0.8, 0.1]).double()

    def drift(t, x):
        angle, speed = x.chunk(2, -1)
        pull = (angle - angle.roll(1, -1)).sin() + (angle - angle.roll(-1, -1)).sin()
        return torch.cat([speed, power - speed / 2 - pull], -1)

    def level(x):
        return (x[..., :5] - x[..., :5].roll(1, -1)).abs().amax(-1) - math.pi

    rest = torch.zeros(10).double()
    for _ in range(3000):
        rest = rest + 0.05 * drift(0, rest)
    return rc.ExitProbability(rc.SDE(drift, [0.0] * 5 + [0.3] * 5, rest), level, 10.0)


def cluster():
    def offsets(x):
        discs = x.unflatten(-1, (7, 2))
        return discs - discs.mean(-2, keepdim=True)

    def drift(t, x):
        discs = offsets(x)
        gaps = discs[..., :, None, :] - discs[..., None, :, :]
        inverse = 1 / (gaps.square().sum(-1, keepdim=True) + torch.eye(7)[..., None])
        pairs = (24 * inverse**4 * (2 * inverse**3 - 1) * gaps).sum(-2)
        return (pairs - 4 * (discs.square().sum(-1, keepdim=True) - 4).relu() * discs).flatten(-2)

    angles = torch.arange(6.0) * math.tau / 6
    ring = 1.1185 * torch.stack([angles.cos(), angles.sin()], 1).flatten()
    sde = rc.SDE(drift, 2**0.5, [0.0, 0.0, *ring.tolist()], 0.2)
    return rc.MeanExitTime(sde, lambda x: offsets(x)[..., 0, :].square().sum(-1) - 0.64)


def many_well(d=50):
    def reward(x):
        target = (x[..., :5] ** 2 - 4).square().sum(-1) + 0.5 * x[..., 5:].square().sum(-1)
        return x.square().sum(-1) / 4.5 + 0.5 * d * math.log(math.tau * 2.25) - target

    return rc.FreeEnergy(rc.SDE(lambda t, x: 0 * x, 1.5, [0.0] * d), reward, 1.0, 0.02)


def _worst(d, drift, edge, kind):
    return kind(rc.SDE(drift, 1.0, [0.0] * d), lambda x: x.amax(-1) - edge, 1.0)


LARGE = {
    "heat, 64": lambda: _heat(64, lambda u: u[..., 0] - 3),
    "heat, 1024": lambda: _heat(1024, lambda u: u[..., 0] - 3),
    "heat_energy": lambda: _heat(64, lambda u: u.square().mean(-1) - 1.5),
    "heat_anywhere": lambda: _heat(64, lambda u: u.amax(-1) - 3),
    "worst_of_100": lambda: _worst(100, lambda t, x: -x, 4, rc.TailProbability),
    "first_of_30": lambda: _worst(30, lambda t, x: 0 * x, 5.5, rc.ExitProbability),
    **{
        f.__name__: f for f in (kdv, curved, allen_cahn_time, frame, generators, cluster, many_well)
    },
}
