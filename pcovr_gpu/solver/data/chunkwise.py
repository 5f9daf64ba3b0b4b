"""Run a pass over X on each chunk of a Dask array, and put the results together.

A pass is one reading of X. Its results are sums over the cells of X, so the code for a whole X also
works on a single chunk. The chunks form a grid, in which i numbers the rows of chunks and j the
columns of chunks.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from pcovr_gpu.backend import (
    Array,
    Chunks,
    HeldChunk,
    PartialSums,
    SharedArrays,
    add_terms,
    dtype_name,
    on_host,
    resolve_backend,
)
from pcovr_gpu.exceptions import SlowRouteWarning, deferred_warnings, warn_user

F = TypeVar("F", bound=Callable[..., Any])

# Each array comes with its axes, in the notation of `chunkwise`. The key is the position of an
# argument, or the name of a field of `Standardised`.
_ArraysWithAxes = dict[Any, tuple[str, Any]]

# The axes of the arrays that a `Standardised` holds beside its matrix.
_STANDARDISED_AXES = {"mean": "p", "multiplier": "p", "basis": "n.", "effects": ".p"}
# Uploaded chunks leave this much of a device's memory free, for the temporary arrays of a pass.
_RESERVED_DEVICE_BYTES = 2_000_000_000
# A worker's memory is mostly chunks, and a larger block of values could push one to the disk.
_MAX_BLOCK_ON_WORKER = 2_000_000


def chunkwise(signature: str) -> Callable[[F], F]:
    """Let a function of a `Matrix` or a `Standardised` X take a Dask array's chunks too.

    `signature` gives the axes of its other positional arguments and of its results, as in
    ``".n, p -> .p"``: n for X's rows, p for its columns, and a dot for any other. A chunk gets its
    own part of each argument. The chunks' results are joined along n and p. If a result lacks n or
    p, it is summed over the chunks along that axis of X.
    """
    argument_axes, result_axes = (
        [axes.strip() for axes in side.split(",")] for side in signature.split("->")
    )

    def decorate(function: F) -> F:
        @wraps(function)
        def run(X: Any, *arguments: Any, **options: Any) -> Any:
            if not isinstance(getattr(X, "matrix", X).data, Chunks):
                return function(X, *arguments, **options)
            arrays: _ArraysWithAxes = dict(enumerate(zip(argument_axes, arguments, strict=False)))
            results = _run_over_chunks(partial(run, **options), X, arrays, result_axes)
            return results[0] if len(result_axes) == 1 else tuple(results)

        return run  # type: ignore[return-value]

    return decorate


def _run_over_chunks(
    function: Any, X: Any, arrays: _ArraysWithAxes, result_axes: list[str]
) -> list[np.ndarray]:
    """Call `function` on every chunk that holds rows of `X`, and return its assembled results."""
    # The workers get X with its array fields emptied, and fill them with their own chunk's arrays.
    matrix = getattr(X, "matrix", X)
    empty_matrix = replace(matrix, data=None, backend=None, rows=None)
    empty_standardised = None
    if matrix is not X:
        arrays |= {name: (axes, getattr(X, name)) for name, axes in _STANDARDISED_AXES.items()}
        empty_standardised = replace(X, matrix=None, **dict.fromkeys(_STANDARDISED_AXES))

    chunks = matrix.data
    row_positions, column_positions = _chunk_positions(chunks, matrix.rows)
    row_numbers = np.arange(chunks.shape[0]) if matrix.rows is None else matrix.rows
    row_inputs = {
        i: (i, row_numbers[positions] - chunks.starts[0][i], _cut_along(arrays, "n", positions))
        for i, positions in row_positions.items()
    }
    column_inputs = {
        j: (j, _cut_along(arrays, "p", positions)) for j, positions in column_positions.items()
    }

    library_and_device = matrix.backend.on_workers
    backend_options = (*library_and_device, dtype_name(matrix.backend.dtype))
    destination = library_and_device if any(library_and_device) else None
    chunks.hold(partial(_on_device, backend_options, chunks.may_upload), destination)
    task = partial(
        _on_chunk,
        function,
        empty_matrix,
        empty_standardised,
        backend_options,
        result_axes,
        np.geterr(),
    )
    terms = on_host(chunks.summed(task, row_inputs, column_inputs, add_terms))
    chunks.ran_on = min(key[1:] for key in terms if key[0] == "ran on")
    _warn_of_workers(chunks, terms)

    positions_by_axis = {"n": row_positions, "p": column_positions}
    lengths = {"n": matrix.shape[0], "p": matrix.shape[1]}
    return [
        _assemble_result(terms, number, axes, positions_by_axis, lengths)
        for number, axes in enumerate(result_axes)
    ]


def _warn_of_workers(chunks: Chunks, terms: dict[Any, Any]) -> None:
    """Repeat the workers' warnings about their devices, and add one if only some have a GPU.

    The user would not see a worker's own output. Each warning is given once, and not in every pass.
    """
    warnings = sorted((key[1:] for key in terms if key[0] == "warning"), key=str)
    if ("is host", True) in terms and ("is host", False) in terms:
        message = (
            "Some workers use a GPU and others the CPU, and every pass waits for the slowest. Run "
            "`pcovr doctor` on their machines to see why. device='cuda' makes this an error."
        )
        warnings.append((message, SlowRouteWarning))
    for message, category in warnings:
        if message not in chunks.warned_of:
            chunks.warned_of.add(message)
            warn_user(message, category)


def _chunk_positions(
    chunks: Chunks, rows: np.ndarray | None
) -> tuple[dict[int, Any], dict[int, slice]]:
    """Find the positions in `rows` that each i covers, and the columns that each j covers."""
    row_slices = _nonempty_slices(chunks.starts[0])
    column_slices = _nonempty_slices(chunks.starts[1])
    if rows is None:
        return row_slices, column_slices
    chunk_of_row = np.searchsorted(chunks.starts[0], rows, side="right") - 1
    row_positions = {i: np.flatnonzero(chunk_of_row == i) for i in np.unique(chunk_of_row).tolist()}
    return row_positions, column_slices


def _nonempty_slices(boundaries: np.ndarray) -> dict[int, slice]:
    """Map the number of each chunk along one axis to its slice, leaving out empty chunks."""
    return {
        number: slice(start, stop)
        for number, (start, stop) in enumerate(pairwise(boundaries.tolist()))
        if stop > start
    }


def _cut_along(arrays: _ArraysWithAxes, axis: str, positions: Any) -> SharedArrays:
    """Take these `positions` from each of the arrays that have the `axis`, "n" or "p"."""
    pieces = {
        name: None if array is None else array[_index_for(axes, {axis: positions})]
        for name, (axes, array) in arrays.items()
        if axis in axes
    }
    return SharedArrays(pieces)


def _index_for(axes: str, positions: dict[str, Any]) -> tuple[Any, ...]:
    """Build an index that takes `positions` along the axes that it names, and other axes whole."""
    return tuple(positions.get(axis, slice(None)) for axis in axes)


def _assemble_result(
    terms: dict[Any, Any],
    number: int,
    axes: str,
    positions: dict[str, Any],
    lengths: dict[str, int],
) -> np.ndarray:
    """Put the pieces of one result, which `terms` holds under (`number`, i, j), into one array."""
    pieces = {key[1:]: value for key, value in terms.items() if key[0] == number}
    first = next(iter(pieces.values()))
    shape = [lengths.get(axis, size) for axis, size in zip(axes, first.shape, strict=True)]
    result = np.zeros(shape, first.dtype)
    for (i, j), piece in pieces.items():
        result[_index_for(axes, {"n": positions["n"].get(i), "p": positions["p"].get(j)})] = piece
    return result


def _on_device(backend_options: tuple[Any, ...], may_upload: bool, chunk: Array) -> Array:
    """Return a chunk as its worker is to keep it: on the worker's device, if there is room.

    A chunk that would crowd the device stays on the host, and is uploaded anew in every pass.
    """
    with deferred_warnings([]):  # The pass that follows raises the same warnings and reports them.
        backend = resolve_backend(chunk, *backend_options)
    if backend.is_host:
        return np.ascontiguousarray(chunk) if isinstance(chunk, np.ndarray) else chunk
    if backend.holds(chunk):
        return HeldChunk(chunk)
    needed_bytes = chunk.nbytes + _RESERVED_DEVICE_BYTES
    if not may_upload or backend.library.free_memory(backend.device) < needed_bytes:
        return chunk
    with backend.scope():
        return HeldChunk(_to_backend(chunk, backend))


def _to_backend(array: Any, backend: Any) -> Array:
    """Move an array to the backend's device, in the narrowest type that holds it exactly."""
    if array.dtype == np.float16 and backend.library.stores_float16():
        return backend.asarray(array, backend.xp.float16)
    fits_float32 = np.can_cast(array.dtype, np.float32)
    return backend.asarray(array, backend.xp.float32 if fits_float32 else None)


