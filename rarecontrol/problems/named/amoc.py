"""Does the Atlantic overturning collapse within a century? In SI units.

The five-box model as posed by van Westen, Jacques-Dumas, Boot and Dijkstra (2024). Its boxes are
the thermocline (t), that layer's southern part (ts), the north (n), the south (s) and the deep (d).
The state is the salt in the first two, the salinity of the next two, and the thermocline's depth.
"""

import math

import torch
from torch import Tensor

from rarecontrol.problems.exits import ExitProbability
from rarecontrol.problems.sde import SDE

_DAY = 86400.0
_AREA_T, _AREA_TS, _VOLUME_N, _VOLUME_S, _VOLUME = 1e14, 5e12, 3e15, 9e15, 3e17
_SALINITY, _GYRE_S, _GYRE_N, _EKMAN = 35.0, 1e7, 5e6, 3e6 / 0.10275
# The freshwater flux that both poles get, and the part that the south hands to the north.
_SYMMETRIC, _ASYMMETRIC = 0.17e6, 0.25e6
_DEPTH = 875.880102935971
_START = [
    35.49382406992036 * _AREA_T * _DEPTH,
    35.185892697385576 * _AREA_TS * _DEPTH,
    34.77495644139576,
    35.080426202288244,
    _DEPTH,
]


def drift(time: Tensor, state: Tensor) -> Tensor:
    salt_t, salt_ts, n, s, depth = state.unbind(-1)
    t, ts = salt_t / (_AREA_T * depth), salt_ts / (_AREA_TS * depth)
    deep_salt = _VOLUME * _SALINITY - salt_t - salt_ts - _VOLUME_N * n - _VOLUME_S * s
    d = deep_salt / (_VOLUME - _VOLUME_N - _VOLUME_S - (_AREA_T + _AREA_TS) * depth)
    sinking = (3e4 * (1e-3 + 8e-4 * (n - ts)) * depth**2).clamp(min=0)
    upwelling, eddies = 1e9 / depth, 17000 * depth
    southern = _EKMAN - eddies
    into_t = southern * torch.where(southern > 0, ts, t)
    into_s = southern * torch.where(southern > 0, d, s)
    gyres = _GYRE_S * (ts - t) + _GYRE_N * (n - t)
    rates = [
        into_t + upwelling * d - sinking * t + gyres + 2 * _SYMMETRIC * _SALINITY,
        _EKMAN * s - eddies * ts - into_t + _GYRE_S * (t - ts),
        ((sinking + _GYRE_N) * (t - n) - (_SYMMETRIC + _ASYMMETRIC) * _SALINITY) / _VOLUME_N,
        (into_s + eddies * ts - _EKMAN * s - (_SYMMETRIC - _ASYMMETRIC) * _SALINITY) / _VOLUME_S,
        (upwelling + southern - sinking) / (_AREA_T + _AREA_TS),
    ]
    return torch.stack(rates, -1)


def collapse(state: Tensor) -> Tensor:
    return state[..., 1] / (_AREA_TS * state[..., 4]) - state[..., 2] - 1.25


def build(
    eps: float = 1.0, T: float = 1824 * 20 * _DAY, dt: float | None = 20 * _DAY, noise: float = 0.05
) -> ExitProbability:
    """`noise` is the spread of the asymmetric flux's mean over a century, as a share of it."""
    size = noise * _ASYMMETRIC * _SALINITY * math.sqrt(100 * 365 * _DAY)
    sigma = [[0.0], [0.0], [-size / _VOLUME_N], [size / _VOLUME_S], [0.0]]
    return ExitProbability(SDE(drift, sigma, _START, eps), collapse, T, dt)
