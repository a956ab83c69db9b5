"""Derivatives of batched functions whose rows do not interact."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from rarecontrol.support.memory import call_memory, one_call
from rarecontrol.support.threads import one_thread_an_operation

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def entry_point(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Run outside inference mode, on our own threads, and with a graph only where asked for."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            one_call(),
            one_thread_an_operation(),
            _made_on_the_cpu(),
        ):
            return function(*args, **kwargs)

    return wrapped


def _made_on_the_cpu() -> AbstractContextManager[object]:
    """Whatever the user's default device, our own draws begin on the CPU and are then moved."""
    users_device()
    return nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def users_device() -> torch.device:
    """The default device outside of this call."""
    return call_memory().recall("default device", torch.get_default_device)


def gradient(y: Tensor, x: Tensor, graph: bool = False) -> Tensor:
    """Row by row ∂y/∂x, shaped like x. `graph` makes the result differentiable."""
    if not y.requires_grad:
        return torch.zeros_like(x)
    # With a sum in place of a cotangent, torch does not spend half a second importing SymPy.
    with torch.enable_grad():
        total = y.sum()
    (result,) = torch.autograd.grad(
        total, x, create_graph=graph, retain_graph=True, allow_unused=True
    )
    return torch.zeros_like(x) if result is None else result


def jacobian(y: Tensor, x: Tensor, graph: bool = False) -> Tensor:
    """Row by row derivative of y (..., *shape) by x (..., d), shaped (..., *shape, d)."""
    batch = x.shape[:-1]
    with torch.enable_grad():
        flat = y.reshape(*batch, -1)
        rows = [gradient(flat[..., i], x, graph) for i in range(flat.shape[-1])]
        return torch.stack(rows, -2).reshape(*y.shape, x.shape[-1])


def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Both are differentiable exactly when the caller has gradients switched on."""
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        point = tracked(x)
        value = function(point)
        slope = gradient(value, point, graph)
    return (value if graph else value.detach()), slope


def tracked(x: Tensor) -> Tensor:
    """x as a variable to differentiate by, still joined to any graph that it is part of."""
    return x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
