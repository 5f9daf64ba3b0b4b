"""All eigenpairs of a diagonal matrix plus a low-rank one, by the secular equation.

The low-rank update (r, Q) is added one column at a time; in a fit, Q is the number of outcomes.
Each column costs elementwise work and matrix-vector products, which batch well on a GPU, where
`eigh` does not. For one column z, the eigenvalues of diag(poles) + zz' are the roots of the secular
equation, which `roots.py` explains.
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

_ORTHOGONALITY_TOLERANCE = 1e-11  # how far the eigenvectors may change a squared length, relatively
_MIN_STACK_VALUES = 40_000  # with fewer entries in all matrices, the overhead of calls dominates
_MIN_SIZE_PER_RANK = 16  # an update of higher rank than size / 16 always goes to `eigh`
_MAX_EPS = 1e-10  # a machine epsilon that float64 meets and float32 does not


def secular_pays(update: Array) -> bool:
    """Return whether the secular equation is faster than `eigh` for these updates (..., r, Q).

    The equation is used only in float64. On a GPU, both ways are timed once enough matrices have
    been seen to repay the timing. Otherwise a rule of thumb gives the highest rank Q at which the
    equation pays, and that rank is higher for compiled code.
    """
    *batch, size, rank = update.shape
    n_matrices = math.prod(batch)
    n_values = n_matrices * size**2
    if (
        eps_of(update) > _MAX_EPS
        or size < _MIN_SIZE_PER_RANK * rank
        or n_values < _MIN_STACK_VALUES
    ):
        return False
    if not library_of(update).is_host(device_of(update)):
        question = f"highest rank for the secular equation, {size_class(size)}"
        trial = partial(_time_against_eigh, size, update)
        highest_rank = findings_for(update).when_it_repays(question, n_matrices, trial)
        if highest_rank is not None:
            return bool(rank <= highest_rank)
    if kernel_for(update) is not REFERENCE:
        return bool(rank <= 3 + size // 32)
    return bool(rank <= 3 + size // 400 and n_values >= _MIN_STACK_VALUES * rank)


def describe_choices(like: Array, size: int) -> str:
    """Say in words how a long job would decompose matrices of `size` rows, for `pcovr doctor`.

    `like` is a float64 array on the device in question.
    """
    xp = namespace(like)
    zero = xp.zeros((), dtype=like.dtype, device=device_of(like))
    shapes = [(MATRICES_BEFORE_TRIAL, size, rank) for rank in range(1, size + 1)]
    highest_rank = sum(secular_pays(xp.broadcast_to(zero, shape)) for shape in shapes)
    way = "in stacks" if stacks_eigh(xp.broadcast_to(zero, shapes[-1])) else "one at a time"
    return f"eigh {way}; the secular equation for up to {highest_rank} outcomes"


def low_rank_update(diagonal: Array, update: Array, carried: Array) -> tuple[Array, Array]:
    """Decompose diag(diagonal) + update update', and apply its eigenvectors E to some rows.

    `diagonal` (..., r) descends, `update` is (..., r, Q) and `carried` is (..., k, r). Returns the
    eigenvalues (..., r), largest first, and ``carried @ E`` (..., k, r). A matrix whose vectors
    fail a check of orthogonality, as happens with ties in the diagonal, is redone by `eigh`.
    """
    xp, batch, (size, rank) = namespace(update), update.shape[:-2], update.shape[-2:]
    diagonal = xp.reshape(xp.broadcast_to(diagonal, (*batch, size)), (-1, size))
    update = xp.reshape(update, (-1, size, rank))
    carried = xp.reshape(carried, (-1, *carried.shape[-2:]))
    # Each step uses up the first row as its update, and multiplies the rest by its eigenvectors.
    # A row of ones goes along as a check: orthogonal eigenvectors leave its length unchanged.
    start = xp.concat([update.mT, xp.ones_like(diagonal)[:, None, :], carried], axis=1)
    values, rows = diagonal, start
    with np.errstate(all="ignore"):
        for _ in range(rank):
            values, rows = _rank_one_update(values, rows[:, 0, :], rows[:, 1:, :])
        squared_lengths = xp.sum(rows[:, 0, :] ** 2, axis=-1)
        passed = to_numpy(xp.abs(squared_lengths / size - 1) < _ORTHOGONALITY_TOLERANCE)
    rows = rows[:, 1:, :]
    for i in map(int, np.flatnonzero(~passed)):
        matrix = add_to_diagonal(update[i, ...] @ update[i, ...].mT, diagonal[i, :])
        values[i, :], vectors = eigh_descending(matrix)
        rows[i, ...] = carried[i, ...] @ vectors
    return xp.reshape(values, (*batch, size)), xp.reshape(rows, (*batch, *rows.shape[-2:]))


def _rank_one_update(poles: Array, z: Array, rows: Array) -> tuple[Array, Array]:
    """Return the eigenvalues (B, r) of diag(poles) + zz', and `rows` (B, k, r) @ eigenvectors."""
    xp, kernel = namespace(poles), kernel_for(poles)
    # A zero in z would put a root exactly on its pole. An entry this small avoids that, and changes
    # nothing else.
    min_entry = eps_of(z) ** 2 * xp.sqrt(poles[:, :1])
    z = xp.where(xp.abs(z) > min_entry, z, min_entry)
    origin, offset = kernel.find_roots(poles, z * z)
    return origin + offset, kernel.turn_rows(rows, poles, z, origin, offset)


def _time_against_eigh(size: int, like: Array) -> int:
    """Measure how many rank-one updates take as long as one `eigh`, on the device of `like`."""
    xp, z = namespace(like), gaussian_probes((TRIAL_MATRICES, size), like) / size
    poles = xp.broadcast_to(1 - positions(size, like) / size, z.shape)
    rows = xp.broadcast_to(z[:, None, :], (TRIAL_MATRICES, max(1, size // 9), size))
    matrices = add_to_diagonal(z[:, :, None] * z[:, None, :], poles)
    with np.errstate(all="ignore"):
        update_seconds, _ = timed(lambda: _rank_one_update(poles, z, rows), like)
    eigh_seconds, _ = timed(lambda: eigh_descending(matrices), like)
    return int(eigh_seconds / update_seconds)
