"""Trust a compiled kernel only after it has agreed with the Array API version on this machine."""

from collections.abc import Callable
from typing import TypeVar

from pcovr_gpu.backend import Array, device_of, library_of
from pcovr_gpu.exceptions import warn_user

KernelT = TypeVar("KernelT")


def checked_or_none(
    load: Callable[[], KernelT | None],
    difference: Callable[[KernelT], float],
    *,
    tolerance: float,
    like: Array,
    speeds_up: str,
) -> KernelT | None:
    """Return the kernel that `load` gives for the device of `like`, or None if it cannot be used.

    `difference` runs the kernel on a test problem, and says how far the result is from that of the
    Array API version. A kernel that fails, or differs by more than `tolerance`, causes a warning
    that names what it `speeds_up`. There is no warning if Numba or CuPy is simply not installed.
    """
    library, device = library_of(like), device_of(like)
    try:
        kernel = load()
        if kernel is None or (found := difference(kernel)) <= tolerance:
            return kernel
        reason = f"it differs from the reference by {found:.1e}"
    except Exception as error:  # compilers and drivers raise classes of their own
        if isinstance(error, ModuleNotFoundError) and error.name in ("numba", "llvmlite", "cupy"):
            return None
        cache = "NUMBA_CACHE_DIR" if library.is_host(device) else "CUPY_CACHE_DIR"
        reason = f"{type(error).__name__}: {error}; for another cache, set {cache}"
    warn_user(
        f"The compiled kernel is not used with {library.name} on {library.device_name(device)} "
        f"({reason}). Results are the same without it, but {speeds_up} are slower.",
        RuntimeWarning,
    )
    return None
