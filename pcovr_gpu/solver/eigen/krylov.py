"""The truncated solver: leading eigenpairs by restarted block Krylov iteration.

A block is a set of vectors V that the matrix A multiplies together. Each restart finds the best
approximate eigenpairs (Ritz pairs) in the span of V, AV, A²V, ..., and their vectors become the
next V. The leading eigenpairs are those with the largest eigenvalues. Sigma is the square root of
an eigenvalue, and the "floor" is the level below which a pair is not wanted.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, device_of, eigh_descending, namespace, to_numpy
from pcovr_gpu.solver.primitives import constant, eps_of, gaussian_probes, keep_where, positions
from pcovr_gpu.solver.steps import Spectrum, roots_above_noise

logger = logging.getLogger("pcovr_gpu")

_KRYLOV_DEPTH = 4  # how many blocks V, AV, A²V, ... span each Krylov space
_EXTRA_VECTORS = 8  # vectors added to a block, so that the last wanted pair converges faster
_INITIAL_COUNT = 16  # how many pairs to look for at first, if only a floor says how many are wanted
_MIN_RESTARTS = 20  # about this many restarts are allowed, however much they cost
# A value is surely below the floor if its residual is at most this share of its distance from it.
_CLEARANCE = 0.05


@dataclass(frozen=True)
class Wanted:
    """Which components a fit will use: those whose sigma is above `min_sigma`, up to `count`."""

    min_sigma: float = 0.0
    count: int | None = None


def leading_eigenpairs(
    multiply: Callable[[Array], Array], like: Array, wanted: Wanted
) -> Spectrum | None:
    """Find the `wanted` leading eigenpairs of a stack of positive semi-definite matrices.

    `multiply` applies the matrices (..., n, n) to vectors (..., n, k). `like` (..., n, any) gives
    the batch shape, device and type. The number of pairs doubles until the last has a square root
    below ``wanted.min_sigma`` in every matrix.

    Returns None, never a rough answer, if the residuals do not vanish before a full decomposition
    would have been cheaper.
    """
    xp, size = namespace(like), like.shape[-2]
    max_count = min(wanted.count or size, size)
    count = min(max_count, _INITIAL_COUNT) if wanted.min_sigma > 0 else max_count
    vectors = like[..., :0]
    n_products = 0  # of a matrix with one vector
    while (width := count + _EXTRA_VECTORS) * _KRYLOV_DEPTH <= size:
        if n_products > max(2 * size, _MIN_RESTARTS * _KRYLOV_DEPTH * width):
            break
        # Random vectors fill the block up to its width, at the start and whenever it has grown.
        random = gaussian_probes((size, width), like)[:, vectors.shape[-1] :]
        random = xp.broadcast_to(random, (*like.shape[:-1], random.shape[-1]))
        values, vectors, residuals = _ritz_pairs(multiply, xp.concat([vectors, random], axis=-1))
        n_products += width * _KRYLOV_DEPTH
        host_values, host_residuals = to_numpy(xp.stack([values, residuals]))[..., :count]
        if count < max_count and np.any(host_values[..., -1] > wanted.min_sigma**2):
            count = min(max_count, 2 * count)
            continue
        n_converged = _count_if_settled(
            host_values, host_residuals, wanted.min_sigma**2, eps_of(like)
        )
        if n_converged is not None and _is_orthonormal(vectors):
            is_converged = positions(count, like) < constant(n_converged, like)
            values = keep_where(is_converged, values[..., :count])
            return Spectrum(roots_above_noise(values, size=size), vectors[..., :count])
    logger.info("The truncated solver would not pay here; taking the full decomposition")
    return None


def _ritz_pairs(multiply: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Array]:
    """Find the k leading approximate eigenpairs in the Krylov space of `start` (..., n, k).

    Returns the values (..., k), the vectors (..., n, k) and the norms of their residuals (..., k).
    """
    xp, width = namespace(start), start.shape[-1]
    space = xp.linalg.qr(start)[0]
    images = [multiply(space)]
    for _ in range(_KRYLOV_DEPTH - 1):
        block = images[-1]
        # Orthogonalising once is not enough when the block lies almost inside the space.
        for _ in range(2):
            block = xp.linalg.qr(block - space @ (space.mT @ block))[0]
        space = xp.concat([space, block], axis=-1)
        images.append(multiply(block))
    image = xp.concat(images, axis=-1)
    values, coordinates = eigh_descending(space.mT @ image)
    values, coordinates = values[..., :width], coordinates[..., :width]
    vectors = space @ coordinates
    residuals = image @ coordinates - vectors * values[..., None, :]
    return values, vectors, xp.sqrt(xp.sum(residuals * residuals, axis=-2))


def _count_if_settled(
    values: np.ndarray, residuals: np.ndarray, floor: float, eps: float
) -> np.ndarray | None:
    """Count the leading pairs (..., 1) that have converged, or return None if it is too early.

    `values` and `residuals` are (..., k), and `floor` is on the scale of the eigenvalues. It is too
    early while a pair that has not converged is above the floor, or might still rise above it.
    """
    is_converged = residuals <= np.maximum(eps**0.75 * values, 64 * eps * values[..., :1])
    is_below = values <= floor
    is_surely_below = is_below & (residuals <= _CLEARANCE * (floor - values))
    is_past_first_below = np.cumsum(is_below, axis=-1) > 1
    if not np.all(is_converged | is_surely_below | is_past_first_below):
        return None
    return np.asarray(np.cumprod(is_converged, axis=-1).sum(axis=-1, keepdims=True))


def _is_orthonormal(vectors: Array) -> bool:
    """Return whether the columns of every matrix (..., n, k) are orthonormal, up to rounding."""
    xp = namespace(vectors)
    identity = xp.eye(vectors.shape[-1], dtype=vectors.dtype, device=device_of(vectors))
    return bool(xp.max(xp.abs(vectors.mT @ vectors - identity)) < 100 * eps_of(vectors) ** 0.85)
