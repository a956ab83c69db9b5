"""The optimiser."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_REFRESH_EVERY = 10
_LARGEST_SIDE = 256
_MOMENTUM, _MEMORY = 0.9, 0.99


class Soap(torch.optim.Optimizer):
    """Adam in the eigenbases of each weight matrix's gradient covariances (Vyas and others).

    These losses are least-squares fits that must reach a high accuracy, which plain Adam
    approaches slowly. The networks are small, so the rotations cost little.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        for group in self.param_groups:
            self.update(group["params"], group["lr"])
        return loss

    def update(self, parameters: list[Tensor], rate: float) -> None:
        for parameter in parameters:
            if parameter.grad is not None and parameter.numel() > 0:
                descend(parameter, parameter.grad, self.state[parameter], rate)


@torch.no_grad()
def descend(parameter: Tensor, gradient: Tensor, state: dict[str, Any], rate: float) -> None:
    """One update. Building a torch optimiser would cost a second, for importing its compiler."""
    change = _direction(state, gradient.reshape(len(torch.atleast_1d(parameter)), -1))
    parameter.add_(change.view_as(parameter), alpha=-rate)


def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        for side, size in enumerate(gradient.shape):
            if 1 < size <= _LARGEST_SIDE:
                state[f"covariance{side}"] = gradient.new_zeros(size, size)
    state["count"] = count = state["count"] + 1
    for side, view in enumerate((gradient, gradient.T)):
        covariance = state.get(f"covariance{side}")
        if covariance is not None:
            covariance.addmm_(view, view.T, beta=_MEMORY, alpha=1 - _MEMORY)
            if count <= _REFRESH_EVERY or count % _REFRESH_EVERY == 0:
                _refresh(state, side, covariance)
    left, right = state.get("basis0"), state.get("basis1")

    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    pair = torch.stack([gradient, state["mean"]])
    pair = pair if left is None else left.T @ pair
    rotated, mean = pair if right is None else pair @ right
    state["square"].lerp_(rotated.square(), 1 - _MEMORY)
    correction = (1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count)
    size = state["square"].sqrt()
    # The floor keeps rounding noise in unused directions from being scaled up to full steps.
    change = (correction * mean / (size + 1e-5 * size.max() + 1e-20)).clamp(-2, 2)
    change = change if left is None else left @ change
    return change if right is None else change @ right.T


def _refresh(state: dict[str, Any], side: int, covariance: Tensor) -> None:
    """Take the new eigenbasis, and carry the second moments over to it."""
    scaled = covariance.double() / (covariance.trace().double() + 1e-300)
    basis = torch.linalg.eigh(scaled)[1].to(covariance)
    old = state.get(f"basis{side}")
    if old is not None:
        overlap = (basis.T @ old).square()
        state["square"] = overlap @ state["square"] if side == 0 else state["square"] @ overlap.T
    state[f"basis{side}"] = basis
