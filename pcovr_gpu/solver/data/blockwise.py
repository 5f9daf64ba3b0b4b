"""Read X a block at a time, so that no step needs it whole in the working precision.

A block is a rectangle of X's values: some of its rows, or some of its columns. A "pass" is one
reading of all of X. The "kernels" are the compiled routines that multiply X by a few vectors on a
CPU.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcovr_gpu.backend import (
    Array,
    Backend,
    device_of,
    dtype_name,
    library_of,
    map_in_threads,
    namespace,
    take,
    to_numpy,
)
from pcovr_gpu.solver.compiled import Reading, Sweep, widened_float16
from pcovr_gpu.solver.data.chunkwise import chunkwise
from pcovr_gpu.solver.primitives import slices

# A block of this many values fits in a CPU's cache.
_CACHED_BLOCK = 100_000
# Even a block for the cache spans this much of X's long side, so that its products stay efficient.
_MIN_CACHED_BLOCK_LENGTH = 128
# A wide matrix is read in whole rows only if a block has room for this many.
_MIN_ROWS_PER_BLOCK = 8
# A message lists this many items, and counts the rest.
_MAX_LISTED = 5
# Threads share a pass over at least this many values. With fewer, BLAS's idle threads slow them.
LEAST_FOR_THREADS = 20_000_000
# Loading the compiled kernels takes about half a second, which they repay if X has at least this
# many values. The first number applies if X is read in many passes or has to be converted from
# float16, and the second otherwise.
_LEAST_TO_COMPILE_IF_SLOW, _LEAST_TO_COMPILE = 2_000_000, 50_000_000
# With more vectors than this, BLAS is faster than the compiled kernels. The first number applies if
# BLAS can take X as it is stored, and the second if it needs a converted or centred copy of each
# block.
_MAX_VECTORS_FOR_KERNELS, _MAX_VECTORS_IF_CONVERTED = 64, 96
# The limit is higher still if BLAS needs a float64 copy of an X that is stored in a narrower type.
_MAX_VECTORS_IF_WIDENED = 192


@dataclass(frozen=True, eq=False)
class Matrix:
    """A lazy view of some rows of an array, which is read onto a device one block at a time.

    A block has about `block_size` values. `rows` selects rows of `data`, and None means all.
    `data` may be a memory map or an array of any library. Blocks can be views of it, so nothing
    may write to them. If `data` is a Dask array, wrapped in `Chunks`, only functions decorated with
    `chunkwise` can read it.
    """

    data: Array
    backend: Backend
    block_size: int
    rows: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        n_rows = self.data.shape[0] if self.rows is None else len(self.rows)
        return n_rows, self.data.shape[1]

    @property
    def is_wide(self) -> bool:
        """Whether it has at least as many columns as rows."""
        return self.shape[0] <= self.shape[1]

    @property
    def n_threads(self) -> int:
        """The number of threads that may share one pass over this matrix."""
        if math.prod(self.shape) < LEAST_FOR_THREADS:
            return 1
        return self.backend.library.fold_threads()

    @property
    def is_ready(self) -> bool:
        """Whether `data` is the whole matrix, on the device and in the type of the products."""
        backend, data = self.backend, self.data
        if self.rows is not None or not backend.holds(data) or data.dtype != backend.dtype:
            return False
        # NumPy would copy an array with other strides, or multiply it without BLAS.
        return not isinstance(data, np.ndarray) or (data.flags.forc and data.flags.aligned)

    def take(self, rows: np.ndarray) -> "Matrix":
        """Select some of this matrix's rows, without reading them."""
        if len(rows) == self.shape[0] and np.array_equal(rows, np.arange(len(rows))):
            return self
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def widened(self) -> "Matrix":
        """Return the same matrix, with products in the backend's widest floating type."""
        return replace(self, backend=replace(self.backend, dtype=self.backend.wide))

    def in_cache(self) -> "Matrix":
        """Return the same matrix in blocks that fit a CPU's cache, for passes of little work."""
        if not self.backend.is_host:
            return self
        cached_size = max(_CACHED_BLOCK, _MIN_CACHED_BLOCK_LENGTH * min(self.shape))
        return replace(self, block_size=min(self.block_size, cached_size))

    def read(self, rows: slice, columns: slice) -> Array:
        """Read one block onto the device, in float32 if that holds it exactly, or else wider."""
        block = self._stored(rows, columns)
        if self._widens_by_kernel:
            block = widened_float16(block)
        return self.backend.asarray(block, self._block_type)

    def sweep(self, reading: Reading, n_vectors: int, *, repeats: bool = False) -> Sweep | None:
        """Return this matrix for the compiled kernels, or None if they cannot run or do not pay.

        The kernels are to transform each value as `reading` says, and multiply the result by
        `n_vectors` vectors. `repeats` says that they will do so in many passes.
        """
        library, size = self.backend.library, math.prod(self.shape)
        is_slow = repeats or is_float16(self.data)
        if size < (_LEAST_TO_COMPILE_IF_SLOW if is_slow else _LEAST_TO_COMPILE):
            return None
        if not library.runs_host_kernels(self.backend.device) or not _numpy_can_view(self.data):
            return None
        data, dtype = to_numpy(self.data), np.dtype(dtype_name(reading.dtype))
        if self.is_ready and reading.changes_no_value:
            max_vectors = _MAX_VECTORS_FOR_KERNELS
        elif dtype == np.float64 and data.itemsize < dtype.itemsize:
            max_vectors = _MAX_VECTORS_IF_WIDENED
        else:
            max_vectors = _MAX_VECTORS_IF_CONVERTED
        if not 0 < n_vectors <= max_vectors:
            return None
        centre = None if reading.centre is None else to_numpy(reading.centre)
        sweep = Sweep(
            data=data,
            rows=np.arange(self.shape[0]) if self.rows is None else self.rows,
            reading=replace(reading, dtype=dtype, centre=centre),
            n_threads=library.kernel_threads(),
        )
        return sweep if sweep.can_run() else None

    def _stored(self, rows: slice, columns: slice) -> Array:
        """Select one block of `data`, without changing its type or its device."""
        with library_of(self.data).scope(getattr(self.data, "device", None)):
            if self.rows is None:
                return self.data[rows, columns]
            return take(self.data[:, columns], self.rows[rows], axis=0)

    def row(self, number: int) -> Array:
        """Read one row (P,) onto the device."""
        return self.take(np.array([number]))._only_row()[0, :]

    @chunkwise("-> np")
    def _only_row(self) -> Array:
        """Read a matrix of a single row as (1, P). A slice spares the upload of an index."""
        first = 0 if self.rows is None else int(self.rows[0])
        return replace(self, rows=None).read(slice(first, first + 1), slice(None))

    def columns(self, numbers: np.ndarray) -> np.ndarray:
        """Read k distinct whole columns as an array (N, k) of float64 on the host."""
        destinations = np.full(self.shape[1], -1)
        destinations[numbers] = np.arange(len(numbers))
        return self._gather_columns(destinations, count=len(numbers))

    @chunkwise("p -> n.")
    def _gather_columns(self, destinations: np.ndarray, *, count: int) -> np.ndarray:
        """Copy each column j to column ``destinations[j]`` of an array (N, `count`); -1 skips it.

        A chunk of a Dask array has only some of the wanted columns, and leaves the others at 0.
        """
        wanted = np.flatnonzero(destinations >= 0)
        with library_of(self.data).scope(getattr(self.data, "device", None)):
            values = to_numpy(take(self.data, wanted, axis=1))
        if self.rows is not None:
            values = values[self.rows]
        if len(wanted) == count and np.array_equal(destinations[wanted], np.arange(count)):
            return values.astype(np.float64, copy=False)
        gathered = np.zeros((self.shape[0], count))
        gathered[:, destinations[wanted]] = values
        return gathered

    def column_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield (columns, block) for blocks of whole columns."""
        n_rows, n_columns = self.shape
        for columns in slices(n_columns, self.block_size // max(1, n_rows)):
            yield columns, self.read(slice(0, n_rows), columns)

    def row_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield (rows, block) for blocks of whole rows."""
        n_rows, n_columns = self.shape
        for rows in slices(n_rows, self.block_size // n_columns):
            yield rows, self.read(rows, slice(0, n_columns))

    def blocks(self) -> Iterator[tuple[slice, slice, Array]]:
        """Yield (rows, columns, block) for blocks that are cut along the longer side."""
        if self.is_wide:
            return ((slice(None), columns, block) for columns, block in self.column_blocks())
        return ((rows, slice(None), block) for rows, block in self.row_blocks())

    def for_cached_blocks(self, visit: Callable[[slice, slice, Array], None]) -> None:
        """Call ``visit(rows, columns, block)`` for every block of a size that fits a CPU's cache.

        Elementwise work uses one core, so threads share the blocks of a large, wide matrix.
        `visit` may therefore write only to results that belong to the columns it was given.
        """
        n_rows, n_columns = self.shape
        cached = self.in_cache()
        n_threads = min(self.n_threads, self.block_size // cached.block_size)
        if n_threads < 2 or not self.is_wide:
            for rows, columns, block in cached.blocks():
                visit(rows, columns, block)
            return
        all_rows = slice(0, n_rows)
        error_state = np.geterr()  # A new thread does not inherit it.

        def visit_columns(columns: slice) -> None:
            with np.errstate(**error_state):
                visit(slice(None), columns, self.read(all_rows, columns))

        column_slices = list(slices(n_columns, cached.block_size // n_rows))
        list(map_in_threads(visit_columns, column_slices, n_threads))

    def contiguous_blocks(self) -> Iterator[tuple[slice, slice, Array]]:
        """Yield (rows, columns, block), in whole rows if NumPy stores them so and several fit."""
        is_row_major = isinstance(self.data, np.ndarray) and self.data.flags.c_contiguous
        if is_row_major and self.block_size >= _MIN_ROWS_PER_BLOCK * self.shape[1]:
            return ((rows, slice(None), block) for rows, block in self.row_blocks())
        return self.blocks()

    def uploaded(self) -> "Matrix":
        """Copy the matrix to the device, so that later passes need not transfer it again."""
        backend, dtype = self.backend, self._block_type
        if is_float16(self.data) and backend.library.stores_float16():
            dtype = backend.xp.float16
        data = backend.zeros(self.shape, dtype)
        for rows in slices(self.shape[0], self.block_size // self.shape[1]):
            data[rows, :] = backend.asarray(self._stored(rows, slice(None)), dtype)
        return replace(self, data=data, rows=None)

    @cached_property
    def _widens_by_kernel(self) -> bool:
        """Whether `data` is a large array of float16 that NumPy would convert, which is slow."""
        if self.backend.name != "numpy" or not isinstance(self.data, np.ndarray):
            return False
        return is_float16(self.data) and self.data.size >= _LEAST_TO_COMPILE_IF_SLOW

    @cached_property
    def _block_type(self) -> object:
        """The type in which blocks are read. No arithmetic is ever done in float16."""
        return self.backend.xp.float32 if fits_float32(self.data) else self.backend.wide


def _numpy_can_view(data: Array) -> bool:
    """Return whether `data` lies on the host in a floating type that NumPy has too."""
    is_on_host = library_of(data).runs_host_kernels(device_of(data))
    return is_on_host and _type_name(data) in ("float16", "float32", "float64")


def _type_name(data: Array) -> str:
    """Name the type of `data` without its library, as in "float32"."""
    return str(getattr(data.dtype, "name", data.dtype)).rpartition(".")[2]


def is_float16(data: Array) -> bool:
    """Return whether `data` is stored in half precision. torch's bfloat16 is another type."""
    return _type_name(data) == "float16"


def fits_float32(data: Array) -> bool:
    """Return whether float32 holds every value of the type of `data` exactly."""
    xp = namespace(data)
    if xp.isdtype(data.dtype, "real floating"):
        return bool(xp.finfo(data.dtype).bits <= 32)
    return bool(xp.isdtype(data.dtype, "bool") or xp.iinfo(data.dtype).bits <= 16)


def storage_bytes(data: Array) -> int:
    """Return the bytes that a value of `data` takes in a copy on a device: 2, 4 or 8."""
    if is_float16(data):
        return 2
    return 4 if fits_float32(data) else 8


def raise_if_not_finite(matrix: Matrix, name: str, *, allow_nan: bool = False) -> None:
    """Raise an error that names the first rows and columns with NaN or infinity, if any."""
    refused = ["infinity"] if allow_nan else ["infinity", "NaN"]
    in_rows, in_columns = (counts[: len(refused)] > 0 for counts in _count_not_finite(matrix))
    kinds = [kind for kind, row_mask in zip(refused, in_rows, strict=True) if row_mask.any()]
    if not kinds:
        return
    bad_rows, bad_columns = in_rows.any(axis=0), in_columns.any(axis=0)
    row_numbers = np.flatnonzero(bad_rows) if matrix.rows is None else matrix.rows[bad_rows]
    advice = "Drop or correct those values"
    if name == "X" and "NaN" in kinds:
        advice += ", or pass impute=True to fill NaN with the means of the training rows"
    if name == "y" and "NaN" in kinds:
        advice += ", or use CompactPCovR or IndividualModels with partial_outcomes=True"
    raise ValueError(
        f"{name} contains {' and '.join(sorted(kinds))} in {listed('row', row_numbers)} and "
        f"{listed('column', np.flatnonzero(bad_columns))} (counted from 0). {advice}."
    )


@chunkwise("-> .n, .p")
def _count_not_finite(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Count the blocks in which each row (2, N) and each column (2, P) has a bad value.

    The first axis is for infinity and for NaN, in that order.
    """
    xp = matrix.backend.xp
    in_rows, in_columns = (np.zeros((2, length), dtype=int) for length in matrix.shape)
    for rows, columns, block in matrix.blocks():
        for kind, test in enumerate((xp.isinf, xp.isnan)):
            is_bad = test(block)
            bad_rows = to_numpy(xp.any(is_bad, axis=1))
            if bad_rows.any():
                in_rows[kind, rows] += bad_rows
                in_columns[kind, columns] += to_numpy(xp.any(is_bad, axis=0))
    return in_rows, in_columns


def listed(noun: str, numbers: Sequence[Any] | np.ndarray) -> str:
    """Name the first few items for a message, as in "rows 1, 2, 3, 4, 5 and 7 more"."""
    if len(numbers) > 1:
        noun += "s"
    text = f"{noun} {', '.join(map(str, numbers[:_MAX_LISTED]))}"
    if len(numbers) > _MAX_LISTED:
        text += f" and {len(numbers) - _MAX_LISTED} more"
    return text
