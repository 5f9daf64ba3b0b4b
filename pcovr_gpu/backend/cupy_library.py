"""CuPy on a CUDA device."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.backend.cuda import Launch, cuda_launcher, import_cupy
from pcovr_gpu.backend.library import Array, Library

# An asynchronous upload holds a page-locked copy until it ends, so large ones must not pile up.
_MAX_ASYNC_UPLOAD_BYTES = 2**18
# Above this length of the shorter side, cuSOLVER's SVD has returned wrong values with no error.
_MAX_SVD_SIZE = 18_000
_DRIVER_FILE = Path("/dev/nvidiactl")  # It exists on Linux if NVIDIA's driver is loaded.


class CupyLibrary(Library):
    """The `Library` for CuPy's arrays, which always live on a CUDA device."""

    name = "cupy"
    # CuPy gives a stack of matrices to the Jacobi eigh, which is meant for small matrices.
    stacks_factorisations = False

    def __init__(self) -> None:
        self.cupy = import_cupy()
        import array_api_compat.cupy
        import cupyx

        super().__init__(array_api_compat.cupy)
        self.cupyx = cupyx

    def parse_device(self, device: Any) -> Any:
        if isinstance(device, self.cupy.cuda.Device):
            return device
        if device == "cuda":
            return self.default_device()
        if match := re.fullmatch(r"(?:cuda:)?(\d+)", str(device)):
            return self.cupy.cuda.Device(int(match[1]))
        raise ValueError("CuPy devices are named 'cuda', 'cuda:0', 'cuda:1' and so on")

    def default_device(self) -> Any:
        return self.cupy.cuda.Device()

    def devices(self) -> list[Any]:
        return [self.cupy.cuda.Device(i) for i in range(self.cupy.cuda.runtime.getDeviceCount())]

    def sees_a_gpu(self) -> bool:
        try:
            return super().sees_a_gpu()
        except RuntimeError as error:
            # CUDA gives the same error whether the driver is too old or absent, so the driver's
            # file tells the two cases apart. CUDA says "no device" if this process has not been
            # given a GPU, as can happen on a cluster.
            return "cudaErrorNoDevice" not in str(error) and _DRIVER_FILE.exists()

    def cuda_launcher(self, source: str, device: Any) -> Launch:
        return cuda_launcher(source, device.id, lambda array: array, nullcontext)

    def is_host(self, device: Any) -> bool:
        return False

    def device_name(self, device: Any) -> str:
        return f"cuda:{device.id}"

    def hardware(self, device: Any) -> str:
        return str(self.cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode())

    def has_float64(self, device: Any) -> bool:
        return True

    def rounds_float32_products(self, device: Any) -> bool:
        return os.environ.get("CUPY_TF32", "0") != "0"

    def from_numpy(self, array: np.ndarray, device: Any) -> Array:
        with self.cupy.cuda.Device(device.id):
            return self.cupy.asarray(array, blocking=array.nbytes > _MAX_ASYNC_UPLOAD_BYTES)

    def to_numpy(self, array: Array) -> np.ndarray:
        return self.cupy.asnumpy(array)

    @contextmanager
    def scope(self, device: Any) -> Iterator[None]:
        # CuPy's functions that create arrays ignore `device=`, so the device is made current. Its
        # solvers fail silently unless they are told to raise.
        with self.cupy.cuda.Device(device.id), self.cupyx.errstate(linalg="raise"):
            yield

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        if min(matrix.shape) > _MAX_SVD_SIZE:
            raise np.linalg.LinAlgError("the matrix is too large for cuSOLVER's SVD")
        return super().svd(matrix)

    def free_memory(self, device: Any) -> int:
        """Return the free bytes of the card and of CuPy's pool, within any limit on that pool."""
        with self.scope(device):
            pool = self.cupy.get_default_memory_pool()
            free = device.mem_info[0] + pool.free_bytes()
            limit = pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)

    def held_memory(self, device: Any) -> int:
        with self.scope(device):
            return int(self.cupy.get_default_memory_pool().total_bytes())

    def release_memory(self, device: Any) -> None:
        with self.scope(device):
            self.cupy.get_default_memory_pool().free_all_blocks()

    def synchronize(self, device: Any) -> None:
        device.synchronize()
