"""The stochastic differential equation."""

import math
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rarecontrol.errors import InputError
from rarecontrol.problems.coefficients import NoiseProducts, SplitDrift
from rarecontrol.problems.findings import slopes
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.functions import UserFunction
from rarecontrol.problems.noise_drift import colours_of, stratonovich_drift
from rarecontrol.problems.operators import (
    FEW_COORDINATES,
    ConstantMap,
    Fourier,
    Operator,
    numbers_of,
)
from rarecontrol.problems.sealed import Sealed
from rarecontrol.problems.sources import Sources
from rarecontrol.problems.starts.law import Law, is_random, start_law
from rarecontrol.problems.torchsde import read_model
from rarecontrol.problems.wall import Wall
from rarecontrol.support import checks, limits, seeds
from rarecontrol.support.capacity import fits_as_matrices
from rarecontrol.support.entry import entry_point, users_device
from rarecontrol.support.maps import Dense, Diagonal, LinearMap
from rarecontrol.support.memory import call_memory
from rarecontrol.support.modules import shallow_copy

_PROBES, _START_PROBES = 8, 256
# The change in its functions that a stationary law still fits, which is float32's rounding.
_SETTLED = 1e-5
_FUNCTIONS = ("drift", "sigma_function", "after_step")


class SDE(Sealed):
    """dX = (L X + b(t, X)) dt + √ε σ dB in d dimensions, driven by m Brownian motions.

    Args:
        drift: b, a function or module (t, x) -> (..., d), in torch or NumPy. With `linear` it may
            be None.
        sigma: a number, a diagonal (d,), a dense or sparse matrix (d, m), an `rc.Fourier`, an
            `rc.Operator`, or a function of (t, x) that returns a diagonal (..., d) or a matrix
            (..., d, m). D = σσᵀ may be singular.
        x0: the start, which fixes d and the device: a number, a vector, a `torch.distributions`
            law, or a list of laws and numbers. The attribute `x0` is then the law's middle.
        eps: the noise strength ε > 0.
        calculus: "ito" or "stratonovich".
        after_step: a map of x, or of (t, x), to (..., d) that follows each step, such as a wall.
        jump_times: the times at which any function of the SDE or of its quantity jumps, such as
            both ends of a short pulse. Every grid has a point on each.
        linear: L, which is stepped exactly: an `rc.Fourier`, a number, a diagonal, or a dense or
            sparse matrix. The attribute `drift` includes it.

    >>> SDE(lambda t, x: -x, sigma=[[0.0], [1.0]], x0=[1.0, 0.0], eps=0.1).noise_dimension
    1
    """

    x0: Tensor
    eps_tensor: Tensor
    constant_sigma: ConstantMap | None
    drift: UserFunction
    sigma_function: UserFunction | None
    after_step: Wall | None
    law: Law | None
    jump_times: tuple[float, ...] = ()

    def __init__(
        self,
        drift: Callable[[Tensor, Tensor], Any] | None,
        sigma: Any,
        x0: Any,
        eps: float = 1.0,
        calculus: str = "ito",
        after_step: Callable[..., Any] | None = None,
        jump_times: Any = (),
        linear: Any = None,
    ) -> None:
        super().__init__()
        self.jump_times = checks.times("jump_times", () if jump_times is None else jump_times)
        self.law = start_law(x0) if is_random(x0) else None
        middle = x0 if self.law is None else self.law(_zeros(self.law))
        start = torch.atleast_1d(checks.finite_tensor("x0", middle))
        if start.dim() != 1:
            raise InputError(
                f"x0 must be one state of shape (d,); received shape {tuple(start.shape)}."
            )
        limits.dimensions(len(start))
        self.register_buffer(
            "x0", start if isinstance(middle, Tensor) else start.to(users_device())
        )
        self.dimension, self.burn_in, self.start_widening = len(start), 0.0, 1.0
        self.law_follows_eps = False
        self.calculus = checks.choice("calculus", calculus, ("ito", "stratonovich"))
        self._set_eps(eps)
        given = None if linear is None else ConstantMap("linear", linear, self.x0, square=True)
        wrap = partial(self._wrap, drift, given, sigma, after_step)
        wrap(torch.where(self.x0 != 0, self.x0.abs(), 1.0))
        if any(part.opaque for part in self.functions()):
            wrap(self.unit())
        self.sources = Sources(x0=x0, sigma=numbers_of(sigma), linear=numbers_of(linear))
        self.settled: Tensor | None = None  # what its functions gave when its law was found
        self._fit_wall()
        self._colour_noise()
        self.revision = self._revision()

    @classmethod
    def from_torchsde(
        cls,
        module: Any,
        x0: Any,
        eps: float = 1.0,
        after_step: Callable[..., Any] | None = None,
        jump_times: Any = (),
    ) -> "SDE":
        """From anything with torchsde's f, g, noise_type and sde_type. x0 may be its y0."""
        drift, sigma, start, calculus = read_model(module, x0)
        return cls(drift, sigma, start, eps, calculus, after_step, jump_times)

    @entry_point
    def stationary(self) -> "SDE":
        """The same SDE, started from the stationary law that it has at t = 0 around x0.

        For a linear SDE that is a Gaussian. Any other gets a `burn_in` before t = 0, which
        controls steer like the rest of the path.
        """
        # It runs the schemes, which are built on this class.
        from rarecontrol.problems.starts.stationary import stationary_start

        self.refresh()
        rest, law, burn_in = stationary_start(self.started_at(self.x0))
        twin = self.started_at(rest)
        twin.law, twin.burn_in, twin.law_follows_eps = law, burn_in, True
        twin.settled = twin._readings()
        return twin

    @entry_point
    def refresh(self) -> None:
        """Follow what the user has changed since their last call to us, or else refuse it."""

        def once() -> None:
            self.sources.refuse_changes()
            for part in self.functions():
                part.refresh(self.x0, self.unit)
            if (revision := self._revision()) == self.revision:
                return
            self._fit_wall()
            self._colour_noise()
            then = self.settled
            if then is not None and not torch.allclose(then, self._readings(), _SETTLED, 0, True):
                raise InputError(
                    "The drift or sigma has changed since stationary() found the law of the start. "
                    "Build the SDE again, and call stationary() on the new one."
                )
            self.revision = revision

        call_memory().recall((self, "refreshed"), once)

    @property
    def eps(self) -> float:
        return self._eps

    @property
    def noise_reads_state(self) -> bool:
        return self.sigma_function is not None and self.sigma_function.reads_state

    @property
    def is_large(self) -> bool:
        """Whether products with vectors are quicker than matrices."""
        return self.dimension > FEW_COORDINATES

    @property
    def has_linear_part(self) -> bool:
        """Whether the user named one."""
        return isinstance(self.drift, SplitDrift)

    @property
    def autonomous(self) -> bool:
        return all(part.autonomous for part in self.functions())

    @property
    def starts_at_random(self) -> bool:
        return self.law is not None or self.burn_in > 0

    @property
    def is_stratonovich(self) -> bool:
        """Whether that makes a difference."""
        return self.calculus == "stratonovich" and self.noise_reads_state

    def functions(self) -> list[UserFunction]:
        return [part for name in _FUNCTIONS if (part := getattr(self, name)) is not None]

    def sigma(self, t: Tensor, x: Tensor) -> LinearMap:
        if (function := self.sigma_function) is None:
            assert self.constant_sigma is not None
            return self.constant_sigma.map
        if isinstance(function, NoiseProducts):
            return function.at(t, x)
        return (Diagonal if len(function.shape) == 1 else Dense)(function(t, x))

    def noise_drift(self, t: Tensor, x: Tensor, dt: float) -> Tensor:
        """(ε/2) Σ_j (σ_j·∇)σ_j, for a step of this length."""
        return stratonovich_drift(self.sigma, t, x, self.eps_tensor, dt, self.noise_colours)

    def ito_drift(self, t: Tensor, x: Tensor, dt: float) -> Tensor:
        drift: Tensor = self.drift(t, x)
        return drift + self.noise_drift(t, x, dt) if self.is_stratonovich else drift

    def jacobian(self, t: Tensor, x: Tensor) -> Tensor:
        """∂b/∂x at one point, (d, d), with 0 where it does not exist."""
        fits_as_matrices("the drift's slope", x)
        return slopes.transposed_products(partial(self.drift, t), x)(torch.eye(len(x)).to(x))

    def fastest_rate(self, scales: Tensor | None = None) -> float:
        """Of the drift at the start. Eigenvalues are more exact in the state's own `scales`."""
        t, x0 = self.x0.new_zeros(()), self.x0
        if self.dimension > slopes.MOST_FORMED:
            return slopes.fastest_rate(slopes.transposed_products(partial(self.drift, t), x0), x0)
        ratios = 1.0 if scales is None else scales / scales[:, None]
        return float(torch.linalg.eigvals(self.jacobian(t, x0) * ratios).abs().max())

    def start_from(self, normals: Tensor) -> Tensor:
        """The random start that these standard normals (..., law.size) stand for."""
        assert self.law is not None
        start: Tensor = self.law(self.start_widening * normals)
        return start

    def typical_starts(self, count: int) -> Tensor:
        """Always the same ones, (count, d)."""
        if self.law is None:
            return self.x0.repeat(count, 1)
        random = seeds.generator(0, torch.device("cpu"))
        normals = torch.randn(count, self.law.size, generator=random, dtype=torch.float64)
        return self.start_from(normals.to(self.x0))

    @entry_point
    def scales(self, duration: float) -> Tensor:
        """How far each coordinate moves from x0 before it relaxes or `duration` ends, (d,).

        It is rough, but changes exactly as the units of the state, time and noise do.
        """
        times = duration * torch.linspace(0, 0.9, _PROBES).to(self.x0)
        lasts = (1 / self._own_rates()).clamp(max=duration)
        scales = spread = torch.zeros_like(self.x0)
        if self.law is not None:
            spread = (self.typical_starts(_START_PROBES) - self.x0).abs().quantile(0.68, 0)
        # A coordinate may move only once others have.
        while not scales.all():
            x = probe_points(self.x0, _PROBES, 1.0, scales.maximum(spread))
            noise = self.sigma(times, x).strengths() * (self.eps * lasts).sqrt()
            moves = torch.maximum(noise, lasts * self.drift(times, x).abs()).nan_to_num(0, 0, 0)
            fresh = moves.amax(0) * (scales == 0)
            if not fresh.any():
                break
            scales = scales + fresh
        scales = scales.maximum(spread)
        return torch.where(scales > 0, scales, torch.where(self.x0 != 0, self.x0.abs(), 1.0))

    def unit(self) -> Tensor:
        """The scales at t = 0, where no quantity has given a duration yet."""
        return self.frozen().scales(1 / (self.fastest_rate() or 1.0))

    def frozen(self) -> "SDE":
        """With its functions as they are at t = 0."""
        return self.with_functions(lambda function: function.delayed(math.inf))

    @entry_point
    def with_eps(self, eps: float) -> "SDE":
        """A law that was given for the start stays as it is."""
        twin = self.at_temperature(eps)
        if not self.law_follows_eps:
            twin.start_widening = self.start_widening
        return twin

    @entry_point
    def at_temperature(self, eps: float) -> "SDE":
        """With a random start widened as the noise is, so that all that is rare grows common."""
        twin = shallow_copy(self)
        twin._set_eps(eps)
        twin.start_widening = self.start_widening * math.sqrt(twin.eps / self.eps)
        return twin

    @entry_point
    def started_at(self, x0: Tensor) -> "SDE":
        twin = self.with_burn_in(0.0)
        twin.register_buffer("x0", x0)
        twin.law = twin.settled = None
        return twin

    @entry_point
    def with_burn_in(self, burn_in: float) -> "SDE":
        """Its functions keep their clocks."""
        twin = shallow_copy(self)
        twin.burn_in = burn_in
        return twin

    @entry_point
    def with_functions(self, change: Callable[[UserFunction], UserFunction]) -> "SDE":
        twin = shallow_copy(self)
        for name in _FUNCTIONS:
            if (part := getattr(self, name)) is not None:
                setattr(twin, name, change(part))
        same = all(a is b for a, b in zip(self.functions(), twin.functions(), strict=True))
        return self if same else twin

    def _own_rates(self) -> Tensor:
        t, x0 = self.x0.new_zeros(()), self.x0
        if self.dimension > slopes.MOST_FORMED:
            return slopes.own_rates(slopes.transposed_products(partial(self.drift, t), x0), x0)
        coupling = self.jacobian(t, x0).abs()
        return (coupling * coupling.T).sum(1).sqrt()

    def _wrap(
        self, drift: Any, linear: ConstantMap | None, sigma: Any, after_step: Any, scales: Tensor
    ) -> None:
        x0, d, unit = self.x0, self.dimension, lambda: scales
        if linear is None:
            self.drift = UserFunction("drift", drift, x0, (d,), True, unit)
        else:
            self.drift = SplitDrift(drift, linear, x0, unit)
        self.constant_sigma = self.sigma_function = None
        if isinstance(sigma, Operator):
            self.sigma_function, self.noise_dimension = NoiseProducts(sigma, x0, unit), sigma.noises
        elif callable(sigma) and not isinstance(sigma, Fourier):
            self.sigma_function = UserFunction("sigma", sigma, x0, (d, None), True, unit, (d,))
            self.noise_dimension = self.sigma_function.shape[-1]
        else:
            self.constant_sigma = ConstantMap("sigma", sigma, x0)
            self.noise_dimension = self.constant_sigma.shape[-1]
            if not self.constant_sigma.values.any():
                raise InputError(
                    "sigma is zero everywhere, so nothing is random on the way. Give a nonzero "
                    "sigma."
                )
        self.after_step = None if after_step is None else Wall(after_step, x0, unit)

    def _revision(self) -> tuple[object, ...]:
        """It changes with its functions, and with a write to its own constant sigma."""
        constant = self.constant_sigma
        sigma = b"" if constant is None else constant.values.cpu().numpy().tobytes()
        return zlib.crc32(sigma), *(part.model.revision for part in self.functions())

    def _readings(self) -> Tensor:
        x = torch.cat([probe_points(self.x0, _PROBES, spread) for spread in (0.02, 0.4, 4.0)])
        t = x.new_zeros(())
        values = [part(t, x) for part in self.functions()]
        if self.constant_sigma is not None:
            values.append(self.constant_sigma.map.transposed(x))
        return torch.cat([part.flatten() for part in values]).cpu()

    def _colour_noise(self) -> None:
        function, self.noise_colours = self.sigma_function, None
        if function is not None and function.reads_state and not function.opaque:
            with suppress(Exception):  # it need not be defined so far out, or so late
                self.noise_colours = colours_of(self.sigma, self.x0)

    def _fit_wall(self) -> None:
        wall = self.after_step
        self.has_limit = wall is None or self._comes_to_rest(wall)
        # The stages of a step can pass a wall, beyond which the SDE need not be defined.
        for part in self.functions()[:-1] if wall else ():
            part.within = wall.inside if wall and wall.autonomous and self.has_limit else None

    def inside(self, t: Tensor, x: Tensor) -> Tensor:
        """Where its functions are read for x, which may lie beyond a wall."""
        return self.after_step.inside(t, x) if self.after_step and self.has_limit else x

    def _comes_to_rest(self, wall: UserFunction) -> bool:
        """A map that moves a state again each time acts ever more strongly as dt → 0."""
        t, unit = self.x0.new_zeros(()), self.unit()
        once = wall(t, probe_points(self.x0, _PROBES, 0.01, unit))
        return bool(((wall(t, once) - once).abs() <= 1e-9 * (unit + once.abs())).all())

    def _set_eps(self, eps: float) -> None:
        self._eps = checks.positive("eps", eps)
        # Compiled code would bake in a Python float, and need compiling again for each ε.
        self.register_buffer("eps_tensor", self.x0.new_tensor(self._eps))


def _zeros(law: Law) -> Tensor:
    return next(law.buffers()).new_zeros(law.size)
