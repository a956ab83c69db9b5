"""The cross-entropy loss."""

import torch
from torch import Tensor

from rarecontrol.controls.neural import Neural
from rarecontrol.sampling.batch import Batch
from rarecontrol.training.losses.base import Loss
from rarecontrol.training.losses.terms import evaluate


class CrossEntropy(Loss):
    """KL(optimal ‖ control), with both laws normalised over the batch.

    Normalising the control's side too makes the gradient's noise vanish at the optimum.
    """

    reuse = 8

    def __call__(self, control: Neural, batch: Batch) -> Tensor:
        optimal, ours = laws_on_batch(control, batch)
        return (optimal.exp() * (optimal - ours)).sum()


def laws_on_batch(control: Neural, batch: Batch) -> tuple[Tensor, Tensor]:
    """Log-probabilities of the batch's paths under the optimal law and under the control.

    Where one path would take all the weight, the optimal law is replaced by a tempered one
    between it and the law that drew the batch.
    """
    terms = evaluate(control, batch)
    drawn = (batch.log_ratio * batch.running).sum(0)
    log_weight = drawn + (terms.final - terms.level).detach()
    powers = torch.logspace(0, -6, 40).to(drawn)
    tempered = (powers[:, None] * log_weight).log_softmax(-1)
    spread_out = (2 * tempered).logsumexp(-1).exp() * batch.paths <= 4
    optimal = tempered[spread_out.byte().argmax()]
    return optimal, (drawn - terms.increments.sum(0)).log_softmax(0)
