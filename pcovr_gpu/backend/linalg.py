"""Factorise stacks of matrices, with a fallback to SciPy if the library's routine fails.

A "stack" is an array (..., m, n) of matrices of one size. A "batched" routine takes a whole stack
in one call.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from pcovr_gpu.backend.library import Array
from pcovr_gpu.backend.transfer import as_like, device_of, library_of, namespace, to_numpy
from pcovr_gpu.backend.trials import TRIAL_MATRICES, findings_for, size_class, timed
from pcovr_gpu.exceptions import SlowRouteWarning, warn_user

logger = logging.getLogger("pcovr_gpu")

_MAX_ROWS_ALWAYS_STACKED = 32  # every library has long had a truly batched routine up to this size
_MAX_ROWS_UNTIMED = 255  # up to this size, a loop on a GPU mostly waits, so no timing is needed
_MAX_ROWS_TO_STACK = 2047  # a single matrix above this size keeps a GPU busy by itself
_MAX_VALUES_PER_CALL = 2**28  # batched routines count their workspace in 32 bits
_MAX_MATRICES_PER_CALL = 16_000  # torch's batched eigh has failed on twice as many or more
_MIN_SIZE_TO_WARN = 100  # the host factorises a smaller matrix as fast as a GPU does
_MIN_ROWS_TO_HALVE = 256  # splitting a smaller product costs more than its symmetry saves


def eigh_descending(matrices: Array) -> tuple[Array, Array]:
    """Return eigenvalues (..., n), largest first, and eigenvectors (..., n, n) in columns."""
    library = library_of(matrices)
    negated = -matrices  # Negating orders the result without the copy that a flip costs.
    is_within_limit = matrices.shape[-1] <= library.eigh_limit(device_of(matrices))
    stacked = stacks_eigh(negated)
    if is_within_limit and stacked and math.prod(matrices.shape[:-2]) <= _most_per_call(matrices):
        try:
            values, vectors = library.xp.linalg.eigh(negated)
            return -values, vectors
        except Exception as error:
            if not library.is_solver_failure(error):
                raise
            stacked = False  # Taking them one at a time finds out which matrices failed.

    def on_device(matrix: Array) -> Any:
        if not is_within_limit:
            raise np.linalg.LinAlgError("the matrix is past the size limit of eigh")
        return library.xp.linalg.eigh(matrix)

    on_host = partial(scipy.linalg.eigh, driver="evr")
    values, vectors = _factorise(negated, on_device, on_host, stacked=stacked)
    return -values, vectors


def svd(matrices: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD of matrices (..., m, n): U (..., m, r), s (..., r) and V' (..., r, n)."""
    library = library_of(matrices)
    on_host = partial(scipy.linalg.svd, full_matrices=False, lapack_driver="gesvd")
    u, s, vt = _factorise(matrices, library.svd, on_host, stacked=library.stacks_factorisations)
    return u, s, vt


