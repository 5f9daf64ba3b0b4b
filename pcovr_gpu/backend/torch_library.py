"""PyTorch on the CPU and on CUDA."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from pcovr_gpu.backend.cuda import Launch, cuda_launcher, import_cupy
from pcovr_gpu.backend.library import Array, Library


class TorchLibrary(Library):
    """The `Library` for torch's tensors."""

    name = "torch"
    # On CUDA, torch's eigh of a stack of matrices has size limits, and an unknown workspace.
    stacks_factorisations = False

    def __init__(self) -> None:
        import array_api_compat.torch
        import torch

        super().__init__(array_api_compat.torch)
        self.torch = torch
        self.linalg_errors = (torch.linalg.LinAlgError,)

    def parse_device(self, device: Any) -> Any:
        return self.torch.empty(0, device=device).device

    def default_device(self) -> Any:
        return self.parse_device("cuda" if self.torch.cuda.is_available() else "cpu")

    def devices(self) -> list[Any]:
        gpus = [self.torch.device("cuda", i) for i in range(self.torch.cuda.device_count())]
        return [self.torch.device("cpu"), *gpus]

    def can_fit(self, device: Any) -> bool:
        return bool(device.type != "mps")  # Apple's GPUs have neither eigh nor float64

    def cuda_launcher(self, source: str, device: Any) -> Launch | None:
        if device.type != "cuda":
            return None
        cupy = import_cupy()

        def stream() -> Any:
            torch_stream = self.torch.cuda.current_stream(device)
            if hasattr(torch_stream, "__cuda_stream__"):
                return cupy.cuda.Stream.from_external(torch_stream)
            return cupy.cuda.ExternalStream(torch_stream.cuda_stream, device.index)

        # torch makes any copy, so that CuPy's separate memory pool stays empty.
        return cuda_launcher(source, device.index, lambda t: cupy.asarray(t.contiguous()), stream)

    def is_host(self, device: Any) -> bool:
        return bool(device.type == "cpu")

    def hardware(self, device: Any) -> str:
        if device.type == "cuda":
            return str(self.torch.cuda.get_device_name(device))
        return str(device.type).upper()

    def has_float64(self, device: Any) -> bool:
        return bool(device.type != "mps")

    def rounds_float32_products(self, device: Any) -> bool:
        if device.type != "cuda":
            return False
        matmul = self.torch.backends.cuda.matmul
        if hasattr(matmul, "fp32_precision"):
            return bool(matmul.fp32_precision == "tf32")
        return bool(matmul.allow_tf32)

    def from_numpy(self, array: np.ndarray, device: Any) -> Array:
        if not array.flags.writeable or any(stride < 0 for stride in array.strides):
            array = array.copy()  # torch has neither read-only tensors nor negative strides
        return self.torch.from_numpy(array).to(device)

    def to_numpy(self, array: Array) -> np.ndarray:
        if array.dtype == self.torch.bfloat16:
            array = array.float()
        return array.detach().cpu().numpy()

    def detach(self, array: Array) -> Array:
        if array.layout != self.torch.strided:
            raise TypeError("Sparse tensors are not supported. Convert with .to_dense().")
        return array.detach()

    def scope(self, device: Any) -> AbstractContextManager[Any]:
        """Switch off a caller's `autocast`, which would round float32 products to three digits."""
        torch, device_type = self.torch, device.type
        if torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type):
            return torch.autocast(device_type, enabled=False)
        return nullcontext()

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        driver = "gesvd" if matrix.is_cuda else None  # the default, Jacobi, is less accurate
        return tuple(self.torch.linalg.svd(matrix, full_matrices=False, driver=driver))

    def kernel_threads(self) -> int:
        return int(self.torch.get_num_threads())

    def free_memory(self, device: Any) -> int:
        if device.type != "cuda":
            return super().free_memory(device)
        cuda = self.torch.cuda
        cached = cuda.memory_reserved(device) - cuda.memory_allocated(device)
        return int(cuda.mem_get_info(device)[0] + cached)

    def held_memory(self, device: Any) -> int:
        return int(self.torch.cuda.max_memory_allocated(device)) if device.type == "cuda" else 0

    def release_memory(self, device: Any) -> None:
        if device.type == "cuda":
            self.torch.cuda.empty_cache()
            self.torch.cuda.reset_peak_memory_stats(device)

    def is_out_of_memory(self, error: BaseException) -> bool:
        return isinstance(error, self.torch.OutOfMemoryError) or super().is_out_of_memory(error)

    def synchronize(self, device: Any) -> None:
        if device.type == "cuda":
            self.torch.cuda.synchronize(device)
