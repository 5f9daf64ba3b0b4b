"""Multiply a NumPy matrix by a few vectors with the compiled kernels, in one "sweep" over it.

The kernels work on "panels" of `PANEL_ROWS` rows, and take the K vectors in small "groups". A
"slab" is a few columns of all the rows, which fit in the processor's cache.
"""

import logging
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from pcovr_gpu.backend import (
    Array,
    as_like,
    cache_bytes_per_thread,
    findings_for,
    map_in_threads,
    to_numpy,
    would_make_worker_spill,
)
from pcovr_gpu.solver.compiled.blocking import (
    BAND_ROWS,
    PANEL_ROWS,
    STRIP_COLUMNS,
    block_columns,
    slab_columns,
    whole_panels,
)
from pcovr_gpu.solver.compiled.caching import repair_cache
from pcovr_gpu.solver.compiled.checking import checked_or_none
from pcovr_gpu.solver.compiled.reading import Reading
from pcovr_gpu.solver.primitives import slices

logger = logging.getLogger("pcovr_gpu")

_STORED_TYPES = np.float16, np.float32, np.float64
_MAX_ERROR_IN_EPS = 100  # of a kernel on the test problem, relative to its largest result
_TESTED_VECTORS = 9  # This is one more than the largest group on any processor.
_NUMBA_BYTES = 300_000_000  # Numba and the kernels add about this much to a process.
_LEAST_FOR_ADVICE = 100_000_000  # With fewer values, a fit without the kernels takes seconds.
_ADVICE = (
    "X is large, and Numba is not installed. With it, a pass over X on the CPU takes about a third "
    "of the time, or a tenth if X is in float16. Install pcovr-gpu with the extra 'fast'."
)


