"""A stand-in for a GPU: torch's `meta` device, with real values kept in shadow on the CPU.

Code sees tensors that are not on the host, so it takes its GPU branches. Mixing them with host
tensors fails as it would on CUDA, and every crossing is counted.

It also counts what a call would cost a card. A *launch* is an operation on the device that is
neither a view nor a bare allocation; a factorisation counts once, though a card runs many kernels
for it. A *wait* is a point where the host stops for the device: a blocking copy in either
direction, `item()` or `bool()`, a result of unknown size, or the reading of an error flag.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.weak import WeakIdKeyDictionary

aten = torch.ops.aten
META, CPU = torch.device("meta"), torch.device("cpu")

_NO_KERNEL = {
    "_unsafe_view", "empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided",
    "squeeze_", "unsqueeze_", "transpose_", "t_",
}  # fmt: skip
# These are item(), bool() and float(), and the error flag that cholesky, solve and inv read.
_ONLY_WAIT = {"_local_scalar_dense", "_linalg_check_errors"}
# These read an error flag themselves, or the size of their result, or return a Python value.
_LAUNCH_AND_WAIT = {
    "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq", "linalg_pinv",
    "_unique2", "unique_dim", "unique_consecutive", "bincount", "equal", "allclose",
}  # fmt: skip


class ShadowDevice(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.shadows = WeakIdKeyDictionary()
        self.reads = self.values_read = self.values_sent = self.uploads = 0
        self.launches = self.waits = 0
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
        self._count_launch_or_wait(func, args, kwargs, crosses=on_device != to_device)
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

    def _count_launch_or_wait(self, func, args, kwargs, *, crosses):
        name = func.overloadpacket.__name__
        if name in ("_to_copy", "copy_") and crosses:
            self.waits += not kwargs.get("non_blocking")
        elif name in _ONLY_WAIT:
            self.waits += 1
        elif not func.is_view and name not in _NO_KERNEL:
            self.launches += 1
            self.waits += name in _LAUNCH_AND_WAIT or _indexes_by_mask(name, args)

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


def _indexes_by_mask(name, args):
    """Say whether an operation indexes by a mask. That waits, unless it only writes one number."""
    writes_array = name in ("index_put", "index_put_") and args[2].numel() > 1
    if name != "index" and not writes_array:
        return False
    return any(index is not None and index.dtype == torch.bool for index in args[1])
