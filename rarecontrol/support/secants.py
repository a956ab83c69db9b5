"""L-BFGS's model of an inverse Hessian, for many searches side by side."""

from collections.abc import Sequence

from torch import Tensor

from rarecontrol.support.linear import dot

# For each search: a step s, the change y in its gradient, and 1/(s·y). With 0 there it is ignored.
Secant = tuple[Tensor, Tensor, Tensor]


def solved(secants: Sequence[Secant], vectors: Tensor, softness: Tensor | None = None) -> Tensor:
    """Multiplies the `vectors` in place. Before any secant, the model is each one's `softness`."""
    factors = []
    for step, change, inverse in reversed(secants):
        factors.append((inverse * dot(step, vectors)).unsqueeze(-1))
        vectors.addcmul_(factors[-1], change, value=-1)
    if softness is not None:
        vectors.mul_(softness.unsqueeze(-1))
    for (step, change, inverse), factor in zip(secants, reversed(factors), strict=True):
        vectors.addcmul_(factor - (inverse * dot(change, vectors)).unsqueeze(-1), step)
    return vectors
