"""The cross-entropy loss."""

from torch import Tensor

from rarecontrol.controls.neural import Neural
from rarecontrol.sampling.batch import Batch
from rarecontrol.training.losses.base import Loss
from rarecontrol.training.losses.terms import evaluate, optimal_law


class CrossEntropy(Loss):
    """KL(optimal ‖ control), with both laws normalised over the batch.

    Normalising the control's side too makes the gradient's noise vanish at the optimum.
    """

    reuse = 8

    def __call__(self, control: Neural, batch: Batch) -> Tensor:
        optimal, ours = laws_on_batch(control, batch)
        return (optimal.exp() * (optimal - ours)).sum()


def laws_on_batch(control: Neural, batch: Batch) -> tuple[Tensor, Tensor]:
    """Log-probabilities of the batch's paths under the optimal law and under the control."""
    terms = evaluate(control, batch)
    drawn = (batch.log_ratio * batch.running).sum(0)
    optimal = optimal_law(drawn + (terms.final - terms.level).detach())
    return optimal, (drawn - terms.increments.sum(0)).log_softmax(0)
