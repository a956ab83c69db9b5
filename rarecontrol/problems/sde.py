"""The stochastic differential equation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from rarecontrol.errors import InputError
from rarecontrol.problems.functions import UserFunction
from rarecontrol.support import checks
from rarecontrol.support.calculus import entry_point
from rarecontrol.support.linear import matvec
from rarecontrol.support.modules import shallow_copy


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
    """dX = b(t, X) dt + √ε σ dB in d dimensions, driven by m Brownian motions.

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

    def sigma(self, t: Tensor, x: Tensor) -> Sigma:
        if self.sigma_function is None:
            return Sigma(self.constant_sigma)
        return Sigma(self.sigma_function(t, x))

    @entry_point
    def with_eps(self, eps: float) -> "SDE":
        twin = shallow_copy(self)
        twin._set_eps(eps)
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
