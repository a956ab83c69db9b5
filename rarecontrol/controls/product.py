"""A control for independent axes, from one-dimensional ones."""

from rarecontrol.controls.base import Control, Proposal
from rarecontrol.problems.derived.factors import Factors
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.linear import DiagonalScale, RotatedScale


class Product(Control):
    """Each of the `parts` steers one group of bent axes. The other axes are steered optimally."""

    def __init__(self, factors: Factors, parts: list[Control]) -> None:
        super().__init__(factors.problem)
        self.factors, self.parts, self.reading = factors, parts, factors.axes.frame.inverse().T

    def proposal(self, step: Step) -> Proposal:
        factors, shifts, logs = self.factors, [], []
        places = [(x - self.problem.sde.x0) @ self.reading for x in (step.x, step.position, step.y)]
        for part, group in zip(self.parts, factors.groups, strict=True):
            x, position, y = (each[..., group, None] + factors.origin for each in places)
            sigma = part.problem.sde.sigma(step.t, step.x)
            k, t = step.k[..., None], step.t[..., None]
            own = part.proposal(Step(k, t, x, position, y, sigma, step.eps, step.dt))
            assert own.shift is not None and own.scale is not None
            shifts.append(own.shift.expand_as(x)[..., 0])
            logs.append(own.scale.log_det().expand_as(x[..., 0]))
        straight, y = factors.straight, places[2][..., ~factors.axes.bent]
        shift = factors.joined(shifts, straight.pull[step.k] + straight.gain[step.k] * y)
        widths = factors.joined(logs, 0.5 * straight.variance[step.k].log().expand_as(y))
        scale, rotation = DiagonalScale(widths), factors.axes.rotation
        return Proposal(
            factors.drive(shift), scale if rotation is None else RotatedScale(rotation, scale)
        )
