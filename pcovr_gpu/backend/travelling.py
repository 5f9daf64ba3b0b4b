"""Arrays that stay on a Dask worker's device, and yet can travel to another worker.

Dask moves a task's result whenever it likes: when a worker retires, is overloaded or runs short of
memory. It cannot send an array that lives on a device, so these classes send it through the host.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pcovr_gpu.backend.chunks import Opaque, Terms
from pcovr_gpu.backend.library import Array
from pcovr_gpu.backend.transfer import as_like, device_of, is_foreign_array, library_of, to_numpy


class HeldChunk(Opaque):
    """A chunk of X on a worker's device. On any other worker it arrives in host memory."""

    def __reduce__(self) -> tuple[Any, ...]:
        return HeldChunk, (to_numpy(self.value),)

    def __sizeof__(self) -> int:  # Dask uses this to judge the cost of moving the chunk.
        return int(self.value.nbytes)


class PartialSums(Opaque):
    """The results of some chunks of X, as a dict of arrays that are to be summed key by key.

    They stay on the device until the worker has added up the results of all its chunks.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return PartialSums, (on_host(self.value),)

    def __sizeof__(self) -> int:
        return sum(int(getattr(value, "nbytes", 0)) for value in self.value.values())


class SharedArrays:
    """Host arrays that many chunks need, and that are uploaded only once to a worker's device."""

    def __init__(self, arrays: dict[Any, Any]) -> None:
        self._arrays = arrays
        self._uploaded: dict[Any, dict[Any, Any]] = {}  # by the device that holds them

    def on(self, place: Any, upload: Callable[[np.ndarray], Array]) -> dict[Any, Any]:
        """Return the arrays, after moving the floating-point ones to a device by `upload`.

        `place` names that device, so that a later call can reuse the uploaded arrays.
        """
        if place not in self._uploaded:
            self._uploaded[place] = {
                name: upload(array) if array is not None and array.dtype.kind == "f" else array
                for name, array in self._arrays.items()
            }
        return self._uploaded[place]

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedArrays, (self._arrays,)


def add_terms(*results: Terms) -> PartialSums:
    """Add the `results` of some chunks key by key, on the device where they are."""
    total: Terms = {}
    for terms in results:
        for key, value in terms.items():
            total[key] = _sum(total[key], value) if key in total else value
    return PartialSums(total)


def on_host(terms: Terms) -> Terms:
    """Return `terms` as NumPy arrays. Those from another worker are on the host already."""
    return {key: to_numpy(value) for key, value in terms.items()}


def _sum(first: Any, second: Any) -> Any:
    """Add two arrays, of which one may have come from another worker and so be on the host."""
    if not is_foreign_array(first):
        first, second = second, first
    if not is_foreign_array(first):
        with np.errstate(all="ignore"):  # The caller reports values that are not finite.
            return first + second
    with library_of(first).scope(device_of(first)):
        return first + as_like(second, first)
