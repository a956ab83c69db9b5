"""The stochastic differential equation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from rarecontrol.errors import InputError
from rarecontrol.problems.functions import UserFunction, probe_points
from rarecontrol.support import checks
from rarecontrol.support.calculus import entry_point, gradient, tracked
from rarecontrol.support.linear import matvec
from rarecontrol.support.modules import shallow_copy

_PROBES = 8


@dataclass(frozen=True)
class Sigma:
    """σ at some points: a diagonal (d,), a matrix (d, m), or one matrix a point (..., d, m)."""

    values: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return self.values * v if self.values.dim() == 1 else matvec(self.values, v)

    def transposed(self, p: Tensor) -> Tensor:
        return self.values * p if self.values.dim() == 1 else matvec(self.values.mT, p)

    def matrix(self) -> Tensor:
        return torch.diag(self.values) if self.values.dim() == 1 else self.values


class SDE(nn.Module):
    """Itô's dX = b(t, X) dt + √ε σ dB in d dimensions, driven by m Brownian motions.

    Args:
        drift: b, a torch function or module (t, x) -> (..., d). t is a 0-dimensional tensor.
        sigma: a number, a diagonal (d,), a matrix (d, m), or a function (t, x) -> (..., d, m).
            D = σσᵀ may be singular.
        x0: the start, a number or a vector. It fixes d and the device.
        eps: the noise strength ε > 0.

    >>> SDE(lambda t, x: -x, sigma=[[0.0], [1.0]], x0=[1.0, 0.0], eps=0.1).noise_dimension
    1
    """

    x0: Tensor
    eps_tensor: Tensor
    constant_sigma: Tensor

    @entry_point
    def __init__(
        self, drift: Callable[[Tensor, Tensor], Any], sigma: Any, x0: Any, eps: float
    ) -> None:
        super().__init__()
        start = torch.atleast_1d(checks.finite_tensor("x0", x0))
        if start.dim() != 1:
            raise InputError(
                f"x0 must be one state of shape (d,); received shape {tuple(start.shape)}."
            )
        self.register_buffer("x0", start)
        self.dimension = len(start)
        self._set_eps(eps)
        self.drift = UserFunction("drift", drift, start, (self.dimension,), timed=True)
        self.sigma_function: UserFunction | None = None
        if callable(sigma):
            shape = (self.dimension, None)
            self.sigma_function = UserFunction("sigma", sigma, start, shape, timed=True)
            self.noise_dimension = self.sigma_function.shape[-1]
        else:
            self.register_buffer("constant_sigma", _constant_sigma(sigma, start))
            self.noise_dimension = self.constant_sigma.shape[-1]

    @property
    def eps(self) -> float:
        return self._eps

    @property
    def noise_reads_state(self) -> bool:
        return self.sigma_function is not None and self.sigma_function.reads_state

    def sigma(self, t: Tensor, x: Tensor) -> Sigma:
        if self.sigma_function is None:
            return Sigma(self.constant_sigma)
        return Sigma(self.sigma_function(t, x))

    def jacobian(self, t: Tensor, x: Tensor) -> Tensor:
        """∂b/∂x at one point, (d, d), with 0 where it does not exist."""
        with torch.inference_mode(False), torch.enable_grad():
            copies = tracked(x.repeat(len(x), 1))
            return gradient(self.drift(t, copies).diagonal(), copies).nan_to_num(0, 0, 0)

    @entry_point
    def scales(self, duration: float) -> Tensor:
        """How far each coordinate moves from x0 before it relaxes or `duration` ends, (d,).

        It is rough, but changes exactly as the units of the state, time and noise do.
        """
        times = duration * torch.linspace(0, 0.9, _PROBES).to(self.x0)
        coupling = self.jacobian(times[0], self.x0).abs()
        lasts = (coupling * coupling.T).sum(1).rsqrt().clamp(max=duration)
        scales = torch.zeros_like(self.x0)
        # A coordinate may move only once others have.
        while not scales.all():
            x = probe_points(self.x0, _PROBES, 1.0, scales)
            noise = self.sigma(times, x).matrix().norm(dim=-1) * (self.eps * lasts).sqrt()
            moves = torch.maximum(noise, lasts * self.drift(times, x).abs()).nan_to_num(0, 0, 0)
            fresh = moves.amax(0) * (scales == 0)
            if not fresh.any():
                break
            scales = scales + fresh
        return torch.where(scales > 0, scales, torch.where(self.x0 != 0, self.x0.abs(), 1.0))

    @entry_point
    def with_eps(self, eps: float) -> "SDE":
        twin = shallow_copy(self)
        twin._set_eps(eps)
        return twin

    @property
    def autonomous(self) -> bool:
        return all(part is None or part.autonomous for part in (self.drift, self.sigma_function))

    def started_at(self, x0: Tensor) -> "SDE":
        twin = shallow_copy(self)
        twin.register_buffer("x0", x0)
        return twin

    def _set_eps(self, eps: float) -> None:
        self._eps = checks.positive("eps", eps)
        # Compiled code would bake in a Python float, and need compiling again for each ε.
        self.register_buffer("eps_tensor", self.x0.new_tensor(self._eps))


def _constant_sigma(sigma: Any, x0: Tensor) -> Tensor:
    values = checks.finite_tensor("sigma", sigma).to(x0.device)
    if values.dim() == 0:
        values = values.repeat(len(x0))
    if values.dim() > 2 or len(values) != len(x0):
        raise InputError(
            f"sigma must be a number, a diagonal of shape ({len(x0)},) or a matrix of shape "
            f"({len(x0)}, m), to match x0; received shape {tuple(values.shape)}."
        )
    if not values.any():
        raise InputError("sigma is zero everywhere, so nothing is random. Give a nonzero sigma.")
    return values
