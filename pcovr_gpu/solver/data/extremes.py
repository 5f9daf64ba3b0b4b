"""Find outliers: the few cells or rows that outweigh all others.

One light pass over X sums powers of z, the standardised values. Only the columns and rows whose
sums are suspect are looked at again, so clean data cost no more than that pass.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.special

from pcovr_gpu.backend import Array, namespace, to_numpy
from pcovr_gpu.solver.data.chunkwise import chunkwise
from pcovr_gpu.solver.data.problem import Problem
from pcovr_gpu.solver.data.products import Standardised
from pcovr_gpu.solver.primitives import keep_where, reciprocal_or_zero, slices

# With fewer rows, nothing shows what is usual.
_MIN_ROWS = 12
# Extreme cells dominate a column if they hold more than this share of its sum of squares.
_DOMINANT_SHARE = 0.4
# At most this share of normally distributed data sets may have a cell reported.
_FALSE_ALARM_RATE = 1e-4
# The t quantile for that rate is widened by this factor, to err on the side of reporting nothing.
_QUANTILE_MARGIN = 1.2
# A column of whole numbers with at most this range is taken for a rating scale.
_WIDEST_RATING_SCALE = 10
# When whole rows are judged, no cell counts for more than this z², which is 4 SDs.
_MAX_SQUARED_Z = 16.0
# At most this many columns of X are read again and looked at closely.
_MAX_SUSPECT_COLUMNS = 500
# A cell is extreme if it lies this many SDs of the other values from the median. The limit for y
# is lower, since one outcome matters more than one of many predictors.
FAR_IN_X = 10.0
FAR_IN_Y = 6.0


def few_of(n_rows: int) -> int:
    """Return how many rows count as a few: 1 to 3 in a small sample, and 2% in a large one."""
    return max(1, min(3, n_rows // 10), n_rows // 50)


def extreme_cells(values: np.ndarray, far: float, n_columns: int | None = None) -> np.ndarray:
    """Mark the cells of `values` (N, k) that lie `far` SDs out and dominate their column.

    `n_columns` is how many columns these k were picked from. Rating scales and indicators have
    no extreme cells, however rare an answer is.
    """
    n_rows, few = len(values), few_of(len(values))
    if n_rows < _MIN_ROWS:
        return np.zeros(values.shape, dtype=bool)
    # nanmedian is far slower, so it is used only where it is needed.
    median = np.nanmedian if np.isnan(values).any() else np.median
    offsets = np.nan_to_num(values - median(values, axis=0))
    squares = offsets**2
    dominant_sum = _DOMINANT_SHARE * squares.sum(axis=0)
    if np.all(few * squares.max(axis=0) <= dominant_sum):
        return np.zeros(values.shape, dtype=bool)  # Not even the largest few could dominate.

    other_squares = np.partition(squares, n_rows - few, axis=0)[:-few]
    # Where most values equal the median, as in counts and sparse connectomes, the SD understates
    # how far the remaining values usually lie. The largest of them is then the yardstick.
    is_sparse = np.mean(other_squares == 0, axis=0) > 0.5
    usual_square = np.where(is_sparse, other_squares.max(axis=0), other_squares.mean(axis=0))
    rate_per_cell = _FALSE_ALARM_RATE / (n_rows * (n_columns or values.shape[1]))
    far = max(far, -_QUANTILE_MARGIN * scipy.special.stdtrit(n_rows - few - 1, rate_per_cell))
    is_far = squares > far**2 * usual_square

    is_dominated = np.sum(np.where(is_far, squares, 0.0), axis=0) > dominant_sum
    is_rating = ~np.any(values % 1 > 0, axis=0) & (np.ptp(offsets, axis=0) <= _WIDEST_RATING_SCALE)
    are_few = is_far.sum(axis=0) <= few
    return np.asarray(is_far & is_dominated & ~is_rating & (usual_square > 0) & are_few)


def extremes_of_x(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Find X's extreme cells, as pairs (k, 2) of row and column, and its extreme whole rows.

    A row that has an extreme cell is not listed among the whole rows.
    """
    xp, n_rows = problem.backend.xp, problem.X.shape[0]
    cells, rows = np.zeros((0, 2), dtype=int), np.zeros(0, dtype=int)
    if n_rows < _MIN_ROWS:
        return cells, rows
    # In absurd units the fourth powers overflow. The only harm is that the screening misses them.
    with np.errstate(all="ignore"):
        row_squares, fourth_powers = _sums_of_z_powers(problem, np.inf)
    is_suspect = fourth_powers > _suspect_fourth_power_sum(n_rows)
    has_suspect_columns, has_suspect_rows = to_numpy(
        xp.stack([xp.any(is_suspect), xp.any(_are_extreme_rows(row_squares))])
    )
    if has_suspect_columns:
        cells = _extreme_cells_in_suspect_columns(problem, to_numpy(fourth_powers))
    if has_suspect_rows:
        # Look again with a cap on each cell, so that no single one can make its row stand out.
        capped_squares, _ = _sums_of_z_powers(problem, _MAX_SQUARED_Z)
        rows = np.flatnonzero(to_numpy(_are_extreme_rows(capped_squares)))
    return cells, np.setdiff1d(rows, cells[:, 0])


