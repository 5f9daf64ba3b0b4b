"""Resamples: folds that hold nothing out, and share their products with X.

A resample's standardised X is (I - RR') X₀ diag(multiplier) in its own rows. X₀ is X centred by the
means of all rows, `multiplier` holds the resample's scale factors, and R is an orthonormal basis of
the resample's mean and confounds. So one product with X₀ serves many resamples, and only small
arrays are corrected for each. In shapes, K counts the resamples, n the rows of one, N all rows and
P the predictors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pcovr_gpu.backend import Array, as_like, row_products, take, to_numpy
from pcovr_gpu.solver.data import (
    FoldSummary,
    HeldOutOutcomes,
    Problem,
    ScaledFold,
    Standardised,
    removed_rank,
)
from pcovr_gpu.solver.factorise.gram import Gram
from pcovr_gpu.solver.primitives import column_slices, stack


def wide_grams_of_resamples(problem: Problem, folds: Sequence[ScaledFold]) -> Gram:
    """Compute XX' (K, n, n) of resamples of one size, all together as one batch."""
    backend, xp = problem.backend, problem.backend.xp
    rows = np.stack([each.fold.train for each in folds])
    weights = problem.weights[rows]
    removed = np.stack([problem.removed_directions(each) for each in folds])
    y_train = np.stack([each.y_train for each in folds])
    free_rows = [len(each.fold.train) - 1 - removed_rank(each.removal) for each in folds]
    held_out = vars(stack([each.y_held_out for each in folds])).values()
    # X has lost the `removed` directions, so it cannot predict the part of Y that lies in them.
    cross = y_train - removed @ (removed.mT @ y_train)
    known_null, cross, roots, train_weight, free_rows, *outcomes = backend.asarrays(
        removed, cross, np.sqrt(weights), weights.sum(axis=1), np.array(free_rows), *held_out
    )

    blocks = _scaled_blocks(problem, folds, rows)
    matrix = backend.asarray(row_products(next(blocks)))
    for block in blocks:
        matrix += row_products(block)
    if np.any(weights != 1):
        matrix *= roots[:, :, None] * roots[:, None, :]
    # With G = `matrix` and A = GR - RR'GR / 2, (I - RR') G (I - RR') equals G - RA' - AR'.
    offsets = matrix @ known_null
    offsets -= known_null @ (known_null.mT @ offsets) / 2
    matrix -= xp.concat([known_null, offsets], axis=2) @ xp.concat([offsets, known_null], axis=2).mT

    n_varying = stack([each.scaling.n_varying for each in folds])
    nothing = backend.zeros((len(folds),))
    summary = FoldSummary(
        x_norm=stack([each.scaling.total_variance for each in folds]) * (train_weight - 1),
        n_varying=n_varying,
        train_weight=train_weight,
        test_weight=nothing,
        x_test_norm=nothing,
        outcomes=HeldOutOutcomes(*outcomes),
    )
    return Gram(
        dual=True,
        matrix=matrix,
        cross=cross,
        held_out=matrix[:, :0, :],
        known_null=known_null,
        highest_rank=xp.minimum(n_varying, free_rows),
        summary=summary,
    )


def _scaled_blocks(
    problem: Problem, folds: Sequence[ScaledFold], rows: np.ndarray
) -> Iterator[Array]:
    """Yield some columns at a time (K, n, columns) of the resamples' `rows` (K, n) of X.

    They are in each resample's own scale, but may still hold some of its mean and confounds.
    """
    backend, X = problem.backend, problem.X
    multipliers = backend.asarray(stack([each.scaling.multiplier for each in folds]), backend.dtype)
    numbers, n_rows = as_like(rows, multipliers), X.shape[0]
    # The rows of all resamples together must fit in one block.
    X = replace(X, block_size=min(X.block_size, X.block_size * n_rows // rows.size))
    shares_sums = all(each.shares_sums for each in folds)
    centrings = [problem.scaling] if shares_sums else [each.scaling for each in folds]
    views = [problem.standardised(scaling) for scaling in centrings]
    for columns, block in X.column_blocks():
        if shares_sums:
            values = take(views[0].centre(block, columns), backend.xp.reshape(numbers, (-1,)), 0)
            values = backend.xp.reshape(values, (*rows.shape, -1))
        else:
            centred = (view.centre(block, columns) for view in views)
            values = stack([take(each, numbers[k, :], 0) for k, each in enumerate(centred)])
        values *= multipliers[:, None, columns]
        yield values


class ResampleProducts:
    """Multiplies each resample's standardised X by a matrix of its own, in one pass for all.

    Both the matrices and the products are on the host. `multipliers` (K, P) are those of the
    resamples' scalings, on the host too. Rows are not weighted. A resample that would lose digits
    by sharing X₀ takes a pass of its own.
    """

    def __init__(
        self, problem: Problem, folds: Sequence[ScaledFold], multipliers: np.ndarray
    ) -> None:
        self.problem, self.folds, self.multipliers = problem, folds, multipliers

    def times(self, rights: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Multiply the X (n, P) of each resample k by ``rights[k]`` (P, any)."""
        products = {}
        for X, numbers in self._passes(rights):
            scaled = [rights[k] * self.multipliers[k, :, None] for k in numbers]
            joined = to_numpy(X.times(self.problem.backend.asarray(np.hstack(scaled))))
            for k, columns in zip(numbers, column_slices(scaled), strict=True):
                products[k] = self._projected(k, joined[self.folds[k].fold.train, columns])
        return products

    def transpose_times(self, rights: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Multiply the X' (P, n) of each resample k by ``rights[k]`` (n, any).

        No resample may repeat a row.
        """
        products = {}
        for X, numbers in self._passes(rights):
            places = column_slices(rights[k] for k in numbers)
            spread = np.zeros((X.matrix.shape[0], places[-1].stop))
            for k, columns in zip(numbers, places, strict=True):
                spread[self.folds[k].fold.train, columns] = self._projected(k, rights[k])
            joined = to_numpy(X.transpose_times(self.problem.backend.asarray(spread)))
            for k, columns in zip(numbers, places, strict=True):
                products[k] = joined[:, columns] * self.multipliers[k, :, None]
        return products

    def _passes(self, rights: dict[int, np.ndarray]) -> Iterator[tuple[Standardised, list[int]]]:
        """Yield a centred X (N, P) for each pass, with the numbers of the resamples it serves."""
        sharing = [k for k in rights if self.folds[k].shares_sums]
        passes = [(self.folds[k].scaling, [k]) for k in rights if k not in sharing]
        if sharing:
            passes.append((self.problem.scaling, sharing))
        for scaling, numbers in passes:
            # Only `problem.scaling` itself lets the means be subtracted after a product, a shortcut
            # that needs the multipliers. They are dropped here, so a copy of the scaling is passed.
            yield replace(self.problem.standardised(replace(scaling)), multiplier=None), numbers

    def _projected(self, k: int, values: np.ndarray) -> np.ndarray:
        """Return `values` (n, any) without the mean and the confounds of resample `k`."""
        removed = self.problem.removed_directions(self.folds[k])
        return np.asarray(values - removed @ (removed.T @ values))
