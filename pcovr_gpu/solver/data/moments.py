"""The means and scales of X's columns on the training rows of one or many folds.

In shapes, N counts the rows, P the columns, B the folds and C the columns of the confounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from pcovr_gpu.backend import Array, as_like, namespace
from pcovr_gpu.solver.compiled import Reading
from pcovr_gpu.solver.data.blockwise import Matrix
from pcovr_gpu.solver.data.chunkwise import chunkwise
from pcovr_gpu.solver.primitives import eps_of, keep_where, positive_part, reciprocal_or_zero

# The SD, relative to the mean, that rounding can give a column of float64 that is really constant.
FLOAT64_ROUNDING = 16 * float(np.finfo(np.float64).eps)
# X is read fastest in blocks of whole rows, but each such block updates the sums of every column.
# So whole rows are read only for at most this many sets of weights.
_MAX_SUMS_FOR_WHOLE_ROWS = 2


@dataclass(frozen=True, eq=False)
class ScalingRule:
    """The settings by which the columns of X are standardised, which are the same in every fold.

    Without `scale`, columns are only centred. With `impute`, NaN stands for the column's mean. A
    column whose SD is at most `rounding` times its mean is constant.

    Here a block is a set of predictors that the user has named. `blocks` (P,) numbers each
    column's block, and block b gets a share of ‖X‖² in proportion to ``block_weights[b]``.
    """

    scale: bool = True
    impute: bool = False
    rounding: float = FLOAT64_ROUNDING
    blocks: np.ndarray | None = None
    block_weights: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Scaling:
    """The means, scales and confound effects that standardise X, from one set of training rows.

    Standardised X is ``(X - mean - basis @ effects) * multiplier``.
    A column that is constant, or that the confounds explain fully, has multiplier 0.
    """

    mean: Array  # (P,)
    multiplier: Array  # (P,)
    total_variance: Array  # (), of the standardised columns
    n_varying: Array  # (), the number of columns that are not constant
    basis: np.ndarray | None = None  # (N, C) of the confounds, if they are removed from X
    effects: Array | None = None  # (C, P) coefficients of X on `basis`


def column_moments(
    matrix: Matrix, weights: np.ndarray, shift: Array, *, impute: bool
) -> tuple[Array, Array]:
    """Compute the columns' means and variances (B, P) under each row of `weights` (B, N).

    That takes one pass. The sums are taken around `shift` (P,), which has to lie among the weighted
    values, or the variance loses its digits to cancellation.
    """
    backend = matrix.backend
    totals = backend.asarray(weights.sum(axis=1, keepdims=True))
    sums, squares, counts = _power_sums(matrix, backend.asarray(weights), shift, impute=impute)
    means = sums * reciprocal_or_zero(counts if impute else totals)
    # In place, to spare arrays of (B, P): variance = (Σd² - Σd · mean of d) / (N - 1) for the
    # deviations d from `shift`.
    sums *= means
    squares -= sums
    squares /= totals - 1
    means += shift
    return means, positive_part(squares)


@chunkwise(".n, p -> .p, .p, .p")
def _power_sums(
    matrix: Matrix, weights: Array, shift: Array, *, impute: bool
) -> tuple[Array, Array, Array]:
    """Return the weighted sums (B, P) of X - `shift`, of its squares, and of the observed cells.

    Without `impute` every cell is observed, and the last result has no rows.
    """
    backend, shape = matrix.backend, (weights.shape[0], matrix.shape[1])
    counts = backend.zeros(shape if impute else (0, shape[1]))
    deviations = Reading(backend.wide, shift, gaps="zero" if impute else "keep")
    readings = [deviations, replace(deviations, exponent=2)]
    if impute:
        readings.append(replace(deviations, gaps="mark"))
    sweeps = [sweep for each in readings if (sweep := matrix.sweep(each, weights.shape[0]))]
    if len(sweeps) == len(readings):
        sums, squares, *gaps = (sweep.left_product(weights) for sweep in sweeps)
        if impute:
            counts = _weight_of_observed(weights, gaps[0])
        return sums, squares, counts

    xp, sums, squares = backend.xp, backend.zeros(shape), backend.zeros(shape)

    def add_block(rows: slice, columns: slice, block: Array) -> None:
        values = block - shift[columns]
        if impute:
            observed = ~xp.isnan(values)
            values = keep_where(observed, values)
            counts[:, columns] += weights[:, rows] @ xp.astype(observed, backend.wide)
        sums[:, columns] += weights[:, rows] @ values
        values *= values
        squares[:, columns] += weights[:, rows] @ values

    if matrix.n_threads == 1 and weights.shape[0] <= _MAX_SUMS_FOR_WHOLE_ROWS:
        for rows, columns, block in matrix.in_cache().contiguous_blocks():
            add_block(rows, columns, block)
    else:
        matrix.for_cached_blocks(add_block)
    return sums, squares, counts


def _weight_of_observed(weights: Array, weight_of_gaps: Array) -> Array:
    """Subtract the weight (B, P) of each column's NaN cells from the total of `weights` (B, N).

    Where a column has only NaN, the result is exactly 0, and not what rounding leaves.
    """
    xp = namespace(weights)
    observed = xp.sum(weights, axis=1, keepdims=True) - weight_of_gaps
    least_weight = xp.min(xp.where(weights > 0, weights, xp.max(weights)))
    return keep_where(observed > least_weight / 2, observed)


def exact_moments(matrix: Matrix, weights: np.ndarray, *, impute: bool) -> tuple[Array, Array]:
    """Compute the columns' means and variances (P,) under `weights` (N,).

    The sums are taken around one of the rows, so a constant column has a variance of exactly 0.
    """
    xp = matrix.backend.xp
    anchor = int(np.argmax(weights))
    row = matrix.row(anchor)
    shift = xp.astype(row, matrix.backend.wide)
    if impute:
        # That row may have missing values, so find the means first and sum around those.
        shift = keep_where(~xp.isnan(shift), shift)
        shift = column_moments(matrix, weights[None], shift, impute=True)[0][0, :]
    means, variances = column_moments(matrix, weights[None], shift, impute=impute)
    return means[0, :], variances[0, :]


def is_varying(mean: Array, variance: Array, rule: ScalingRule) -> Array:
    """Mark the columns whose variance is more than rounding at their magnitude can produce."""
    return variance > (max(rule.rounding, eps_of(mean)) * mean) ** 2


def scaling_from_moments(mean: Array, variance: Array, rule: ScalingRule) -> Scaling:
    """Build the scaling of columns that have this `mean` and `variance` (..., P)."""
    xp = namespace(mean)
    deviation = xp.sqrt(variance)
    one_if_varying = xp.astype(is_varying(mean, variance, rule), mean.dtype)
    multiplier = one_if_varying
    if rule.scale:
        multiplier = reciprocal_or_zero(deviation) * one_if_varying
    scaled_variance = (deviation * multiplier) ** 2
    if rule.blocks is not None:
        multiplier = multiplier * _block_multiplier(
            scaled_variance, rule.blocks, rule.block_weights
        )
    return Scaling(
        mean, multiplier, xp.sum(scaled_variance, axis=-1), xp.sum(one_if_varying, axis=-1)
    )


def block_membership(blocks: np.ndarray, like: Array) -> Array:
    """Build a matrix (blocks, P) that is 1 where a column belongs to a block of predictors.

    `blocks` (P,) numbers each column's block. The result has the device and type of `like`.
    """
    return as_like(blocks == np.arange(blocks.max() + 1)[:, None], like, like.dtype)


def _block_multiplier(variance: Array, blocks: np.ndarray, weights: tuple[float, ...]) -> Array:
    """Compute the factors (..., P) that give each block of predictors its share of the variance.

    The shares follow `weights`, among the blocks that vary at all. The total stays the same.
    """
    xp = namespace(variance)
    membership = block_membership(blocks, variance)
    block_variance = variance @ membership.mT
    shares = keep_where(block_variance > 0, as_like(np.array(weights), variance, variance.dtype))
    total_variance = xp.sum(block_variance, axis=-1, keepdims=True)
    total_shares = xp.sum(shares, axis=-1, keepdims=True)
    target_variance = shares * (total_variance * reciprocal_or_zero(total_shares))
    return xp.sqrt(target_variance * reciprocal_or_zero(block_variance)) @ membership
