"""Turn the `backend`, `device` and `dtype` options into a library, a device and precisions."""

import logging
import math
import os
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.backend.chunks import Chunks
from pcovr_gpu.backend.cupy_library import CupyLibrary
from pcovr_gpu.backend.dpnp_library import DpnpLibrary
from pcovr_gpu.backend.library import Array, Library
from pcovr_gpu.backend.torch_library import TorchLibrary
from pcovr_gpu.backend.transfer import device_of, is_foreign_array, library_of, move
from pcovr_gpu.backend.trials import findings_on
from pcovr_gpu.exceptions import (
    AccuracyWarning,
    BackendUnavailableError,
    SlowRouteWarning,
    warn_user,
)

logger = logging.getLogger("pcovr_gpu")

_LIBRARIES = {"cupy": CupyLibrary, "torch": TorchLibrary, "dpnp": DpnpLibrary}
# The extra of pcovr-gpu that installs each library, as error messages name it.
_INSTALL_EXTRAS = {"cupy": "'cuda13' (or 'cuda12')", "torch": "'torch'", "dpnp": "'intel'"}


@dataclass(frozen=True, eq=False)
class Backend:
    """Where a fit computes: an array library, one of its devices, and two precisions.

    `dtype` is the precision of the large products with the predictors X. `wide` is the precision of
    everything else, which is float64 if the device has it.
    """

    library: Library
    device: Any
    dtype: Any
    wide: Any
    # If X is a Dask array, the `backend` and `device` options that its workers are to use.
    on_workers: tuple[str | None, Any] = (None, None)

    @property
    def xp(self) -> Any:
        """The library's Array API namespace."""
        return self.library.xp

    @property
    def name(self) -> str:
        return self.library.name

    @property
    def device_name(self) -> str:
        return self.library.device_name(self.device)

    @property
    def is_host(self) -> bool:
        """Whether arrays on this device are ordinary arrays in the CPU's memory."""
        return self.library.is_host(self.device)

    @property
    def eps(self) -> float:
        """The machine epsilon of `dtype`, the precision of products with X."""
        return float(self.xp.finfo(self.dtype).eps)

    def asarray(self, value: Any, dtype: Any = None) -> Array:
        """Put `value` on the device, in the `wide` precision unless a `dtype` is given."""
        return move(value, self.library, self.device, self.wide if dtype is None else dtype)

    def asarrays(self, *values: Any) -> list[Array]:
        """Put several arrays on the device, in one upload if they are all on the host."""
        if self.is_host or any(map(is_foreign_array, values)):
            return [self.asarray(value) for value in values]
        packed = self.asarray(np.concatenate([np.ravel(value) for value in values]))
        ends = np.cumsum([np.size(value) for value in values]).tolist()
        return [
            self.xp.reshape(packed[end - np.size(value) : end], np.shape(value))
            for value, end in zip(values, ends, strict=True)
        ]

    def to_numpy(self, *arrays: Array) -> list[np.ndarray]:
        """Bring several arrays of the `wide` type to the host, in one wait for the device."""
        if self.is_host:
            return [self.library.to_numpy(array) for array in arrays]
        xp = self.xp
        packed = self.library.to_numpy(xp.concat([xp.reshape(array, (-1,)) for array in arrays]))
        ends = np.cumsum([math.prod(array.shape) for array in arrays])
        parts = np.split(packed, ends[:-1])
        return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]

    def zeros(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        return self.xp.zeros(shape, dtype=self.wide if dtype is None else dtype, device=self.device)

    def holds(self, array: Array) -> bool:
        """Return whether `array` is already of this library and on this device."""
        return library_of(array).name == self.name and device_of(array) == self.device

    def scope(self) -> AbstractContextManager[Any]:
        """Return the context manager in which all work on this device must run."""
        return self.library.scope(self.device)


def resolve_backend(
    X: Array, backend: str | None = None, device: Any = None, dtype: Any = None
) -> Backend:
    """Choose the library, device and precisions for computing on `X`.

    By default the work runs where `X` is. A backend or device that does not work is an error. Only
    ``backend="auto"`` with no `device` falls back to the CPU.
    """
    if isinstance(X, Chunks):
        # Only Dask's workers use the chosen device. This process may have no GPU, so it handles
        # the small results with NumPy.
        worker_device = device if isinstance(device, str | int | None) else portable_device(device)
        local = resolve_backend(np.empty(0), dtype=dtype)
        return replace(local, on_workers=(backend, worker_device))
    if backend is None and device is None:
        library, chosen_device = library_of(X), device_of(X)
    elif backend == "auto":
        library, chosen_device = _choose_automatically(X, device)
    else:
        library = library_of(X) if backend is None else _load_library(backend)
        if device is None and library_of(X).name == library.name:
            device = device_of(X)
        chosen_device = _working_device(library, device)
    return Backend(library, chosen_device, *_precisions(library, chosen_device, dtype))


def list_backends() -> tuple[list[tuple[str, str]], dict[str, str]]:
    """List this machine's (backend, device) pairs, and why each library without a GPU has none."""
    available, reasons = [("numpy", "cpu")], {}
    for name in _INSTALL_EXTRAS:
        try:
            library = _load_library(name)
            devices = library.devices()
        except (RuntimeError, ImportError, OSError) as error:
            reasons[name] = str(error)
            continue
        available += [(name, library.device_name(device)) for device in devices]
        if not any(map(library.is_gpu, devices)):
            reasons[name] = "no GPU is visible"
    return available, reasons


def visible_cards() -> list[str]:
    """List this machine's CUDA devices, under the names that CUDA_VISIBLE_DEVICES takes."""
    available, _ = list_backends()
    n_cards = len({device for _, device in available if device.startswith("cuda")})
    if visible := os.environ.get("CUDA_VISIBLE_DEVICES"):
        return [name.strip() for name in visible.split(",")][:n_cards]
    return [str(index) for index in range(n_cards)]


def _load_library(name: object) -> Library:
    """Import the array library called `name`, or raise an error that says how to get it."""
    if name == "numpy":
        return library_of(np.empty(0))
    if not isinstance(name, str) or name not in _LIBRARIES:
        raise ValueError(
            f"backend must be None, 'auto', 'numpy', 'cupy', 'torch' or 'dpnp'; got {name!r}."
        )
    try:
        return _LIBRARIES[name]()
    except (PermissionError, NotADirectoryError) as error:
        raise BackendUnavailableError(
            f"{name} is installed, but cannot use one of its folders ({error}). If that is its "
            "cache of kernels, set CUPY_CACHE_DIR to a folder of your own."
        ) from error
    except (ImportError, OSError) as error:
        raise BackendUnavailableError(
            f"backend={name!r} needs {name}, which could not be imported ({error}). Install "
            f"pcovr-gpu with the extra {_INSTALL_EXTRAS[name]}, or use backend='auto'."
        ) from error


def _probe(library: Library, device: Any) -> None:
    """Run a tiny `eigh` on `device`, which raises if the library cannot compute there."""
    with library.scope(device):
        library.xp.linalg.eigh(library.from_numpy(np.eye(2, dtype=np.float32), device))


def _working_device(library: Library, device: Any) -> Any:
    """Return the named or default device, after checking that a tiny `eigh` runs on it.

    That a library lists a device does not prove that it can compute there.
    """
    try:
        chosen_device = library.default_device() if device is None else library.parse_device(device)
        if not library.can_fit(chosen_device):
            raise BackendUnavailableError(
                f"No fit can run on {library.device_name(chosen_device)}, which has neither eigh "
                "nor float64. Leave backend and device out: arrays that live there are then read "
                "through the CPU."
            )
        # The check makes the host wait for the device, so a device that passes is checked once.
        findings_on(library, chosen_device).once(
            "eigh runs", lambda: _probe(library, chosen_device)
        )
    except BackendUnavailableError:
        raise
    except Exception as error:  # torch alone raises four classes here, AssertionError among them
        description = "its default device" if device is None else f"device={device!r}"
        raise BackendUnavailableError(
            f"backend={library.name!r} cannot compute on {description}: {error}. Run "
            "`pcovr doctor` to see what works here, or use backend='auto' to fall back to the CPU."
        ) from error
    return chosen_device


def _choose_automatically(X: Array, device: Any) -> tuple[Library, Any]:
    """Choose for ``backend="auto"``: the GPU that `X` is on, or else the first that works.

    A `device` that the user named takes precedence over the device of `X`.
    """
    library, chosen_device = library_of(X), device_of(X)
    if device is not None or library.is_host(chosen_device):
        library, chosen_device = _first_working_gpu(device)
    logger.info("backend='auto' chose %s on %s", library.name, library.device_name(chosen_device))
    return library, chosen_device


def _first_working_gpu(device: Any) -> tuple[Library, Any]:
    """Return the first of CuPy and torch that can compute on a GPU, with that device.

    If neither can, the result is NumPy on the CPU, with a warning if the machine does have a GPU.
    If the user named a GPU as `device`, it is an error instead.
    """
    if device == "cpu":
        return _load_library("numpy"), "cpu"
    failures, failures_on_a_gpu = [], []
    for name in ("cupy", "torch"):
        library = None
        try:
            library = _load_library(name)
            return library, _working_device(library, "cuda" if device is None else device)
        except BackendUnavailableError as error:
            logger.debug("backend='auto' passed over %s: %s", name, error)
            failures.append(f"{name}: {error.__cause__ or error}")
            if library is not None and library.sees_a_gpu():
                failures_on_a_gpu.append(failures[-1])
    if device is not None:
        raise BackendUnavailableError(
            f"device={device!r} does not work here ({'; '.join(failures)}). Run `pcovr doctor` to "
            "see what does, or leave the device out."
        )
    if failures_on_a_gpu:
        warn_user(
            f"This machine has a GPU, but it cannot be used ({'; '.join(failures_on_a_gpu)}). So "
            "backend='auto' has chosen the CPU, which may take many times longer. Run `pcovr "
            "doctor` to see why. device='cuda' makes this an error, and backend='numpy' "
            "silences it.",
            SlowRouteWarning,
        )
    return _load_library("numpy"), "cpu"


def _precisions(library: Library, device: Any, dtype: Any) -> tuple[Any, Any]:
    """Return the type for products with X, and the widest float type that the device has."""
    xp = library.xp
    has_float64 = library.has_float64(device)
    wide = xp.float64 if has_float64 else xp.float32
    name = dtype_name(dtype)
    if name == "float64" and not has_float64:
        raise BackendUnavailableError(
            f"dtype='float64' is not available on {device}. Use dtype='float32' or another device."
        )
    if name == "float32" and library.rounds_float32_products(device):
        warn_user(
            "TF32 matrix products are switched on, so dtype='float32' keeps about three digits. "
            "Switch TF32 off, or use dtype='float64'.",
            AccuracyWarning,
        )
    return (xp.float32 if name == "float32" else wide), wide


def dtype_name(dtype: Any) -> str | None:
    """Return ``"float32"``, ``"float64"`` or None for a name or for any library's type."""
    if dtype is None:
        return None
    name = str(getattr(dtype, "__name__", dtype)).rpartition(".")[2]
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be None, 'float32' or 'float64'; got {dtype!r}.")
    return name


def portable_device(device: Any) -> str:
    """Return the name of any library's device object, since the object may not survive pickling."""
    sycl_device = getattr(device, "sycl_device", device)  # dpnp wraps its devices
    if hasattr(device, "id"):  # CuPy
        return f"cuda:{device.id}"
    return str(getattr(sycl_device, "filter_string", device))
