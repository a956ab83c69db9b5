"""The interface of a loss."""

from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor, nn

from rarecontrol.problems.base import Problem
from rarecontrol.sampling.batch import Batch


class Loss(ABC):
    """A number to minimise. `__call__(control, batch)` computes it from recorded paths.

    >>> class Spread(Loss):
    ...     off_policy = True
    ...
    ...     def __call__(self, control, batch):
    ...         return batch.log_weights(control).var()
    """

    # Whether its minimiser is the same on anybody's paths. Only such a loss can explore.
    off_policy: bool = False
    # Whether it differentiates the payoff along paths, which a stopping time does not allow.
    pathwise: bool = False
    # Updates between two draws of paths. None is 64 if it is off-policy, and else 1.
    reuse: int | None = None
    # Whether it needs whole paths of a stopped problem, and not just stretches.
    whole_paths: bool = True
    # What it learns for itself. That is trained and checkpointed, and is no part of the control.
    auxiliary: nn.Module | None = None

    @classmethod
    def for_problem(cls, problem: Problem) -> Self:
        """The loss, or an InputError if it cannot serve this problem, which may have no grid."""
        return cls()

    def windows(self, control: Any, steps: int) -> list[int]:
        """The lengths of the stretches whose log-weights it compares, the whole path first."""
        return [steps]

    @abstractmethod
    def __call__(self, control: Any, batch: Batch) -> Tensor: ...


def robust_square(errors: Tensor, detour: Tensor, centred: bool) -> Tensor:
    """The mean over paths of a Huber loss, summed over the rows of errors (rows, paths).

    A path that takes a detour of cost c is drawn once in exp(c), so it may be fitted less well
    before it shows in the variance. Its error is measured against √(1 + c).
    With `centred`, each row's best constant is taken out first.
    """
    allowance = (1 + detour).sqrt()
    with torch.no_grad():
        centre = errors.median(-1, keepdim=True).values if centred else errors.new_zeros(())
        knee = 2 * ((errors - centre) / allowance).abs().mean(-1, keepdim=True) + 1e-12
        for _ in range(4 * centred):
            trust = 1 / (allowance * torch.maximum(knee * allowance, (errors - centre).abs()))
            centre = (trust * errors).sum(-1, keepdim=True) / trust.sum(-1, keepdim=True)
    scaled = ((errors - centre) / allowance).abs()
    return torch.where(scaled < knee, scaled.square(), knee * (2 * scaled - knee)).mean(-1).sum()
