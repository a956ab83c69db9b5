"""The Hamiltonian of a growth rate, and the flows that it gives."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from rarecontrol.problems.findings.periods import periods, wrapped
from rarecontrol.problems.findings.units import units_at
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot, matvec
from rarecontrol.support.maps import LinearMap

# A step of a flow aims to change the velocity by the first share, and is refused beyond the second.
_TURN, _SHARPEST_TURN = 0.25, 0.6
# In the state's own units: a move that is too small to matter, and the longest step.
_SMALL_MOVE, _LONGEST_STEP = 0.05, 1e3
_SETTLING_STEPS = 100
# Of a flow that escapes, in natural units.
_FAR_OUT, _LASTING, _MANY_TIMES = 1e3, 1e4, 30.0
# Where paths come to rest the noise may vanish. Its scales keep this share of the start's.
_LEAST_SCALE = 1e-3
_SINGULAR = 1e-6


class Hamiltonian:
    """H(x, θ) = ℓ + b·p + ½|σᵀp|², for p = θ + j. θ stands for ∇g.

    Attributes:
        centre: where the flow leads from x0, if it stays.
        time, scales: the natural units there.
        live: the coordinates that some function reads. θ is 0 on the others.
    """

    def __init__(self, problem: GrowthRate) -> None:
        self.problem, self.sde, self.periods = problem, problem.sde, periods(problem)
        self.live, (self.time, self.scales) = self.periods.isfinite(), problem.units
        x0 = self.sde.x0
        (times, flow), self.centre = self.follow(self.velocity, x0[None], _SETTLING_STEPS), x0
        if not self.escapes(times[_SETTLING_STEPS // 2 :], flow[_SETTLING_STEPS // 2 :]):
            self.centre = x0 + wrapped(flow[-1, 0] - x0, self.periods)
        self.time, scales = units_at(self.sde, problem.rewards, self.centre)
        self.scales = scales.maximum(_LEAST_SCALE * self.scales)
        self._inverses: dict[float, Tensor] = {}

    @property
    def unit(self) -> float:
        """Of H."""
        return self.sde.eps / self.time

    def sigma(self, x: Tensor) -> LinearMap:
        return self.sde.sigma(x.new_zeros(()), x)

    def drift(self, x: Tensor) -> Tensor:
        return self.sde.ito_drift(x.new_zeros(()), x, self.time)

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        running, current = self.problem.rewards(x)
        forcing = self.sigma(x).transposed(theta + current)
        return running + dot(self.drift(x), theta + current) + 0.5 * dot(forcing, forcing)

    def velocity(self, x: Tensor, theta: Tensor | float = 0.0) -> Tensor:
        return self.drift(x) + self.sigma(x).gram(self.problem.rewards(x)[1] + theta)

    def distance(self, x: Tensor, y: Tensor) -> Tensor:
        """Along the coordinate in which they differ most, in its own scale."""
        return (wrapped(x - y, self.periods) / self.scales).abs().amax(-1)

    @cached_property
    def is_elliptic(self) -> bool:
        """Whether the noise at the centre acts in every direction that matters."""
        diffusion = self._diffusion(self.sigma(self.centre))
        return bool(torch.linalg.eigvalsh(diffusion)[0] > _SINGULAR)

    @property
    def reaches_everywhere(self) -> bool:
        """Whether the noise is sure to lead from any state to any other."""
        return self.is_elliptic and not self.sde.noise_reads_state and self.sde.after_step is None

    def escapes(self, times: Tensor, states: Tensor) -> Tensor:
        """Which of some flows (steps, rows, ...) are far out, and never slow down on their way.

        A passing growth neither multiplies the distance many times nor lasts for long.
        """
        away = self.distance(states, self.centre)
        early, late = away[[0, len(away) // 2, -1]].diff(dim=0)
        is_steady = (away.diff(dim=0) >= 0).all(0) & (late >= 0.9 * early)
        lasts = (times[-1] - times[0] > _LASTING * self.time) & (away[-1] > 1.2 * away[0])
        return (away[-1] > _FAR_OUT) & is_steady & (lasts | (away[-1] > _MANY_TIMES * away[0]))

    def along(
        self, x: Tensor, velocity: Tensor, gain: Tensor | float, slack: float
    ) -> tuple[Tensor, Tensor]:
        """min over θ of H − θ·ẋ, which is the reward less the cost of moving so; and that θ.

        Rewards are multiplied by the `gain`. Every coordinate gets `slack` times its natural
        noise on top of its own.
        """
        (running, current), sigma, drift = self.problem.rewards(x), self.sigma(x), self.drift(x)
        gain = torch.as_tensor(gain).to(x)
        current, sizes = gain[..., None] * current, self.scales / self.time
        with torch.no_grad():
            lack = (velocity - drift - sigma.gram(current)) / sizes * self.live
            if not sigma.is_shared or slack not in self._inverses:
                loose = self._diffusion(sigma) + slack * torch.eye(len(sizes)).to(x)
                self._inverses[slack] = torch.linalg.inv_ex(loose.nan_to_num(0, 0, 0))[0]
            pull = matvec(self._inverses[slack], lack)
            theta = self.unit * pull / sizes
        forcing = sigma.transposed(theta + current)
        value = gain * running + dot(drift, theta + current) - dot(theta, velocity)
        return value + 0.5 * (dot(forcing, forcing) + slack * self.unit * dot(pull, pull)), theta

    def derivatives(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (nodes, 2n) and the Hessian, in the n live coordinates of x and then θ.

        Lengths, times and H are in their natural units.
        """
        basis = torch.eye(len(self.live)).to(x)[self.live]
        size = 2 * len(basis)
        with torch.enable_grad():
            z = tracked(x.new_zeros(len(x), size, size))
            move, pull = (part @ basis for part in z.chunk(2, -1))
            moved = x[:, None] + self.scales * move
            value = self(moved, theta[:, None] + self.sde.eps / self.scales * pull) / self.unit
            slope = gradient(value, z, graph=True)
            hessian = gradient(slope.diagonal(dim1=-2, dim2=-1), z)
        return slope[:, 0].detach().nan_to_num(0, 0, 0), hessian.nan_to_num(0, 0, 0)

    def follow(
        self, velocity: Callable[[Tensor], Tensor], x: Tensor, steps: int, until: float = math.inf
    ) -> tuple[Tensor, Tensor]:
        """Times (steps + 1, rows) and states of a flow, by Heun's steps of each row's own length.

        It is rough, and never steps to where the velocity is not finite.
        """
        wall, sizes = self.sde.after_step, self.live / self.scales
        times, states, slope = [x.new_zeros(len(x))], [x], velocity(x)
        length = times[0] + _TURN * self.time
        for _ in range(steps):
            length = length.minimum(until - times[-1])
            ahead = velocity(x + length[:, None] * slope)
            moved = x + 0.5 * length[:, None] * (slope + ahead)
            if wall is not None:
                foot, at_wall = wall.contact(x.new_zeros(()), moved)
                moved = moved.where(~at_wall & (self.periods > 0), foot)
            later, speed = velocity(moved), (slope * sizes).norm(dim=-1) + _SMALL_MOVE / length
            # At a turning point only the second shows that the step is too long for the swing.
            changes = (torch.stack([ahead, later]) - slope) * sizes
            turn = (changes.norm(dim=-1).amax(0) / speed).nan_to_num(math.inf)
            taken = turn < _SHARPEST_TURN
            x, slope = moved.where(taken[:, None], x), later.where(taken[:, None], slope)
            times.append(times[-1] + length * taken)
            states.append(x)
            length = (length * (_TURN / turn).clamp(0.1, 2)).clamp(max=_LONGEST_STEP * self.time)
        return torch.stack(times), torch.stack(states)

    def _diffusion(self, sigma: LinearMap) -> Tensor:
        """σσᵀ in natural units, with the identity for the coordinates that nothing reads."""
        rows = (self.sde.eps * self.time) ** 0.5 * self.live / self.scales
        matrix = rows[:, None] * sigma.matrix()
        return matrix @ matrix.mT + torch.diag(~self.live)
