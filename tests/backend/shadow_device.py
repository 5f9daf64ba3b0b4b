"""A stand-in for a GPU: torch's `meta` device, with real values kept in shadow on the CPU.

Code sees tensors that are not on the host, so it takes its GPU branches. Mixing them with host
tensors fails as it would on CUDA, and every crossing is counted.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.weak import WeakIdKeyDictionary

aten = torch.ops.aten
META, CPU = torch.device("meta"), torch.device("cpu")


class ShadowDevice(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.shadows = WeakIdKeyDictionary()
        self.reads = self.values_read = self.values_sent = self.uploads = 0
        self.largest_stack = 1

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        on_device = any(tensor.is_meta for tensor in tensors)
        to_device = kwargs["device"] == META if kwargs.get("device") else on_device
        if not on_device and not to_device:
            return func(*args, **kwargs)
        if on_device and any(not tensor.is_meta and tensor.ndim for tensor in tensors):
            raise RuntimeError(f"{func} mixes device and host tensors")
        real_args, real_kwargs = tree_map(self._real, (args, kwargs))
        result = func(*real_args, **real_kwargs)
        self._count(func, tensors, on_device, to_device)
        if not to_device:
            return result
        originals = {id(self._real(tensor)): tensor for tensor in tensors if tensor.is_meta}
        if func.is_view:
            originals = {}
        return tree_map(lambda value: originals.get(id(value), self._fake(value)), result)

    def _count(self, func, tensors, on_device, to_device):
        if func is aten._local_scalar_dense.default or (on_device and not to_device):
            self.reads += 1
            self.values_read += tensors[0].numel()
        elif tensors and not on_device:
            self.uploads += 1
            self.values_sent += tensors[0].numel()
        elif func in (aten.nonzero.default, aten.masked_select.default):
            raise RuntimeError(f"{func} waits for the device to learn a shape")
        elif func is aten.bmm.default:
            self.largest_stack = max(self.largest_stack, len(tensors[0]))

    def _real(self, value):
        if isinstance(value, torch.Tensor) and value.is_meta:
            return self.shadows[value]
        return CPU if isinstance(value, torch.device) else value

    def _fake(self, value):
        if not isinstance(value, torch.Tensor):
            return value
        fake = torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device=META)
        self.shadows[fake] = value
        return fake
