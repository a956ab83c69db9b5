"""g2 for a tail probability: the Gaussian integral over the event, in closed form."""

import math

import torch
from torch import Tensor

from rarecontrol.controls.base import Jet, Potential, Proposal
from rarecontrol.controls.quadratic import Quadratic, quadratic_tables
from rarecontrol.instanton.path import Instanton
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.calculus import gradient, jacobian, tracked
from rarecontrol.support.linear import AxisScale, compose, dot, matvec

# A proposal with half the noise's variance or less has an infinite second moment here.
_LEAST_VARIANCE = 0.65


class Threshold(Quadratic):
    """Under g2 for the reward λh, h(X_T) is about N(μ, ε s²), with μ quadratic in z. So

        g = g2 − λμ + ½λ²s² + ε log Φ((μ − λs²)/(s√ε)),

    which steers paths to end just inside the event, and lets go of those already safe.
    """

    kind = "g2_threshold"
    cost = 3.0
    multiplier: float
    normal: Tensor
    normal_ahead: Tensor
    level_hessian: Tensor
    spread: Tensor
    axis: Tensor
    share: Tensor

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return False

    def proposal(self, step: Step) -> Proposal:
        return Potential.proposal(self, step)

    def value(self, k: int | Tensor, x: Tensor, rise: Tensor | float = 0.0) -> Tensor:
        if isinstance(k, int) and k == self.problem.steps:
            return self.problem.final_value(x)
        z = x - self.states[k]
        mean = dot(z, self.normal[k] + 0.5 * self.level_curvature(k, z))
        discount = self.multiplier * (0.5 * self.multiplier * self.spread[k] - mean)
        chance = torch.special.log_ndtr(self._score(k, mean + rise))
        return super().value(k, x) + discount + self.problem.sde.eps_tensor * chance

    def jet(self, step: Step) -> Jet:
        return self._raised(step, 0.0, None)

    def with_edge_moved(self, step: Step, correction: Jet) -> Jet:
        """With correction/λ added to μ in Φ, in proportion to the spread s that is left.

        Far from the horizon that adds the correction to g. Near it, it moves the event's edge,
        which is too sharp for a smooth sum to move.
        """
        unit = (self.spread[step.k] / self.spread[0]).sqrt() / self.multiplier
        jet = self._raised(step, unit * correction.value, unit[..., None] * correction.momentum)
        return jet._replace(scale=compose(jet.scale, correction.scale))

    def _raised(self, step: Step, rise: Tensor | float, slope: Tensor | None) -> Jet:
        k = step.k
        z = step.y - self.drifted[k]
        bend = self.level_curvature(k + 1, z)
        score = self._score(k, dot(z, self.normal_ahead[k] + 0.5 * bend) + rise)
        hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-score.clamp(max=30) / math.sqrt(2))
        pull = (step.eps / self.spread[k]).sqrt() * hazard - self.multiplier
        momentum = self.forcing(step) + pull.unsqueeze(-1) * (self.normal_ahead[k] + bend)
        if slope is not None:
            momentum = momentum + (pull + self.multiplier).unsqueeze(-1) * slope
        scale = None
        if self.twisted:
            variance = 1 - self.share[k] * hazard * (score + hazard)
            narrowing = AxisScale(self.axis[k], 0.5 * variance.clamp(_LEAST_VARIANCE, 1).log())
            scale = compose(self.scale(step), narrowing)
        return Jet(self.value(k, step.x, rise), momentum, scale)

    def level_curvature(self, k: int | Tensor, z: Tensor) -> Tensor:
        return matvec(self.level_hessian[k], z)

    def _score(self, k: int | Tensor, mean: Tensor) -> Tensor:
        spread = self.spread[k]
        return (mean - self.multiplier * spread) / (self.problem.sde.eps_tensor * spread).sqrt()


def threshold_tables(path: Instanton) -> dict[str, Tensor]:
    problem = path.objective.problem
    assert path.level is not None
    tables = quadratic_tables(path)
    normal, spread = path.margin()
    with torch.enable_grad():
        end = tracked(path.states[-1:])
        curvatures = [jacobian(gradient(path.level(end), end, graph=True), end)[0]]
    for matrix in path.closed_loop.flip(0):
        curvatures.append(matrix.mT @ curvatures[-1] @ matrix)
    sigma = problem.step(problem.indices()[:, 0], path.states[:-1]).sigma
    reach = sigma.transposed(normal[1:])
    whitened = matvec(tables["factor"].mT, reach)
    # Noise that does not act on h directly leaves the last steps with no spread at all.
    spread = spread.clamp(min=1e-3 * float(spread[spread > 0].min()))
    return tables | {
        "normal": normal,
        "normal_ahead": normal[1:]
        + problem.dt * matvec(tables["hessian_ahead"], sigma.apply(reach)),
        "level_hessian": torch.stack(curvatures[::-1]),
        "spread": spread,
        "axis": torch.nn.functional.normalize(whitened, dim=-1, eps=1e-300),
        "share": problem.dt * dot(whitened, whitened) / spread[:-1],
    }
