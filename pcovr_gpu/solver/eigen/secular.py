"""Eigenpairs of a diagonal matrix plus a low-rank one, by the secular equation.

Each rank-one term costs elementwise work and matrix-vector products, which batch on a GPU where
`eigh` does not.
"""

import math
from functools import partial

import numpy as np

from pcovr_gpu.backend import (
    MATRICES_BEFORE_TRIAL,
    TRIAL_MATRICES,
    Array,
    device_of,
    eigh_descending,
    findings_for,
    library_of,
    namespace,
    size_class,
    stacks_eigh,
    timed,
    to_numpy,
)
from pcovr_gpu.solver.eigen.kernels import REFERENCE, kernel_for
from pcovr_gpu.solver.primitives import add_to_diagonal, eps_of, gaussian_probes, positions

_CHECK_TOLERANCE = 1e-11
_LEAST_VALUES = 40_000  # in a stack, for the calls of one update to be worth making


def secular_pays(update: Array) -> bool:
    """Whether the secular equation beats `eigh` for this stack of updates (..., r, Q)."""
    *batch, size, rank = update.shape
    count = math.prod(batch)
    if eps_of(update) > 1e-10 or size < 16 * rank or count * size**2 < _LEAST_VALUES:
        return False
    if not library_of(update).is_host(device_of(update)):
        question = f"highest rank for the secular equation, {size_class(size)}"
        trial = partial(_time_against_eigh, size, update)
        if (most := findings_for(update).when_it_repays(question, count, trial)) is not None:
            return bool(rank <= most)
    if kernel_for(update) is not REFERENCE:
        return bool(rank <= 3 + size // 32)
    return bool(rank <= 3 + size // 400 and count * size**2 >= _LEAST_VALUES * rank)


def describe_choices(like: Array, size: int) -> str:
    """What a long job on the device of this float64 array does with matrices of this size."""
    xp = namespace(like)
    zero = xp.zeros((), dtype=like.dtype, device=device_of(like))
    shapes = [(MATRICES_BEFORE_TRIAL, size, rank) for rank in range(1, size + 1)]
    highest = sum(secular_pays(xp.broadcast_to(zero, shape)) for shape in shapes)
    way = "in stacks" if stacks_eigh(xp.broadcast_to(zero, shapes[-1])) else "one at a time"
    return f"eigh {way}; the secular equation for up to {highest} outcomes"


def low_rank_update(diagonal: Array, update: Array, carried: Array) -> tuple[Array, Array]:
    """Eigenvalues (..., r) of diag(`diagonal`) + `update` `update`', and `carried` @ eigenvectors.

    `diagonal` (..., r) descends, `update` is (..., r, Q) and `carried` (..., k, r). A matrix whose
    result fails the check, as ties in the diagonal make it, goes to `eigh`.
    """
    xp, batch, (size, rank) = namespace(update), update.shape[:-2], update.shape[-2:]
    diagonal = xp.reshape(xp.broadcast_to(diagonal, (*batch, size)), (-1, size))
    update = xp.reshape(update, (-1, size, rank))
    carried = xp.reshape(carried, (-1, *carried.shape[-2:]))
    # The row of ones touches every eigenvector, so its length tests their orthogonality.
    start = xp.concat([update.mT, xp.ones_like(diagonal)[:, None, :], carried], axis=1)
    values, rows = diagonal, start
    with np.errstate(all="ignore"):
        for _ in range(rank):
            values, rows = _rank_one_update(values, rows[:, 0, :], rows[:, 1:, :])
        lengths = xp.sum(rows[:, 0, :] ** 2, axis=-1)
        passed = to_numpy(xp.abs(lengths / size - 1) < _CHECK_TOLERANCE)
    rows = rows[:, 1:, :]
    for i in map(int, np.flatnonzero(~passed)):
        matrix = add_to_diagonal(update[i, ...] @ update[i, ...].mT, diagonal[i, :])
        values[i, :], vectors = eigh_descending(matrix)
        rows[i, ...] = carried[i, ...] @ vectors
    return xp.reshape(values, (*batch, size)), xp.reshape(rows, (*batch, *rows.shape[-2:]))


def _rank_one_update(poles: Array, z: Array, rows: Array) -> tuple[Array, Array]:
    """Eigenvalues of diag(poles) + zz' (B, r), and `rows` (B, k, r) times its eigenvectors."""
    xp, kernel = namespace(poles), kernel_for(poles)
    # An entry this small changes nothing, and it keeps each root off its pole.
    least = eps_of(z) ** 2 * xp.sqrt(poles[:, :1])
    z = xp.where(xp.abs(z) > least, z, least)
    origin, offset = kernel.find_roots(poles, z * z)
    return origin + offset, kernel.turn_rows(rows, poles, z, origin, offset)


def _time_against_eigh(size: int, like: Array) -> int:
    """How many rank-one updates of this size take the device as long as one `eigh`."""
    xp, z = namespace(like), gaussian_probes((TRIAL_MATRICES, size), like) / size
    poles = xp.broadcast_to(1 - positions(size, like) / size, z.shape)
    rows = xp.broadcast_to(z[:, None, :], (TRIAL_MATRICES, max(1, size // 9), size))
    matrices = add_to_diagonal(z[:, :, None] * z[:, None, :], poles)
    with np.errstate(all="ignore"):
        update, _ = timed(lambda: _rank_one_update(poles, z, rows), like)
    return int(timed(lambda: eigh_descending(matrices), like)[0] / update)