@dataclass(frozen=True, eq=False)
class Sweep:
    """Some `rows` (N,) of the NumPy matrix `data` (any, P), as `reading` transforms them.

    The work of a product is shared among `n_threads`. The results of `left_product` and
    `right_product` do not depend on the number of threads. The vectors may be of any library that
    keeps them on the host.
    """

    data: np.ndarray
    rows: np.ndarray
    reading: Reading
    n_threads: int = 1

    def can_run(self) -> bool:
        """Say whether a kernel serves this type and layout, and has passed its first-use check."""
        if not _has_contiguous_rows(self.data) or not _has_numba(self.data):
            return False
        if "numba" not in sys.modules and would_make_worker_spill(_NUMBA_BYTES):
            return False  # Loading Numba would push a Dask worker's X to disk, at a net loss.
        reading = self.reading
        centre_type = None if reading.centre is None else reading.centre.dtype
        kind = self.data.dtype, np.dtype(reading.dtype), centre_type
        question = f"sweep {kind}, {reading.exponent}, {reading.gaps}"
        return findings_for(self.data).once(question, self._passes_check)

    def left_product(self, vectors: Array) -> Array:
        """Return `vectors` (K, N) times the matrix: (K, P), in the type of the products."""
        from pcovr_gpu.solver.compiled import loops

        n_vectors, n_columns = vectors.shape[0], self.data.shape[1]
        out = np.zeros((n_vectors, n_columns), self.reading.dtype)
        run = partial(loops.left_product, self._for_kernel(), self._as_panels(vectors), out)
        self._in_threads(run, n_columns, STRIP_COLUMNS, n_vectors)
        return as_like(out, vectors)

    def right_product(self, vectors: Array) -> Array:
        """Return `vectors` (K, P) times the transposed matrix: (K, N), in float64."""
        from pcovr_gpu.solver.compiled import loops

        on_host = np.require(to_numpy(vectors), self.reading.dtype, ["C", "W"])
        out = np.zeros((whole_panels(len(self.rows)), len(vectors)))
        run = partial(loops.right_product, self._for_kernel(), on_host, out)
        self._in_threads(run, len(out), PANEL_ROWS, len(vectors))
        return as_like(out[: len(self.rows)].T, vectors)

    def slab_width(self, n_vectors: int) -> int:
        """Return the `width` to give `both_products`, or 0 if two separate products are as fast."""
        return slab_columns(len(self.rows), n_vectors, self.data.itemsize, cache_bytes_per_thread())

    def both_products(self, vectors: Array, factors: Array, width: int) -> Array:
        """Return ``right_product(left_product(vectors) * factors)``, for `factors` (K or 1, P).

        Both products are taken of `width` columns at a time. The right product then finds those
        columns in the processor's cache, so that X comes from the memory only once.
        """
        from pcovr_gpu.solver.compiled import loops

        values, starts, centre, *other_items = self._for_kernel()
        panels, factors = self._as_panels(vectors), to_numpy(factors)
        n_rows, n_vectors = panels.shape

        def sum_over(slabs: list[slice]) -> np.ndarray:
            out = np.zeros((n_rows, n_vectors))
            for slab in slabs:
                # To the kernels, the slab is a matrix of its own.
                own_centre = None if centre is None else centre[slab]
                x = values[slab.start :], starts, own_centre, *other_items
                images = np.zeros((n_vectors, slab.stop - slab.start), self.reading.dtype)
                loops.left_product(x, panels, images, 0, images.shape[1], BAND_ROWS, width)
                images *= factors[:, slab]
                loops.right_product(x, images, out, 0, n_rows, BAND_ROWS, width)
            return out

        slabs = list(slices(self.data.shape[1], width))
        by_thread = [slabs[part] for part in slices(len(slabs), -(-len(slabs) // self.n_threads))]
        total = np.sum(list(map_in_threads(sum_over, by_thread, self.n_threads)), axis=0)
        return as_like(total[: len(self.rows)].T, vectors)

    def _as_panels(self, vectors: Array) -> np.ndarray:
        """Transpose `vectors` (K, N), and add rows of zeros to fill the last panel."""
        panels = np.zeros((whole_panels(len(self.rows)), vectors.shape[0]), self.reading.dtype)
        panels[: len(self.rows)] = to_numpy(vectors).T
        return panels

    def _in_threads(self, run: Callable[..., None], length: int, unit: int, n_vectors: int) -> None:
        """Split ``range(length)`` at multiples of `unit`, and `run` one part in each thread."""
        width = block_columns(n_vectors, np.dtype(self.reading.dtype).itemsize)

        def run_part(units: slice) -> None:
            start, stop = units.start * unit, min(units.stop * unit, length)
            run(start, stop, BAND_ROWS, width)

        n_units = -(-length // unit)
        parts = list(slices(n_units, -(-n_units // self.n_threads)))
        list(map_in_threads(run_part, parts, self.n_threads))

    def _for_kernel(self) -> tuple[Any, ...]:
        """Describe the matrix and its `reading` as the tuple `x` that `tiles.py` documents."""
        reading, n_rows = self.reading, len(self.rows)
        # The last row is repeated to fill its panel, and one more panel that is only prefetched.
        rows = np.pad(self.rows, (0, whole_panels(n_rows) + PANEL_ROWS - n_rows), "edge")
        return (
            *_flattened(self.data, rows),
            None if reading.centre is None else np.require(reading.centre, None, ["C", "W"]),
            None if reading.exponent == 1 else reading.exponent,
            None if reading.gaps == "keep" else reading.gaps == "mark",
        )

    def _passes_check(self) -> bool:
        """Compile the kernels for this kind of matrix, and compare them with `Reading.of`."""
        sample = self._test_problem()
        tolerance = _MAX_ERROR_IN_EPS * float(np.finfo(self.reading.dtype).eps)
        return _is_trusted(lambda: _difference_from_reference(sample), tolerance)

    def _test_problem(self) -> "Sweep":
        """Make a small matrix of the same kind, whose shape takes every branch of the kernels."""
        rng, reading = np.random.default_rng(0), self.reading
        data = rng.normal(1, 1, (40, 283)).astype(self.data.dtype)
        if reading.gaps != "keep":
            data[rng.random(data.shape) < 0.1] = np.nan
        if reading.centre is not None:
            reading = replace(reading, centre=rng.normal(1, 1, 283).astype(reading.centre.dtype))
        return Sweep(data, rng.permutation(40)[:29], reading)


def widened_float16(block: np.ndarray) -> np.ndarray:
    """Convert a float16 `block` (n, p) to float32. The kernel is many times faster than NumPy."""
    if block.size > 0 and _has_numba(block):
        can_run = findings_for(block).once("widen", lambda: _is_trusted(_widening_errors, 0))
        if can_run and _has_contiguous_rows(block):
            return _widened(block)
        if can_run and _has_contiguous_rows(block.T):
            return _widened(block.T).T
    return block.astype(np.float32)


def _widened(block: np.ndarray) -> np.ndarray:
    """Convert a float16 `block` with contiguous rows to float32, by the kernel."""
    from pcovr_gpu.solver.compiled import loops

    out = np.empty(block.shape, np.float32)
    loops.widen(*_flattened(block, np.arange(len(block))), out)
    return out


def _widening_errors() -> float:
    """Count the values of float16, among all that exist, that the kernel converts wrongly."""
    every_value = np.arange(2**16 + 3).astype(np.uint16).view(np.float16)[None, :]
    found, expected = _widened(every_value), every_value.astype(np.float32)
    with np.errstate(invalid="ignore"):
        return float(np.sum((found != expected) & ~(np.isnan(found) & np.isnan(expected))))


def _difference_from_reference(sweep: Sweep) -> float:
    """Return the largest relative error of both products, over every size of a group of vectors."""
    rng, dtype = np.random.default_rng(0), sweep.reading.dtype
    block = sweep.data[sweep.rows].astype(np.promote_types(sweep.data.dtype, np.float32))
    values, errors = sweep.reading.of(block, slice(None)).astype(np.float64), []
    for n_vectors in range(1, _TESTED_VECTORS + 1):
        for product, matrix in ((sweep.left_product, values), (sweep.right_product, values.T)):
            vectors = rng.normal(size=(n_vectors, len(matrix))).astype(dtype)
            expected = vectors @ matrix
            errors.append(np.abs(product(vectors) - expected).max() / np.abs(expected).max())
    return float(np.max(errors))


def _is_trusted(difference: Callable[[], float], tolerance: float) -> bool:
    """Say whether the kernels that `difference` runs can be loaded, and are within `tolerance`."""

    def load() -> Any:
        from pcovr_gpu.solver.compiled import loops

        repair_cache(loops, difference)
        return loops

    kernels = checked_or_none(
        load,
        lambda _: difference(),
        tolerance=tolerance,
        like=np.empty(0),
        speeds_up="passes over a large X",
    )
    return kernels is not None


def _has_numba(data: np.ndarray) -> bool:
    """Say whether Numba is installed. If not, and `data` is large, log once what it would save."""
    findings = findings_for(data)
    is_installed = findings.once("Numba is installed", lambda: find_spec("numba") is not None)
    if not is_installed and data.size >= _LEAST_FOR_ADVICE:
        findings.once("advice on Numba", lambda: logger.warning(_ADVICE))
    return is_installed


def _has_contiguous_rows(data: np.ndarray) -> bool:
    """Say whether `data` holds floats in this machine's byte order, side by side in each row."""
    row_stride, column_stride = data.strides
    is_float = any(data.dtype == stored for stored in _STORED_TYPES)
    return is_float and data.flags.aligned and column_stride == data.itemsize and row_stride >= 0


def _flattened(data: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a flat, read-only view of the memory of `data`, and where each of `rows` starts in it.

    Numba compiles anew for each layout of an array, and the flat view gives every `data` the same
    layout.
    """
    step = data.strides[0] // data.itemsize
    length = (len(data) - 1) * step + data.shape[1]
    values = np.lib.stride_tricks.as_strided(data, (length,), (data.itemsize,), writeable=False)
    if values.dtype == np.float16:
        values = values.view(np.uint16)
    return values, rows.astype(np.int64) * step
