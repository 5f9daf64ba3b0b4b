"""A few leading eigenpairs of a diagonal matrix plus a low-rank one, from one small `eigh`.

An eigenvector of diag(d) + uu' with eigenvalue θ is a combination of the columns of u / (θ - d).
The coordinates are split in two. The first ones, the head, are kept as they are. In the rest, the
tail, d lies well below every wanted θ, so the columns at a few fixed values of θ, the nodes, nearly
span the columns at every wanted θ. The matrix is projected on that small space and decomposed there
(the Rayleigh-Ritz method). Everything else is matrix products, which batch well.
"""

import math

import numpy as np

from pcovr_gpu.backend import Array, device_of, eigh_descending, namespace, to_numpy
from pcovr_gpu.solver.primitives import add_to_diagonal, constant, eps_of, reciprocal_or_zero
from pcovr_gpu.solver.steps import Spectrum, roots_above_noise

_HEAD_MARGINS = (8, 16, 32, 64, 128)  # by how much the head may exceed the number of wanted pairs
_MIN_MATRICES_FOR_GRAM_SCHMIDT = 4  # for fewer matrices, QR takes fewer operations
_MIN_SIZE_RATIO = 1.5  # the projected matrix must be this much smaller to repay the projection
_MIN_GAP = 1e-4  # a smaller relative gap between wanted values and tail would need too many nodes
_MAX_GAP = 0.99  # at a gap of 1 the rate of convergence would be 0, which has no logarithm


def leading_of_update(diagonal: Array, update: Array, count: int) -> Spectrum | None:
    """Find the `count` leading eigenpairs of diag(diagonal) + update update'.

    `diagonal` (..., r) descends, and `update` is (..., r, Q). Returns None, never a rough answer,
    if the residuals do not vanish or a full decomposition is as cheap.
    """
    xp, tolerance = namespace(update), eps_of(update) ** 0.75
    diagonal = xp.broadcast_to(diagonal, update.shape[:-1])
    plan = _choose_head_and_nodes(diagonal, count, update.shape[-1], tolerance)
    if plan is None:
        return None
    n_head, nodes = plan
    tail_basis = _tail_basis(diagonal[..., n_head:], update[..., n_head:, :], nodes)
    projected_update = xp.concat(
        [update[..., :n_head, :], tail_basis.mT @ update[..., n_head:, :]], axis=-2
    )
    projected = add_to_diagonal(
        projected_update @ projected_update.mT,
        _pad_with_zeros(diagonal[..., :n_head], projected_update.shape[-2]),
    )
    projected[..., n_head:, n_head:] += tail_basis.mT @ (diagonal[..., n_head:, None] * tail_basis)
    values, coordinates = eigh_descending(projected)
    values, coordinates = values[..., :count], coordinates[..., :count]
    vectors = xp.concat(
        [coordinates[..., :n_head, :], tail_basis @ coordinates[..., n_head:, :]], axis=-2
    )
    residuals = (diagonal[..., None] - values[..., None, :]) * vectors + update @ (
        projected_update.mT @ coordinates
    )
    if not bool(xp.all(xp.max(xp.abs(residuals), axis=(-2, -1)) <= tolerance * values[..., 0])):
        return None
    return Spectrum(roots_above_noise(values, size=diagonal.shape[-1]), vectors)