def _on_chunk(
    function: Any,
    empty_matrix: Any,
    empty_standardised: Any,
    backend_options: tuple[Any, ...],
    result_axes: list[str],
    numpy_error_state: Any,
    chunk: Array,
    row_inputs: tuple[int, np.ndarray, SharedArrays],
    column_inputs: tuple[int, SharedArrays],
) -> PartialSums:
    """Call `function` on one chunk, on a worker, and leave its results on the device.

    A result's key is (its number, i, j), with None for an axis that it lacks. Values of equal keys
    are added up later, which sums over that axis. Further keys tell which device did the work, and
    carry any warnings from choosing that device.
    """
    i, rows, row_arrays = row_inputs
    j, column_arrays = column_inputs
    warnings: list[Warning] = []
    with deferred_warnings(warnings):
        backend = resolve_backend(chunk, *backend_options)
    with backend.scope(), np.errstate(**numpy_error_state):
        place, upload = (backend.name, backend.device_name), partial(_to_backend, backend=backend)
        arrays = row_arrays.on(place, upload) | column_arrays.on(place, upload)
        X = replace(empty_matrix, data=chunk, backend=backend).take(rows)
        if backend.is_host:
            X = replace(X, block_size=min(X.block_size, _MAX_BLOCK_ON_WORKER))
        if empty_standardised is not None:
            fields = {name: arrays.pop(name) for name in _STANDARDISED_AXES}
            X = replace(empty_standardised, matrix=X, **fields)
        results = function(X, *(arrays[position] for position in range(len(arrays))))
        if len(result_axes) == 1:
            results = [results]
        terms = {
            (number, i if "n" in axes else None, j if "p" in axes else None): result
            for number, (axes, result) in enumerate(zip(result_axes, results, strict=True))
        }
    facts: list[Any] = [("ran on", *place), ("is host", backend.is_host)]
    facts += [("warning", str(warning), type(warning)) for warning in warnings]
    return PartialSums(terms | dict.fromkeys(facts, 1))
