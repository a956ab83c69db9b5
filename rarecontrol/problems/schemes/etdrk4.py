"""Strang's splitting for a stiff field whose noise is smooth."""

import torch
from torch import Tensor

from rarecontrol.problems.findings.linear_part import linear_part
from rarecontrol.problems.schemes.base import Step
from rarecontrol.problems.schemes.modes import Modes, phi
from rarecontrol.problems.schemes.strang import CurvedStep, Strang
from rarecontrol.problems.sde import SDE


class ETDRK4(Strang):
    """The flow between two kicks is one step of Cox and Matthews's exponential Runge–Kutta rule.

    It is of fourth order, and passes over the linear part. The kick does not, so the modes that
    have noise must be slow.
    """

    cost = 5.0
    tables: Tensor

    def __init__(self, sde: SDE, dt: float) -> None:
        super().__init__(sde, dt)
        self.modes = Modes(linear_part(sde), sde.dimension)
        rates, self.has_transforms = self.modes.part.multipliers, self.modes.has_transforms
        # For flows of no length, of half a step and of a whole one.
        tables = torch.stack([_tables(rates, halves * dt / 2) for halves in range(3)], 1)
        self.register_buffer("tables", tables, persistent=False)

    def step(self, sde: SDE, k: Tensor, x: Tensor) -> Step:
        t, later = self.time(k, x), (k > 0).long()
        y, middle = self._flow(sde, t - self._lag(k, x), 1 + later, x)
        position = torch.where(later.unsqueeze(-1) > 0, middle, x)
        parts = k, t, x, position, y, sde.sigma(t + 0.5 * self.dt, y), sde.eps_tensor, self.dt
        return Step(*parts) if self.gaussian else CurvedStep(*parts, sde)

    def position(self, sde: SDE, k: Tensor, x: Tensor) -> Tensor:
        return self._flow(sde, self.time(k, x) - self._lag(k, x), (k > 0).long(), x)[0]

    def state(self, sde: SDE, k: Tensor, position: Tensor) -> Tensor:
        """A stiff flow cannot be run backwards, so its first-order part is taken off."""
        return 2 * position - self.position(sde, k, position)

    def explicit_drift(self, sde: SDE, t: Tensor, x: Tensor) -> Tensor:
        """As a step feels it: a mode that is stepped over follows its forcing at once."""
        basis = self.modes.basis
        remainder = self.modes.remainder(sde, t, x, basis.coefficients(x))
        return basis.state(self.tables[1, 2] * remainder) * (2 / self.dt)

    def _flow(self, sde: SDE, t: Tensor, halves: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Where it leads in so many half steps and, to second order, in half of that time."""
        modes, basis, half = self.modes, self.modes.basis, 0.25 * self.dt * halves.to(x)
        decay, gain, first, middle, last = self.tables[:, halves]
        start = basis.coefficients(x)
        decayed, slope = decay * start, modes.remainder(sde, t, x, start)
        a = torch.addcmul(decayed, gain, slope)
        at_a = modes.remainder(sde, t + half, early := basis.state(a), a)
        b = torch.addcmul(decayed, gain, at_a)
        at_b = modes.remainder(sde, t + half, late := basis.state(b), b)
        c = torch.addcmul(decay * a, gain, at_b + at_b - slope)
        at_c = modes.remainder(sde, t + 2 * half, basis.state(c), c)
        end = (decay * decayed).addcmul(first, slope).addcmul(middle, at_a + at_b)
        return basis.state(end.addcmul(last, at_c)), early.lerp(late, 0.5)


def _tables(rates: Tensor, length: float) -> Tensor:
    z = length * rates
    one, two, three = (length * phi(z, order) for order in (1, 2, 3))
    halfway = [(z / 2).exp(), 0.5 * length * phi(z / 2, 1)]
    return torch.stack([*halfway, one - 3 * two + 4 * three, 2 * two - 4 * three, 4 * three - two])
