"""The exponential trapezoid rule, for stiff drifts and fast oscillations."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from rarecontrol.problems.schemes.base import Scheme, Step
from rarecontrol.problems.sde import SDE
from rarecontrol.support import budget
from rarecontrol.support.linear import matvec
from rarecontrol.support.maps import Dense, LinearMap

# Two rounds give second order. The third lets a fast coordinate catch up with a slow one.
_ROUNDS = 3
# A mode counts as stepped over once it decays or turns this much in a step.
_UNRESOLVED = 1.0
_RIVAL_CANDIDATES = 16

_TERMS, _NEGLIGIBLE = 20, 1e-140


class Exponential(Scheme):
    """With u = X − x0 and b = A u + N, for A the drift's Jacobian at the start:

        Z' = x0 + e^(A dt) u + dt (φ1 − φ2)(A dt) N(X) + noise,    X' = Z' + dt φ2(A dt) N(X').

    Z is the state. For constant σ the noise has the exact covariance of the linear part, so it
    has d drives, and a linear SDE is sampled exactly at any dt. A σ that is a function is
    multiplied by √φ1(2A dt), and leaves order 1 if it reads the state.
    """

    cost = 4.0
    linear: Tensor
    decay: Tensor
    early: Tensor
    late: Tensor
    noise: Tensor
    halving: Tensor

    def __init__(self, sde: SDE, dt: float, linear: Tensor | None = None) -> None:
        super().__init__(sde, dt)
        self.is_rival = linear is not None
        self.exact_noise = sde.sigma_function is None
        self.order = 1 if sde.noise_reads_state else 2
        zero = sde.x0.new_zeros(())
        linear = sde.jacobian(zero, sde.x0) if linear is None else linear
        # Matrix functions need coordinates of like size.
        scales = sde.scales(dt)
        ratios = scales[:, None] / scales
        rates = dt * linear / ratios
        decay, first, second = _phi_functions(rates)
        tables = {
            "linear": linear,
            "decay": decay * ratios,
            "early": dt * (first - second) * ratios,
            "late": dt * second * ratios,
        }
        if self.exact_noise:
            self.drives = sde.dimension
            sigma = sde.sigma(zero, sde.x0).matrix() / scales[:, None]
            root, tables["halving"] = _exact_noise(rates, sigma)
            tables["noise"] = scales[:, None] * root
        else:
            damping = scipy.linalg.sqrtm(_phi_functions(2 * rates)[1].cpu().numpy())
            tables["noise"] = rates.new_tensor(np.real(damping)) * ratios
        for name, table in tables.items():
            self.register_buffer(name, table.contiguous(), persistent=False)

    def step(self, sde: SDE, k: Tensor, x: Tensor) -> Step:
        t = self.time(k, x)
        position, remainder = self._settle(sde, k, x)
        y = sde.x0 + matvec(self.decay, position - sde.x0) + matvec(self.early, remainder)
        sigma = self.sigma(sde, t + 0.5 * self.dt, self._noise_point(sde, position))
        return Step(k, t, x, position, y, sigma, sde.eps_tensor, self.dt)

    def position(self, sde: SDE, k: Tensor, x: Tensor) -> Tensor:
        return self._settle(sde, k, x)[0]

    def state(self, sde: SDE, k: Tensor, position: Tensor) -> Tensor:
        return position - self._pending(
            k, self.explicit_drift(sde, self.time(k, position), position)
        )

    def sigma(self, sde: SDE, t: Tensor, x: Tensor) -> LinearMap:
        return Dense(self.noise if self.exact_noise else self.noise @ sde.sigma(t, x).matrix())

    def halve(self, normal: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
        if not self.exact_noise:
            return super().halve(normal, spare)
        first, second = (torch.cat([normal, spare], -1) @ self.halving).chunk(2, -1)
        return first, second

    def explicit_drift(self, sde: SDE, t: Tensor, x: Tensor) -> Tensor:
        return self.drift(sde, t, x) - matvec(self.linear, x - sde.x0)

    def rival(self, sde: SDE, t: Tensor, position: Tensor) -> Scheme | None:
        """A fast mode that is not linear gets a wrong law, the same at dt and dt/2. That law
        depends on A, and on where σ is read, so the rival changes both."""
        scales = sde.scales(self.dt)
        ratios = scales[:, None] / scales
        if torch.linalg.eigvals(self.dt * self.linear / ratios).abs().max() < _UNRESOLVED:
            return None
        size = (self.explicit_drift(sde, t, position) / scales).norm(dim=-1)
        far = size.nan_to_num(0, 0, 0).argsort(descending=True)[:_RIVAL_CANDIDATES]
        linear = torch.stack([sde.jacobian(t[i], position[i]) for i in far.tolist()])
        change = ((linear - self.linear) / ratios).flatten(1).norm(dim=1)
        if not change.any() and not sde.noise_reads_state:
            return None
        return Exponential(sde, self.dt, linear[change.argmax()])

    def _noise_point(self, sde: SDE, position: Tensor) -> Tensor:
        if not self.is_rival or self.exact_noise:
            return position
        # The fast modes are left out; a resolved one changes by O(dt²).
        fast = position - sde.x0
        for _ in range(2):
            fast = fast - matvec(self.noise, fast)
        return position - fast

    def _settle(self, sde: SDE, k: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        position = x
        for _ in range(_ROUNDS):
            remainder = self.explicit_drift(sde, self.time(k, x), position)
            position = x + self._pending(k, remainder)
        return position, remainder

    def _pending(self, k: Tensor, remainder: Tensor) -> Tensor:
        return (k > 0).unsqueeze(-1) * matvec(self.late, remainder)


def _halvings(rates: Tensor) -> int:
    """That bring the norm of z to ½, where the series converge fast."""
    norm = max(float(rates.abs().sum(axis).max()) for axis in (0, 1))
    return 1 + math.ceil(math.log2(1 + norm))


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Entries that far below any other would become subnormal, which is slow."""
    budget.check()
    product = left @ right
    return product.masked_fill(product.abs() < _NEGLIGIBLE, 0.0)


