"""Factorisations of stacks of matrices that survive a failing or size-limited device routine."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from pcovr_gpu.backend.library import Array
from pcovr_gpu.backend.transfer import as_like, device_of, library_of, namespace, to_numpy

logger = logging.getLogger("pcovr_gpu")


def eigh_descending(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues (..., n), largest first, and eigenvectors (..., n, n) in columns."""
    library = library_of(matrices)

    def on_device(matrix: Array) -> Any:
        if matrix.shape[-1] > library.eigh_limit(device_of(matrix)):
            raise np.linalg.LinAlgError("the matrix is past the size limit of eigh")
        return library.xp.linalg.eigh(matrix)

    # Negating orders the result without the copy that a flip costs.
    values, vectors = _factorise(
        -matrices, on_device, lambda matrix: scipy.linalg.eigh(matrix, driver="evr")
    )
    return -values, vectors


def svd(matrices: Array) -> tuple[Array, Array, Array]:
    """The thin SVD: U (..., m, r), s (..., r) and V' (..., r, n)."""
    u, s, vt = _factorise(
        matrices,
        library_of(matrices).svd,
        lambda matrix: scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd"),
    )
    return u, s, vt


def try_solve(matrices: Array, right_sides: Array) -> Array | None:
    """Solve each system, or return None if one is exactly singular."""
    library = library_of(matrices)
    try:
        return library.xp.linalg.solve(matrices, right_sides)
    except library.linalg_errors:
        return None


def _factorise(
    matrices: Array, on_device: Callable[[Array], Any], on_host: Callable[[np.ndarray], Any]
) -> tuple[Array, ...]:
    library = library_of(matrices)
    failures: tuple[type[Exception], ...] = (np.linalg.LinAlgError, *library.linalg_errors)

    def one(matrix: Array) -> Any:
        try:
            return on_device(matrix)
        except failures as error:
            logger.info("A factorisation failed (%s); using another routine on the host", error)
            return [as_like(part, matrix, matrix.dtype) for part in _rescue(matrix, on_host)]

    if library.stacks_factorisations and matrices.ndim > 2:
        try:
            return tuple(on_device(matrices))
        except failures:
            pass  # the loop finds the matrices that need rescuing
    return _each_matrix(matrices, one)


def _rescue(matrix: Array, on_host: Callable[[np.ndarray], Any]) -> Any:
    try:
        return on_host(to_numpy(matrix).astype(np.float64, copy=False))
    except ValueError as error:  # LinAlgError, or values that overflowed
        raise np.linalg.LinAlgError(
            f"Two routines failed to factorise a {matrix.shape[0]} x {matrix.shape[1]} matrix "
            f"({error}). Try scale=True, dtype='float64' or solver='svd'."
        ) from error


def _each_matrix(matrices: Array, function: Callable[[Array], Any]) -> tuple[Array, ...]:
    xp = namespace(matrices)
    batch = tuple(matrices.shape[:-2])
    flat = xp.reshape(matrices, (math.prod(batch), *matrices.shape[-2:]))
    results = [function(flat[i, ...]) for i in range(flat.shape[0])]
    return tuple(
        xp.reshape(xp.stack(parts) if len(parts) > 1 else parts[0], (*batch, *parts[0].shape))
        for parts in zip(*results, strict=True)
    )
