"""Find an array's library, and move arrays between libraries and devices."""

from collections.abc import Callable
from typing import Any

import array_api_compat
import array_api_compat.numpy
import numpy as np

from pcovr_gpu.backend.chunks import Chunks
from pcovr_gpu.backend.cupy_library import CupyLibrary
from pcovr_gpu.backend.dpnp_library import DpnpLibrary
from pcovr_gpu.backend.library import Array as Array
from pcovr_gpu.backend.library import Library
from pcovr_gpu.backend.torch_library import TorchLibrary

# The arrays of these libraries need not have the standard's `__array_namespace__`.
_TESTS_FOR_OTHER_ARRAYS = (
    array_api_compat.is_torch_array,
    array_api_compat.is_cupy_array,
    array_api_compat.is_dask_array,
)


def namespace(array: Array) -> Any:
    """Return the Array API namespace of `array`."""
    if type(array) in (np.ndarray, Chunks):  # the general lookup would dominate small fits
        return array_api_compat.numpy
    return array_api_compat.array_namespace(array)


def device_of(array: Array) -> Any:
    return array_api_compat.device(array)


def is_foreign_array(value: object) -> bool:
    """Return whether `value` is an array of a library other than NumPy."""
    if isinstance(value, np.ndarray | np.generic | type):
        return False
    if hasattr(value, "__array_namespace__"):
        return True
    return any(_is_true_of(value, is_array) for is_array in _TESTS_FOR_OTHER_ARRAYS)


def _is_true_of(value: object, is_array_of_library: Callable[[Any], bool]) -> bool:
    """Ask one of `array_api_compat`'s tests about `value`, in a way that is safe among threads."""
    try:
        return is_array_of_library(value)
    except AttributeError:  # Another thread is still importing the library: no array of it exists.
        return False


def library_of(array: Array) -> Library:
    """Return the `Library` adapter for the library that `array` belongs to."""
    if _is_true_of(array, array_api_compat.is_torch_array):
        return TorchLibrary()
    if _is_true_of(array, array_api_compat.is_cupy_array):
        return CupyLibrary()
    if type(array).__module__.startswith("dpnp"):
        return DpnpLibrary()
    return Library(namespace(array))


def is_read_through_host(value: Any) -> bool:
    """Return whether `value` must be copied to the host, because no fit can run where it lives.

    That holds for JAX's arrays, and for torch's on Apple's GPUs.
    """
    return is_foreign_array(value) and not library_of(value).can_fit(device_of(value))


def in_kind(answer: Array, argument: Any) -> Array:
    """Move `answer` back to the library and device of the user's `argument`, if need be.

    `argument` has to leave its device, for the host, if no fit can run there; see
    `is_read_through_host`. Otherwise `answer` is returned as it is.
    """
    return as_like(answer, argument) if is_read_through_host(argument) else answer


def to_numpy(value: Any) -> np.ndarray:
    """Return `value` as a NumPy array, which may share memory with it."""
    return library_of(value).to_numpy(value) if is_foreign_array(value) else np.asarray(value)


def move(value: Any, library: Library, device: Any, dtype: Any = None) -> Array:
    """Return `value` as an array of `library` on `device`, copying it only if that is needed."""
    xp = library.xp
    if not (is_foreign_array(value) and namespace(value) is xp and device_of(value) == device):
        value = _as_supported_dtype(to_numpy(value), library, device, widens=dtype is None)
        if value.size == 1 and dtype is not None and not library.is_host(device):
            # An upload would wait for the device's queued work. Filling an array does not.
            with library.scope(device):
                return xp.full(value.shape, value.item(), dtype=dtype, device=device)
        value = library.from_numpy(value, device)
    return value if dtype is None else xp.astype(value, dtype, copy=False)


def as_like(value: Any, reference: Array, dtype: Any = None) -> Array:
    """Return `value` as an array in the library and on the device of `reference`."""
    return move(value, library_of(reference), device_of(reference), dtype)


def take(array: Array, indices: Array, axis: int) -> Array:
    """Select `indices` along `axis`, without checking that they are in range.

    The indices may be on the host or on the device of `array`.
    """
    if isinstance(array, np.ndarray):
        if array.flags.c_contiguous and array.flags.aligned:
            return np.take(array, indices, axis=axis, mode="wrap")  # the mode that checks least
        # np.take would first copy the whole of such an array.
        return array[(slice(None),) * (axis % array.ndim) + (indices,)]
    return namespace(array).take(array, as_like(indices, array), axis=axis)


def _as_supported_dtype(
    array: np.ndarray, library: Library, device: Any, *, widens: bool
) -> np.ndarray:
    """Convert a NumPy array to a type, in native byte order, that the device is sure to have.

    Unless `widens` is true, float16 stays as it is, so that an upload takes half the bytes.
    """
    if array.dtype.kind == "b":
        return array
    if array.dtype == np.float16 and library.stores_float16() and not widens:
        return array
    has_64_bits = library.name == "numpy" or library.has_float64(device)
    if array.dtype.kind in "iu" and array.dtype != np.uint64:
        return array.astype(np.int64 if has_64_bits else np.int32, copy=False)
    return array.astype(
        np.float64 if has_64_bits and array.itemsize > 4 else np.float32, copy=False
    )