def _choose_head_and_nodes(
    diagonal: Array, count: int, rank: int, tolerance: float
) -> tuple[int, np.ndarray] | None:
    """Choose the length of the head, and the nodes, that reach `tolerance` in the smallest space.

    A longer head leaves a wider gap between the wanted values and the tail, which takes fewer
    nodes. Each node adds `rank` dimensions. Returns None if no choice is small enough to pay.
    """
    size = diagonal.shape[-1]
    heads = [
        count + margin for margin in _HEAD_MARGINS if (count + margin) * _MIN_SIZE_RATIO < size
    ]
    if not heads:
        return None
    # Slices spare the upload of an index, which would wait for the device.
    picked = [diagonal[..., place] for place in (count - 1, size - 1, *heads)]
    entries = to_numpy(namespace(diagonal).stack(picked, axis=-1))
    entries = entries.reshape(-1, len(heads) + 2).astype(np.float64)
    last_wanted, smallest, tail_starts = entries[:, :1], entries[:, 1:2], entries[:, 2:]
    with np.errstate(all="ignore"):
        # For each length of the head, the narrowest relative gap among all matrices.
        gaps = np.min((last_wanted - tail_starts) / (last_wanted - smallest), axis=0)
    best_dimension, plan = size / _MIN_SIZE_RATIO, None
    for n_head, gap in zip(heads, np.minimum(gaps, _MAX_GAP), strict=True):
        if gap > _MIN_GAP:
            # Each node multiplies the error of the rational interpolation by this factor.
            rate = (1 - gap**0.25) / (2 + 2 * gap**0.25)
            n_nodes = math.ceil(math.log(tolerance / 10) / math.log(rate))
            dimension = n_head + rank * n_nodes
            if dimension < best_dimension:
                # The nodes are Chebyshev points between `gap` and 1, on a logarithmic scale.
                angles = np.pi * (np.arange(n_nodes) + 0.5) / n_nodes
                nodes = gap ** ((1 + np.cos(angles)) / 2)
                best_dimension, plan = dimension, (n_head, nodes)
    return plan


def _tail_basis(diagonal: Array, update: Array, nodes: np.ndarray) -> Array:
    """Return orthonormal columns (..., tail, k) that span update / (θ - diagonal) at all nodes.

    The arguments hold only the tail. A node gives its θ as (θ - d_first) / (θ - d_last), where
    d_first and d_last are the ends of `diagonal`.
    """
    xp, smallest = namespace(update), diagonal[..., -1:]
    position = (diagonal - smallest) * reciprocal_or_zero(diagonal[..., :1] - smallest)
    columns = (
        update[..., None] / (1 - position[..., None] * constant(1 - nodes, update))[..., None, :]
    )
    columns = xp.reshape(columns, (*update.shape[:-1], -1))
    n_matrices = math.prod(columns.shape[:-2])
    if n_matrices >= max(_MIN_MATRICES_FOR_GRAM_SCHMIDT, columns.shape[-1] // 4):
        return orthonormal_columns(columns)
    return xp.linalg.qr(columns)[0]


def orthonormal_columns(stack: Array) -> Array:
    """Orthonormalise the columns of all matrices (..., r, k) at once, by Gram-Schmidt done twice.

    A GPU's QR would loop over the matrices. A column that the earlier ones span, up to rounding,
    becomes 0.
    """
    xp, rows = namespace(stack), stack.mT
    basis = xp.zeros(rows.shape, dtype=rows.dtype, device=device_of(rows))
    infinity = constant(np.inf, rows)
    for k in range(rows.shape[-2]):
        once = twice = rows[..., k : k + 1, :]
        if k > 0:
            earlier = basis[..., :k, :]
            once = once - once @ earlier.mT @ earlier
            twice = once - once @ earlier.mT @ earlier
        # If the second round takes away at least half of the length that the first round left, the
        # remainder is only rounding noise. Dividing by infinity turns it into 0.
        squared_length = twice @ twice.mT
        is_new = squared_length > 0.25 * (once @ once.mT)
        basis[..., k : k + 1, :] = twice / xp.where(is_new, xp.sqrt(squared_length), infinity)
    return basis.mT


def _pad_with_zeros(values: Array, size: int) -> Array:
    """Lengthen the last axis of `values` to `size`, by appending zeros."""
    xp, shape = namespace(values), (*values.shape[:-1], size - values.shape[-1])
    return xp.concat(
        [values, xp.zeros(shape, dtype=values.dtype, device=device_of(values))], axis=-1
    )
