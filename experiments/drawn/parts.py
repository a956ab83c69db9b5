"""What drawn problems share: rotations, ways to write a level, and one-dimensional dynamics."""

from dataclasses import dataclass

import numpy as np
import torch

import rarecontrol as rc

MOST_DIMENSIONS = 10


def dimension(random, active):
    """Half of the problems have no padding."""
    return active if random.random() < 0.5 else int(random.integers(active, MOST_DIMENSIONS + 1))


def rotation(random, d):
    return np.linalg.qr(random.normal(size=(d, d)))[0]


def log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def rewritten(random, level):
    """Another function for the same set {level ≥ 0}."""
    factor = float(log_uniform(random, 1e-3, 1e3))
    shapes = (lambda h: h, lambda h: h, lambda h: h + 0.1 * h**3, lambda h: (h / 4).tanh())
    shape = shapes[random.integers(len(shapes))]
    return lambda x: factor * shape(level(x))


@dataclass(frozen=True)
class Lines:
    """Independent coordinates y with drifts −a y − b y³ + c sin(ω y + φ), rotated and scaled.

    The first `active` are nonlinear, and the rest are padding.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    omega: np.ndarray
    phase: np.ndarray
    frame: np.ndarray
    unit: float

    @classmethod
    def drawn(cls, random, active, least_rate):
        d = dimension(random, active)
        bent = np.arange(d) < active
        a = np.where(bent, random.uniform(least_rate, 1.5, d), random.uniform(0.2, 2.0, d))
        b, c = (bent * random.uniform(low, 0.6, d) for low in (0.1, 0.0))
        waves = random.uniform(1, 3, d), random.uniform(0, 2 * np.pi, d)
        return cls(a, b, c, *waves, rotation(random, d), float(log_uniform(random, 0.01, 100)))

    def drift(self, j, y):
        return (
            -self.a[j] * y
            - self.b[j] * y**3
            + self.c[j] * np.sin(self.omega[j] * y + self.phase[j])
        )

    def reader(self, count):
        """The function from a state to its first coordinates y."""
        inverse = torch.tensor(self.frame[:, :count] / self.unit)
        return lambda x: x @ inverse

    def sde(self, start, eps):
        a, b, c, omega, phase = map(torch.tensor, (self.a, self.b, self.c, self.omega, self.phase))
        read, frame = self.reader(len(a)), torch.tensor(self.unit * self.frame.T)

        def drift(t, x):
            y = read(x)
            return (c * torch.sin(omega * y + phase) - y * (a + b * y * y)) @ frame

        x0 = self.unit * self.frame[:, : len(start)] @ start
        return rc.SDE(drift, self.unit, x0.tolist(), eps)
