"""The counted work of a training run, so that losses compare at equal cost on any machine."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from rarecontrol.controls.base import Control
from rarecontrol.native.perceptron import tallying
from rarecontrol.sampling.batch import Batch
from rarecontrol.sampling.kernel import Kernel
from rarecontrol.sampling.work import operation_work, torch_step_work

# Of the optimiser and of Lightning's loop.
_OVERHEAD = 2e-3
_RECOUNTS = [4**power for power in range(3, 12)]
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "cholesky_inverse")
Result = TypeVar("Result")


class Meter:
    """Work is in the seconds of a nominal core. It stays 0 unless the meter `counts`.

    The price of an update is counted again now and then, since stopped paths change in length.
    """

    def __init__(self, counts: bool) -> None:
        self.counts, self.work, self.update_price = counts, 0.0, 0.0
        self.step_prices: tuple[float, float] | None = None

    def add_draw(self, control: Control, batch: Batch) -> None:
        if not self.counts:
            return
        if self.step_prices is None:
            with torch.no_grad():
                self.step_prices = torch_step_work(control, Kernel(control, False).loop.scan)
        calls, a_row = self.step_prices
        self.work += calls * len(batch.drive) + a_row * int(batch.length.sum())

    def paid(self, task: Callable[[], Result]) -> Result:
        with _Counting() if self.counts else nullcontext() as counted:
            result = task()
        self.work += 0.0 if counted is None else counted.work
        return result

    def update(self, step: int, evaluate: Callable[[], Tensor], module: nn.Module) -> Tensor:
        """The loss of update number `step`, whose gradient in the module is paid for too."""
        if not self.counts or (self.update_price and step not in _RECOUNTS):
            self.work += self.update_price * self.counts
            return evaluate()
        learned, products = [p for p in module.parameters() if p.requires_grad], list[int]()
        with tallying(products), _Counting() as counted:
            loss = evaluate()
            torch.autograd.grad(loss, learned, retain_graph=True, allow_unused=True)
        self.update_price = _OVERHEAD + counted.work + operation_work(1, sum(products))
        self.work += self.update_price
        return loss


class _Counting(TorchDispatchMode):
    """It sees the backward pass too."""

    work = 0.0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        numbers = result.numel() if isinstance(result, Tensor) and not func.is_view else 0
        terms = args[-1].shape[-2] if func.overloadpacket.__name__ in _PRODUCTS else 0
        self.work += operation_work(numbers, terms)
        return result