def _phi_functions(rates: Tensor) -> tuple[Tensor, ...]:
    """e^z, φ1 = (e^z − 1)/z and φ2 = (φ1 − 1)/z, by their series and doubling."""
    doublings, identity = _halvings(rates), torch.eye(len(rates)).to(rates)
    short, second = rates / 2**doublings, identity
    for term in range(_TERMS, 2, -1):
        second = identity + _product(short, second) / term
    second = second / 2
    first = identity + _product(short, second)
    decay = identity + _product(short, first)
    for _ in range(doublings):
        second = _product(first, first) / 4 + second / 2
        first, decay = _product(decay + identity, first) / 2, _product(decay, decay)
    return decay, first, second


def _exact_noise(rates: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """A root of ∫₀¹ e^(zs) σσᵀ e^(zᵀs) ds, and the orthogonal map to two half steps' normals."""
    d, unit, doublings = len(rates), sigma.norm(), _halvings(rates)
    short, source = rates / 2**doublings, (sigma / unit) @ (sigma / unit).T
    decay, covariance = _phi_functions(short)[0], source
    for term in range(_TERMS, 1, -1):
        spread = _product(short, covariance)
        covariance = source + (spread + spread.T) / term
    for _ in range(doublings):
        half_decay, half_covariance = decay, covariance
        covariance = 0.5 * (covariance + _product(_product(decay, covariance), decay.T))
        decay = _product(decay, decay)
    root, half_root = _root(covariance), _root(half_covariance)
    sizes = root.norm(dim=1, keepdim=True).clamp(min=1e-150)
    budget.check()
    left, _, right = torch.linalg.svd(torch.cat([half_decay @ half_root, half_root], 1) / sizes)
    return unit * root, torch.cat([left @ right[:d], right[d:]])


def _root(covariance: Tensor) -> Tensor:
    """Through the correlations' symmetric root, which is unique and has no units."""
    sizes = covariance.diagonal().clamp(min=1e-300).sqrt()
    values, vectors = torch.linalg.eigh(covariance / sizes / sizes[:, None])
    return sizes[:, None] * (vectors * values.clamp(min=0).sqrt()) @ vectors.T
