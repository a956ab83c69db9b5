"""A device that holds real numbers, and refuses what CUDA refuses. Its tensors claim to be meta."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
aten = torch.ops.aten
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, data):
        return torch.Tensor._make_wrapper_subclass(
            cls, data.shape, data.stride(), data.storage_offset(), dtype=data.dtype, device=DEVICE
        )

    def __init__(self, data):
        self.numbers = data

    def __repr__(self):
        return f"Remote({self.numbers})"

    def __format__(self, spec):
        return format(self.numbers, spec)

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        twin.__dict__.update({k: v for k, v in self.__dict__.items() if k != "numbers"})
        return twin

    def __reduce_ex__(self, protocol):
        return self.numbers.__reduce_ex__(protocol)

    def new_tensor(self, data, **options):
        plain = tree_map_only(Remote, lambda t: t.numbers, data)
        return Remote(self.numbers.new_tensor(plain, **options))

    def tolist(self):
        return self.numbers.tolist()

    def numpy(self, force=False):
        raise TypeError("can't convert a device's tensor to numpy. Use Tensor.cpu() first.")

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        remote = any(isinstance(t, Remote) for t in tensors)
        if remote and func.overloadpacket is not aten.copy_:
            # Indices may stay on the host, and so may single numbers.
            free = tree_leaves(args[1]) if func.overloadpacket in INDEXING else ()
            free = free if isinstance(args[0], Remote) else ()
            for t in tensors:
                if not isinstance(t, Remote) and t.dim() and not any(t is f for f in free):
                    raise RuntimeError(f"Expected all tensors to be on the same device, in {func}")
        if kwargs.get("device") is not None:
            remote, kwargs["device"] = torch.device(kwargs["device"]) == DEVICE, "cpu"
        plain, options = tree_map_only(Remote, lambda t: t.numbers, (args, kwargs))
        # A tensor of zeros without storage cannot be wrapped.
        result = (aten.zeros if func.overloadpacket is aten._efficientzerotensor else func)(
            *plain, **options
        )
        if func._schema.is_mutable and not isinstance(args[0], Remote | list):
            return args[0]
        if not remote:
            return result
        result = tree_map_only(torch.Tensor, Remote, result)
        return return_and_correct_aliasing(func, args, kwargs, result)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        device = (kwargs or {}).get("device")
        if types or (device is not None and torch.device(device) == DEVICE):
            return Remote.__torch_dispatch__(func, types, args, kwargs)
        return func(*args, **(kwargs or {}))


class _Constructors(TorchFunctionMode):
    """These go past the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], Remote):
            made = func(*args, **kwargs | {"device": "cpu"})
            return made.to(kwargs.get("device") or "cpu")
        indexes = func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__)
        if indexes and isinstance(args[0], Remote):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.LongTensor(i) if isinstance(i, list) else i for i in index)
            rest = [v if torch.is_tensor(v) else args[0].new_full((), v) for v in args[2:]]
            return func(args[0], index, *rest)
        return func(*args, **kwargs)


@contextmanager
def stand_in_device():
    with _Constructors(), _Factories():
        yield DEVICE
