"""The base class for what the Array API standard leaves to each library: devices and memory."""

import re
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from pcovr_gpu.backend.cuda import Launch
from pcovr_gpu.backend.host import free_host_memory
from pcovr_gpu.backend.threads import blas_threads
from pcovr_gpu.exceptions import BackendUnavailableError

Array = Any  # an array of any library that follows the standard

# The most rows of a matrix that is given to `eigh`.
CUDA_EIGH_LIMIT = 23_000  # cuSOLVER on CUDA 12 fails from about here, whatever the free memory
HOST_EIGH_LIMIT = 32_000  # LAPACK's 32-bit workspace of 2 n² overflows from about here

# When memory runs out, drivers, the CUDA math libraries and torch's CPU allocator raise a plain
# RuntimeError, which only its message gives away.
_OUT_OF_MEMORY_MESSAGE = re.compile(
    "out.of.(device.|host.)?memory|ALLOC_FAILED|MemoryAllocation|can't allocate memory",
    re.IGNORECASE,
)


class Library:
    """An adapter for one array library, covering what the Array API standard does not.

    This base class serves NumPy, and any other library that follows the standard and keeps its
    arrays in host memory. CuPy, torch and dpnp have subclasses. `xp` is the Array API namespace.
    """

    # The library's own exceptions for a failed factorisation, besides NumPy's LinAlgError.
    linalg_errors: tuple[type[Exception], ...] = ()
    # Whether eigh and svd get a whole stack of matrices in one call, or one matrix at a time. For
    # eigh on a GPU, a timing of both ways can overrule this.
    stacks_factorisations = True

    def __init__(self, xp: Any) -> None:
        self.xp = xp

    @property
    def name(self) -> str:
        return str(self.xp.__name__).removeprefix("array_api_compat.")

    def parse_device(self, device: Any) -> Any:
        """Return the library's own object for a device that the user named."""
        if self.name == "numpy" and device != "cpu":
            raise BackendUnavailableError(
                f"device={device!r} is not a NumPy device. Pass backend='cupy' or backend='torch' "
                "to use a GPU."
            )
        return device

    def default_device(self) -> Any:
        return "cpu"

    def devices(self) -> list[Any]:
        return [self.default_device()]

    def is_gpu(self, device: Any) -> bool:
        if self.name.startswith("jax"):
            return bool(getattr(device, "platform", "cpu") != "cpu")
        return not self.is_host(device)

    def sees_a_gpu(self) -> bool:
        """Return whether this machine has a GPU for this library, even an unusable one."""
        return any(map(self.is_gpu, self.devices()))

    def can_fit(self, device: Any) -> bool:
        """Return whether a fit can run on `device`.

        If not, the arrays on `device` are copied to the host, and only the answers are moved back.
        """
        return not self.name.startswith("jax")  # JAX's arrays cannot be written to

    def runs_host_kernels(self, device: Any) -> bool:
        """Return whether code compiled by Numba can work on the arrays of `device`."""
        return self.name in ("numpy", "torch") and self.is_host(device)

    def cuda_launcher(self, source: str, device: Any) -> Launch | None:
        """Return a function that runs the CUDA C `source` on `device`, or None without CUDA."""
        return None

    def is_host(self, device: Any) -> bool:
        """Return whether the arrays of `device` are ordinary arrays in the CPU's memory."""
        return True

    def device_name(self, device: Any) -> str:
        return str(device)

    def hardware(self, device: Any) -> str:
        """Return the name of the hardware behind `device`, such as the model of a GPU."""
        return "CPU"

    def has_float64(self, device: Any) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=device)

    def stores_float16(self) -> bool:
        """Return whether arrays can be kept in float16, which the standard does not have."""
        return self.name in ("numpy", "torch", "cupy")

    def rounds_float32_products(self, device: Any) -> bool:
        """Return whether float32 products are switched to TF32, which keeps only three digits."""
        return False

    def from_numpy(self, array: np.ndarray, device: Any) -> Array:
        return self.xp.asarray(array, device=device)

    def to_numpy(self, array: Array) -> np.ndarray:
        if isinstance(array, np.ndarray | np.generic) or self.name.startswith("dask"):
            return np.asarray(array)
        if self.name.startswith("jax"):  # DLPack carries neither its GPU arrays nor bfloat16
            return np.asarray(array.astype("float32") if array.dtype.kind == "V" else array)
        try:
            return np.from_dlpack(array)
        except BufferError:  # the DLPack of NumPy 2.0 cannot carry a read-only array
            return np.from_dlpack(self.xp.asarray(array, copy=True))

    def detach(self, array: Array) -> Array:
        """Return the same values as a plain array that records no gradients."""
        return array

    def scope(self, device: Any) -> AbstractContextManager[Any]:
        """Return the context manager in which all work on `device` must run."""
        return nullcontext()

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        """Return the thin SVD U, s, V' by the library's most accurate routine."""
        return tuple(self.xp.linalg.svd(matrix, full_matrices=False))

    def eigh_limit(self, device: Any) -> int:
        """Return the most rows of a matrix that `eigh` can be trusted with on `device`."""
        return HOST_EIGH_LIMIT if self.is_host(device) else CUDA_EIGH_LIMIT

    def fold_threads(self) -> int:
        """Return how many threads may work on different cross-validation folds at once."""
        return blas_threads() if self.name == "numpy" else 1

    def kernel_threads(self) -> int:
        """Return how many threads the user's settings allow a compiled kernel on the host."""
        return blas_threads()

    def free_memory(self, device: Any) -> int:
        """Return how many bytes can still be allocated on `device`."""
        return free_host_memory()

    def held_memory(self, device: Any) -> int:
        """Return the peak bytes of GPU memory that the library has held since `release_memory`."""
        return 0

    def release_memory(self, device: Any) -> None:
        """Hand cached memory back to the device."""

    def is_out_of_memory(self, error: BaseException) -> bool:
        """Return whether `error` means that the host or the device ran out of memory."""
        if isinstance(error, MemoryError):
            return True
        return isinstance(error, RuntimeError) and bool(_OUT_OF_MEMORY_MESSAGE.search(str(error)))

    def is_solver_failure(self, error: BaseException) -> bool:
        """Return whether `error` is a failed factorisation, where another routine may work."""
        if isinstance(error, (np.linalg.LinAlgError, *self.linalg_errors)):
            return True
        is_from_cusolver = isinstance(error, RuntimeError) and "cusolver" in str(error).lower()
        return is_from_cusolver and not self.is_out_of_memory(error)

    def synchronize(self, device: Any) -> None:
        """Wait for queued work, so that a timer measures it."""
