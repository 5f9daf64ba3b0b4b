"""Find rows of wide data that are copies, or near copies, of each other.

A few hundred columns show that as well as all do, so the cost does not grow with the width of X.
The distance between two rows is 1 minus the cosine of their standardised values. A row has copies
if the distances to its nearest neighbours, in ascending order, jump after the first few.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from pcovr_gpu.backend import take, to_numpy
from pcovr_gpu.solver.data.outcomes import invert_deviation
from pcovr_gpu.solver.data.problem import Problem
from pcovr_gpu.solver.primitives import slices

# Smaller tables are not checked: in short questionnaires, equal rows are normal.
_MIN_COLUMNS = 100
_MIN_ROWS = 20
# The search for copies uses this many columns, drawn at random.
_SAMPLED_COLUMNS = 256
# This many distances are computed at once, so a small study needs only one symmetric product.
_MAX_DISTANCES_AT_ONCE = 1_000_000
# A large study takes at least this many rows at once, memory permitting, since each batch of rows
# reads the sampled columns of all rows again.
_MIN_ROWS_AT_ONCE = 128
# This many nearest neighbours of each row are looked at, and the first few of them may be copies.
_N_NEIGHBOURS = 19
_MAX_COPIES = 11
# At most this share of smoothly spread data sets may have a row reported.
_FALSE_ALARM_RATE = 1e-4
# A row's other neighbours must be at least this many times as far away as its copies.
_MIN_DISTANCE_RATIO = 1.6
# Smaller distances are rounding error in float32, and are raised to this value.
_DISTANCE_FLOOR = 1e-5


def similar_rows(problem: Problem) -> list[np.ndarray]:
    """Find the sets of rows of X that are far more alike than any others, as row numbers."""
    n_rows = problem.X.shape[0]
    if n_rows < _MIN_ROWS or problem.n_varying < max(_MIN_COLUMNS, n_rows / 2):
        return []
    sample = _unit_rows_in_sampled_columns(problem)
    batch_size = min(problem.X.block_size, max(_MAX_DISTANCES_AT_ONCE, _MIN_ROWS_AT_ONCE * n_rows))
    if sum(map(_count_possible_copies, _distance_batches(sample, batch_size))) < 2:
        return []
    neighbours, distances = _nearest_neighbours(sample, batch_size)
    n_copies = _copies_per_row(distances)

    # A row is paired with each of its copies that has copies itself.
    is_copy = np.arange(_N_NEIGHBOURS) < n_copies[:, None]
    first, rank = np.nonzero(is_copy & (n_copies[neighbours] > 0))
    if len(first) == 0:
        return []
    second = neighbours[first, rank]

    # Sparse rows may agree in the sampled columns by chance, so confirm the pairs in all columns.
    distance_to_others = distances[first, n_copies[first]]
    full_distances = _distances_in_all_columns(problem, first, second)
    is_confirmed = full_distances < distance_to_others / _MIN_DISTANCE_RATIO
    links = scipy.sparse.coo_array(
        (np.ones(is_confirmed.sum()), (first[is_confirmed], second[is_confirmed])), (n_rows, n_rows)
    )
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return [np.flatnonzero(labels == k) for k in np.flatnonzero(np.bincount(labels) > 1)]


def _copies_per_row(distances: np.ndarray) -> np.ndarray:
    """Count each row's neighbours (N,) before the last jump in its `distances` (N, neighbours).

    Among smoothly spread rows, the step in log distance from neighbour j to j + 1, times j, has an
    exponential distribution. A jump is a step that is too large for that.
    """
    log_steps = np.diff(np.log(distances), axis=1)
    scaled_steps = log_steps * np.arange(1, _N_NEIGHBOURS)
    # The median of an exponential distribution is its mean times log 2.
    mean_step = np.median(scaled_steps[:, _MAX_COPIES:]) / np.log(2)
    limit = mean_step * np.log(len(distances) * _MAX_COPIES / _FALSE_ALARM_RATE)
    is_jump = (scaled_steps > limit) & (log_steps > np.log(_MIN_DISTANCE_RATIO))
    n_before_jump = np.where(is_jump[:, :_MAX_COPIES], np.arange(1, _MAX_COPIES + 1), 0)
    return np.asarray(n_before_jump.max(axis=1))


def _unit_rows_in_sampled_columns(problem: Problem) -> np.ndarray:
    """Return k random standardised columns of X on the host, (N, k), with rows of length 1."""
    scaling, rng = problem.scaling, np.random.default_rng(0)
    columns = np.sort(rng.permutation(problem.X.shape[1])[:_SAMPLED_COLUMNS])
    statistics = [scaling.mean, problem.x_variance, scaling.multiplier]
    xp = problem.backend.xp
    mean, variance, multiplier = to_numpy(take(xp.stack(statistics), columns, axis=1))
    values = problem.X.columns(columns) - mean  # This makes a copy, which can be written to.
    if problem.rule.impute:
        values[np.isnan(values)] = 0
    if scaling.basis is not None:
        values -= scaling.basis @ to_numpy(take(scaling.effects, columns, axis=1))
    values *= np.where(multiplier > 0, invert_deviation(np.sqrt(variance)), 0.0)
    values *= invert_deviation(np.sqrt(np.vecdot(values, values)))[:, None]
    return np.asarray(values, dtype=np.float32)


def _distance_batches(sample: np.ndarray, batch_size: int) -> Iterator[np.ndarray]:
    """Yield the distances (n, N) from n consecutive rows to all rows, about `batch_size` at once.

    A row counts as infinitely far from itself.
    """
    for rows in slices(len(sample), batch_size // len(sample)):
        distances = sample[rows] @ sample.T
        np.subtract(1, distances, out=distances)
        np.fill_diagonal(distances[:, rows], np.inf)
        yield distances


def _count_possible_copies(distances: np.ndarray) -> int:
    """Count the rows with only a few others about as near as their nearest, in `distances` (n, N).

    Only such rows can have copies. This is cheaper than finding every row's neighbours.
    """
    nearest = np.maximum(distances.min(axis=1, keepdims=True), _DISTANCE_FLOOR)
    n_near = np.sum(distances < _MIN_DISTANCE_RATIO * nearest, axis=1, dtype=np.int32)
    return int(np.sum(n_near <= _MAX_COPIES))


def _nearest_neighbours(sample: np.ndarray, batch_size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's nearest other rows and their distances, (N, neighbours), nearest first."""
    neighbours, distances = [], []
    for batch in _distance_batches(sample, batch_size):
        nearest = np.argpartition(batch, _N_NEIGHBOURS, axis=1)[:, :_N_NEIGHBOURS]
        unsorted = np.take_along_axis(batch, nearest, axis=1)
        neighbours.append(np.take_along_axis(nearest, np.argsort(unsorted, axis=1), axis=1))
        distances.append(np.sort(unsorted, axis=1))
    return np.vstack(neighbours), np.maximum(np.vstack(distances), _DISTANCE_FLOOR)


def _distances_in_all_columns(
    problem: Problem, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Return the distance between the rows ``first[k]`` and ``second[k]`` of X, for every k."""
    xp, sums = problem.backend.xp, np.zeros((3, len(first)))
    for pairs in slices(len(first), problem.X.block_size // (2 * problem.X.shape[1])):
        a, b = (
            problem.standardised(problem.scaling, rows[pairs]).dense() for rows in (first, second)
        )
        sums[:, pairs] = to_numpy(
            xp.stack([xp.sum(p * q, axis=1) for p, q in ((a, b), (a, a), (b, b))])
        )
    return np.asarray(1 - sums[0] * invert_deviation(np.sqrt(sums[1] * sums[2])))
