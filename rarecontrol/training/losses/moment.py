"""The moment loss."""

from torch import Tensor

from rarecontrol.controls.neural import Neural
from rarecontrol.sampling.batch import Batch
from rarecontrol.training.losses.base import Loss, robust_square
from rarecontrol.training.losses.terms import evaluate


class Moment(Loss):
    """E (log w − g(0, x0)/ε)²: the backward SDE, started from g, must end on the payoff."""

    off_policy = True

    def __call__(self, control: Neural, batch: Batch) -> Tensor:
        terms = evaluate(control, batch)
        return robust_square(
            (terms.log_weight - terms.values[0])[None], batch.detour, centred=False
        )