def row_products(rows: Array) -> Array:
    """Return ``rows @ rows.mT`` for matrices (..., n, k), using symmetry to save work on a CPU.

    NumPy does so by itself. For other libraries the rows are halved recursively, and only one of
    the two off-diagonal corners is computed.
    """
    library, n_rows = library_of(rows), rows.shape[-2]
    if (
        library.name == "numpy"
        or not library.is_host(device_of(rows))
        or n_rows < _MIN_ROWS_TO_HALVE
    ):
        return rows @ rows.mT
    xp, top, bottom = library.xp, rows[..., : n_rows // 2, :], rows[..., n_rows // 2 :, :]
    corner = bottom @ top.mT
    halves = [row_products(top), corner.mT], [corner, row_products(bottom)]
    return xp.concat([xp.concat(half, axis=-1) for half in halves], axis=-2)


def try_solve(matrices: Array, right_sides: Array) -> Array | None:
    """Solve each system, or return None if one is exactly singular."""
    library = library_of(matrices)
    try:
        return library.xp.linalg.solve(matrices, right_sides)
    except Exception as error:
        if not library.is_solver_failure(error):
            raise
        return None


def stacks_eigh(matrices: Array) -> bool:
    """Return whether to give `eigh` these matrices (..., n, n) in one call, and not in a loop.

    On a GPU a loop waits for each matrix, so small matrices are stacked, provided that the batched
    routine gives right results. For larger matrices the faster way depends on the GPU, so both ways
    are timed once enough matrices have been seen to repay the timing.
    """
    library, size, count = library_of(matrices), matrices.shape[-1], math.prod(matrices.shape[:-2])
    if library.is_host(device_of(matrices)) or count < 2:
        return library.stacks_factorisations
    if size <= _MAX_ROWS_ALWAYS_STACKED:
        return True
    if size > _MAX_ROWS_TO_STACK:
        return False
    question = f"stack eigh, {size_class(size)}, {matrices.dtype}"
    if size <= _MAX_ROWS_UNTIMED:
        return findings_for(matrices).once(question, partial(_stack_is_right, matrices))
    trial = partial(_stack_is_right_and_faster, matrices)
    is_stack_better = findings_for(matrices).when_it_repays(question, count, trial)
    return library.stacks_factorisations if is_stack_better is None else is_stack_better


def _stack_is_right_and_faster(matrices: Array) -> bool:
    """Test whether one `eigh` of a stack beats a loop, at the size and type of `matrices`."""
    if not _stack_is_right(matrices):
        return False
    library, sample = library_of(matrices), _trial_matrices(matrices)
    eigh = library.xp.linalg.eigh
    try:
        loop_seconds, _ = timed(lambda: _one_at_a_time(sample, eigh), sample)
        stack_seconds, _ = timed(lambda: eigh(sample), sample)
    except Exception as error:
        if not library.is_solver_failure(error):
            raise
        return False
    return stack_seconds < loop_seconds


def _stack_is_right(matrices: Array) -> bool:
    """Test one `eigh` of a stack, at the size and type of `matrices`.

    Batched routines have returned wrong vectors with no error.
    """
    library, size, sample = library_of(matrices), matrices.shape[-1], _trial_matrices(matrices)
    xp = library.xp
    try:
        values, vectors = xp.linalg.eigh(sample)
    except Exception as error:
        if not library.is_solver_failure(error):
            raise
        return False
    identity = xp.eye(size, dtype=sample.dtype, device=device_of(sample))
    errors = [sample @ vectors - vectors * values[:, None, :], vectors.mT @ vectors - identity]
    tolerance = 10 * max(size, 10) * float(xp.finfo(sample.dtype).eps)
    return float(xp.max(xp.abs(xp.stack(errors)))) <= tolerance


def _trial_matrices(like: Array) -> Array:
    """Return a few random symmetric matrices with the size, type and device of `like`.

    The matrices in `like` could be unusually easy to factorise, and so make a poor test.
    """
    size = like.shape[-1]
    noise = np.random.default_rng(0).standard_normal((TRIAL_MATRICES, size, size))
    noise = as_like(noise, like, like.dtype)
    return noise @ noise.mT / (4 * size)


def _factorise(
    matrices: Array,
    on_device: Callable[[Array], Any],
    on_host: Callable[[np.ndarray], Any],
    *,
    stacked: bool,
) -> tuple[Array, ...]:
    """Factorise each matrix by `on_device`, or by `on_host` where that fails.

    With `stacked`, the whole stack is first tried at once. Each factor keeps the batch axes.
    """
    library = library_of(matrices)

    def factorise_one(matrix: Array) -> Any:
        try:
            return on_device(matrix)
        except Exception as error:
            if not library.is_solver_failure(error):
                raise
            _report_host_fallback(matrix, error)
            return [
                as_like(part, matrix, matrix.dtype) for part in _factorise_on_host(matrix, on_host)
            ]

    if stacked and matrices.ndim > 2:
        try:
            return _in_pieces(matrices, on_device)
        except Exception as error:  # the loop below finds out which matrices failed
            if not library.is_solver_failure(error):
                raise
    return _one_at_a_time(matrices, factorise_one)


def _most_per_call(matrices: Array) -> int:
    """Return how many matrices of this size a device's batched routine can take at once."""
    values_per_matrix = max(1, math.prod(matrices.shape[-2:]))
    return max(1, min(_MAX_MATRICES_PER_CALL, _MAX_VALUES_PER_CALL // values_per_matrix))


def _in_pieces(matrices: Array, function: Callable[[Array], Any]) -> tuple[Array, ...]:
    """Apply `function` to a stack, in pieces that a device's batched routines can take."""
    xp, batch, shape = namespace(matrices), matrices.shape[:-2], matrices.shape[-2:]
    count, per_call = math.prod(batch), _most_per_call(matrices)
    if count <= per_call:
        return tuple(function(matrices))
    flat = xp.reshape(matrices, (count, *shape))
    results = [function(flat[k : min(k + per_call, count), ...]) for k in range(0, count, per_call)]
    return tuple(
        xp.reshape(xp.concat(parts), (*batch, *parts[0].shape[1:]))
        for parts in zip(*results, strict=True)
    )


def _report_host_fallback(matrix: Array, error: Exception) -> None:
    """Log that a factorisation failed, and warn if redoing it on the host will be slow."""
    library, device = library_of(matrix), device_of(matrix)
    logger.info("A factorisation failed (%s); using another routine on the host", error)
    if not library.is_host(device) and min(matrix.shape) >= _MIN_SIZE_TO_WARN:
        warn_user(
            f"A matrix of {matrix.shape[0]:,} x {matrix.shape[1]:,} cannot be factorised on "
            f"{library.device_name(device)} ({error}), so that step runs on the CPU. The compact "
            "model with solver='iterative' factorises no large matrix.",
            SlowRouteWarning,
        )


def _factorise_on_host(matrix: Array, on_host: Callable[[np.ndarray], Any]) -> Any:
    """Factorise one matrix in float64 on the host, after the library's own routine has failed."""
    try:
        return on_host(to_numpy(matrix).astype(np.float64, copy=False))
    except ValueError as error:  # LinAlgError, or values that overflowed
        raise np.linalg.LinAlgError(
            f"Two routines failed to factorise a {matrix.shape[0]} x {matrix.shape[1]} matrix "
            f"({error}). Try scale=True, dtype='float64' or solver='svd'."
        ) from error


def _one_at_a_time(matrices: Array, function: Callable[[Array], Any]) -> tuple[Array, ...]:
    """Apply `function` to each matrix of a stack, and stack each of its results."""
    xp = namespace(matrices)
    batch = tuple(matrices.shape[:-2])
    flat = xp.reshape(matrices, (math.prod(batch), *matrices.shape[-2:]))
    results = [function(flat[i, ...]) for i in range(flat.shape[0])]
    return tuple(
        xp.reshape(xp.stack(parts) if len(parts) > 1 else parts[0], (*batch, *parts[0].shape))
        for parts in zip(*results, strict=True)
    )