def _extreme_cells_in_suspect_columns(problem: Problem, fourth_powers: np.ndarray) -> np.ndarray:
    """Read the columns with the largest sums (P,) of z⁴, and return their extreme cells (k, 2)."""
    n_rows, n_columns = problem.X.shape
    # In a wide X a cell must lie further out, or the rest of its own row drowns it.
    far = max(FAR_IN_X, math.sqrt(n_columns) / 2)
    n_suspects = int(np.sum(fourth_powers > _suspect_fourth_power_sum(n_rows)))
    cells = []
    for batch in slices(min(_MAX_SUSPECT_COLUMNS, n_suspects), problem.X.block_size // n_rows):
        suspects = np.argsort(-fourth_powers, kind="stable")[batch]
        rows, positions = np.nonzero(extreme_cells(problem.X.columns(suspects), far, n_columns))
        cells.append(np.column_stack([rows, suspects[positions]]))
    return np.vstack(cells)


def _suspect_fourth_power_sum(n_rows: int) -> float:
    """Return a lower bound on the sum of z⁴ in a column that has extreme cells.

    Extreme cells both lie far out and dominate their column, and each condition gives a bound. The
    bound for lying far out allows for the cells' inflating the SD, which caps their z. The factors
    0.7 and 0.9 are margins of safety.
    """
    few = few_of(n_rows)
    if_far = min(k * (n_rows / (k + n_rows / FAR_IN_X**2)) ** 2 for k in (1, few))
    return max(0.7 * if_far, 0.9 * (_DOMINANT_SHARE * n_rows) ** 2 / few)


def _sums_of_z_powers(problem: Problem, cap: float) -> tuple[Array, Array]:
    """Sum z² along each row (N,) and z⁴ down each column (P,), with no z² above `cap`."""
    is_used = problem.scaling.multiplier > 0
    inverse_variance = keep_where(is_used, reciprocal_or_zero(problem.x_variance))
    X = replace(problem.standardised(problem.scaling), matrix=problem.X.widened())
    caps = cap * problem.x_variance if cap < np.inf else None
    row_squares, fourth_powers = _sums_of_centred_powers(X, inverse_variance, caps)
    return row_squares, fourth_powers * inverse_variance * inverse_variance


@chunkwise("p, p -> n, p")
def _sums_of_centred_powers(
    X: Standardised, weights: Array, caps: Array | None
) -> tuple[Array, Array]:
    """Sum the centred X's squares along each row (N,), and its fourth powers down each column (P,).

    The row sums weigh the columns by `weights` (P,). Any `caps` (P,) limit each column's squares.
    """
    backend, (n_rows, n_columns) = X.matrix.backend, X.matrix.shape
    row_squares, fourth_powers = backend.zeros((n_rows,)), backend.zeros((n_columns,))
    ones = row_squares + 1
    of_squares, of_fourth_powers = X.centred_sweep(1, exponent=2), X.centred_sweep(1, exponent=4)
    if caps is None and of_squares and of_fourth_powers:
        row_squares = of_squares.right_product(weights[None, :])[0, :]
        return row_squares, of_fourth_powers.left_product(ones[None, :])[0, :]
    for rows, columns, block in X.matrix.in_cache().contiguous_blocks():
        squares = X.centre(block, columns, rows)
        squares *= squares
        if caps is not None:
            squares = backend.xp.minimum(squares, caps[columns])
        row_squares[rows] += squares @ weights[columns]
        squares *= squares
        fourth_powers[columns] += ones[rows] @ squares
    return row_squares, fourth_powers


def _are_extreme_rows(row_squares: Array) -> Array:
    """Mark the rows (N,) whose sum of z² lies far above the median row's.

    The unit of distance is the gap from the median to the 90th percentile. The limit holds even if
    one normal factor drives all columns, which is the most skewed case.
    """
    xp, n_rows = namespace(row_squares), row_squares.shape[0]
    ordered = xp.sort(row_squares)
    median, percentile_90 = ordered[n_rows // 2], ordered[n_rows * 9 // 10 - 1]
    n_gaps = 12 + 2 * math.log10(n_rows) + 500 / n_rows
    limit = xp.maximum(3 * median, median + n_gaps * (percentile_90 - median))
    # Rows of a few discrete values can tie, which shows no spread to judge by.
    return (percentile_90 > median) & (row_squares > limit)
