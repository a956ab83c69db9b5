"""Modes that a user's function is called under."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

ABS = {"abs", "__abs__", "absolute"}
# For each tensor that was moved: its version then, and its copy.
_copies = WeakIdKeyDictionary()


class Adapting(TorchFunctionMode):
    """Moves what a closure holds, or a function makes, to the `device`. With `promotes`, float32
    matrices and networks become float64 too."""

    def __init__(self, device: torch.device, promotes: bool) -> None:
        super().__init__()
        self.device, self.promotes = device, promotes

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") == "__get__":
            return func(*args)  # an attribute, such as the shape
        options = {name: self._adapted(value) for name, value in (kwargs or {}).items()}
        result = func(*self._adapted(args), **options)
        # A new tensor may be filled in place, so it cannot be left to a copy.
        is_new = not any(isinstance(argument, Tensor) for argument in args)
        return result.to(self.device) if is_new and isinstance(result, Tensor) else result

    def _adapted(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._adapted, item))
        if not isinstance(item, Tensor):
            return item
        if item.device != self.device:
            version, copy = _copies.get(item, (None, None))
            if item.requires_grad or item.is_inference():
                copy = item.to(self.device)
            elif version != item._version or copy.device != self.device:
                _copies[item] = item._version, (copy := item.to(self.device))
            item = copy
        return item.double() if self.promotes and item.dtype == torch.float32 else item


class SignedAbs(TorchFunctionMode):
    """|x| as x · sign x. For its own second derivative, torch spends seconds on an import."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in ABS and not kwargs and not args[0].is_complex():
            return args[0] * args[0].detach().sign()
        return func(*args, **(kwargs or {}))
