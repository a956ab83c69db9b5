"""The log-variance loss."""

from torch import Tensor

from rarecontrol.controls.neural import Neural
from rarecontrol.sampling.batch import Batch
from rarecontrol.training.losses.base import Loss, robust_square
from rarecontrol.training.losses.terms import evaluate


class LogVariance(Loss):
    """Var log w. The optimal control gives every path the same weight."""

    off_policy = True

    def __call__(self, control: Neural, batch: Batch) -> Tensor:
        terms = evaluate(control, batch)
        return robust_square((terms.log_weight - terms.level)[None], batch.detour, centred=True)
