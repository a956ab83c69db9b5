"""Central differences of log A. Both sides share the noise and the control, whose feedback keeps
their paths together."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rarecontrol.controls.base import Control
from rarecontrol.controls.lent import Lent
from rarecontrol.errors import BlowUpError
from rarecontrol.explaining.contrasts import Contrasts, Reading
from rarecontrol.explaining.slopes.variants import Variants
from rarecontrol.sampling.sampler import Sampler
from rarecontrol.support import seeds

# log A should change by about this to each side. With less, few paths tell the sides apart. With
# more, the control no longer suits them.
SWING = 0.25
_FIRST_PATHS, _MOST_RETUNINGS = 2048, 4
# A parameter that moves log A by less than this share of the usual is measured as if it did so.
_WEAK = 0.1
# The first and the second difference, over the sides −, 0 and +.
_STENCIL = np.array([[-0.5, 0.0, 0.5], [1.0, -2.0, 1.0]])


class Difference(NamedTuple):
    """Half of the change of log A from −`step` to +`step`."""

    step: float
    value: float
    stderr: float
    reasons: tuple[str, ...]


def tolerance(value: float, rtol: float) -> float:
    return rtol * max(abs(value), _WEAK * SWING)


class Differences:
    def __init__(self, control: Control, variants: Variants, rtol: float, seed: int) -> None:
        self.control, self.variants, self.rtol, self.seed = control, variants, rtol, seed
        self.centre = Sampler(control)

    def along(self, name: str, step: float, extrapolated: bool, deadline: float) -> Difference:
        """The step is shortened while log A changes too much over it."""
        for tries in reversed(range(_MOST_RETUNINGS)):
            run = self._contrasts({name: step}, extrapolated)
            try:
                run.draw(_FIRST_PATHS)
            except BlowUpError:
                if not tries:
                    raise
                swing = math.inf
            else:
                found = run.read()
                first, second = np.nan_to_num(abs(found.value) - 2 * found.noise, nan=math.inf)
                swing = max(first, math.sqrt(max(second, 0)))
            shorter = self.variants.shortened(name, step, max(SWING / max(swing, SWING), 0.05))
            if swing <= 2 * SWING or not tries or shorter == step:
                break
            step = shorter
        found = run.refine(_FIRST_PATHS, self._tolerances, deadline)
        # A second difference is the variance of what the step does to a path's log-weight. The
        # third cumulant, which the first difference leaves out, is of that size to the power 3/2.
        bias = max(abs(found.value[1]) - 2 * found.noise[1], 0) ** 1.5 / 6
        reasons = tuple(dict.fromkeys(reason for each in run.doubts() for reason in each))
        return Difference(
            step, float(found.value[0]), math.hypot(found.stderr[0], bias), reasons[:1]
        )

    def time_step_error(
        self, offsets: Mapping[str, float], wanted: float, deadline: float
    ) -> float:
        """A bound on what the chain's step does to a difference in all these parameters at once."""
        run = self._contrasts(offsets, extrapolated=True, centred=False)
        gain = 2**self.control.problem.stepper.order
        run.draw(_FIRST_PATHS)
        found = run.read()
        return gain * math.hypot(found.correction[0], found.correction_noise[0])

    def _tolerances(self, found: Reading) -> np.ndarray:
        return np.array([tolerance(found.value[0], self.rtol), 1e300])

    def _contrasts(
        self, offsets: Mapping[str, float], extrapolated: bool, centred: bool = True
    ) -> Contrasts:
        low, high = (self._side({n: s * h for n, h in offsets.items()}) for s in (-1, 1))
        chains, matrix = (
            ([low, self.centre, high], _STENCIL) if centred else ([low, high], _STENCIL[:1, ::2])
        )
        return Contrasts(
            self.control, chains, matrix, extrapolated, seeds.derive(self.seed, *offsets)
        )

    def _side(self, offsets: Mapping[str, float]) -> Sampler:
        problem = self.variants.on_grid(offsets)
        return Sampler(Lent(self.control, problem, problem.steps - self.control.problem.steps))
