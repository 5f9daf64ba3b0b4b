"""Compute the Gram matrices X'X of the folds of tall data, which has more rows than columns.

X has P columns and Y has Q. The "sums" of a matrix A are its cross-products A'A, which are sums
over its rows. The "whole sample" is all N rows, and a fold holds out m of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pcovr_gpu.backend import Array, eigh_descending, namespace
from pcovr_gpu.solver.data import Problem, Removal, ScaledFold, Standardised, scale_whole, summarise
from pcovr_gpu.solver.factorise.gram import Gram, highest_rank
from pcovr_gpu.solver.primitives import positive_part, reciprocal_or_zero

# Held-out rows are compressed if they outnumber the columns of [X, Y] by more than this factor.
# With fewer rows, compressing costs more than it saves.
COMPRESS_ABOVE = 4


class TallGrams:
    """Computes X'X and X'Y of each fold, as the whole sample's sums minus those of rows left out.

    With `compress`, many held-out rows are replaced by a square matrix that has the same
    cross-products, and so gives the same squared prediction errors. Memory then does not grow
    with N.
    """

    def __init__(self, problem: Problem, *, compress: bool) -> None:
        self.problem = problem
        self.compress = compress

    def of(self, folds: Sequence[ScaledFold]) -> Iterator[Gram]:
        """Yield the Gram matrix of each of `folds`."""
        xp, n_columns = self.problem.backend.xp, self.problem.X.shape[1]
        for fold in folds:
            sums = self._training_sums(fold)
            rows = self._held_out_rows(fold)
            held_out = rows[:, :n_columns]
            outcomes = replace(fold.y_held_out, values=rows[:, n_columns:]).on(self.problem.backend)
            yield Gram(
                dual=False,
                matrix=sums[:n_columns, :n_columns],
                cross=sums[:n_columns, n_columns:],
                held_out=held_out,
                known_null=xp.astype(fold.scaling.multiplier == 0, sums.dtype),
                highest_rank=highest_rank(self.problem, fold),
                summary=summarise(self.problem, fold, xp.sum(held_out * held_out), outcomes),
            )

    @cached_property
    def _sums_of_all_rows(self) -> Array:
        return self._whole_scale_sums(self.problem.whole.train)

    @cached_property
    def _columns_beside_x(self) -> np.ndarray:
        """The columns [Y, confounds, 1] of all rows, standardised and weighted."""
        problem = self.problem
        confounds = [] if problem.removal is None else [problem.removal.basis]
        design = np.column_stack([*confounds, np.ones(len(problem.Y))])
        return np.hstack([scale_whole(problem).y_train, design * np.sqrt(problem.weights)[:, None]])

    def _whole_scale_sums(self, rows: np.ndarray) -> Array:
        """Sum the products of [X, Y, confounds, 1] over `rows`, in the whole sample's scaling."""
        X = self.problem.standardised(self.problem.scaling, rows)
        return self._sums(X, rows, self._columns_beside_x[rows])

    def _without_confounds(
        self, sums: Array, whole_removal: Removal, fold_removal: Removal
    ) -> Array:
        """Regress a fold's confounds out of its centred `sums` of [X, Y, confounds], in place.

        The result (P + Q, P + Q) is the Schur complement of the confounds. If they are removed
        from Y only, X'X stays as it is. Only the upper triangle is then correct, and callers read
        just X'X and X'Y.
        """
        size = sums.shape[0] - whole_removal.basis.shape[1]
        # The sums hold the whole sample's basis of the confounds, and the fold has its own.
        to_fold_basis = self.problem.backend.asarray(whole_removal.coefficients(fold_removal.basis))
        explained = sums[:size, size:] @ to_fold_basis
        first = 0 if fold_removal.confounds.in_x else self.problem.X.shape[1]
        sums[:size, first:size] -= explained @ explained[first:, :].mT
        return sums[:size, :size]

    def _training_sums(self, scaled: ScaledFold) -> Array:
        """Return the cross-products (P + Q, P + Q) of a fold's standardised training [X, Y]."""
        problem, backend, train = self.problem, self.problem.backend, scaled.fold.train
        counts = np.bincount(train, minlength=len(problem.Y))
        left_out = np.flatnonzero(counts == 0)
        if counts.max() > 1:  # A repeated row is read once, with a larger weight.
            rows, places = np.unique(train, return_index=True)
            weighted = TallGrams(replace(problem, weights=problem.weights * counts), compress=False)
            y_train = scaled.y_train[places] * np.sqrt(counts[rows, None])
            return weighted._sums(problem.standardised(scaled.scaling, rows), rows, y_train)
        # Sum the training rows themselves if subtracting the left-out rows would lose digits
        # (`shares_sums` is false), or if more rows are left out than are trained on.
        if not scaled.shares_sums or len(left_out) > len(train):
            return self._sums(problem.standardised(scaled.scaling, train), train, scaled.y_train)
        sums = self._sums_of_all_rows - self._whole_scale_sums(left_out)
        # The products with the last column, of ones, are the totals that centre the fold.
        totals = sums[:-1, -1]
        sums = sums[:-1, :-1] - totals[:, None] * (totals / sums[-1, -1])
        if problem.removal is not None and scaled.removal is not None:
            sums = self._without_confounds(sums, problem.removal, scaled.removal)
        # Change from the whole sample's scaling to the fold's.
        x_rescale = scaled.scaling.multiplier * reciprocal_or_zero(problem.scaling.multiplier)
        rescale = backend.xp.concat([x_rescale, backend.asarray(1 / scaled.y_held_out.gain)])
        sums *= rescale[:, None]
        sums *= rescale
        return sums

    def _sums(self, X: Standardised, rows: np.ndarray, extra: np.ndarray) -> Array:
        """Return the cross-products of the weighted [X, extra], which hold the sample's `rows`."""
        size = X.matrix.shape[1] + extra.shape[1]
        sums = self.problem.backend.zeros((size, size))
        for block in self._joined_row_blocks(X, rows, extra):
            sums += block.mT @ block
        return sums

    def _held_out_rows(self, scaled: ScaledFold) -> Array:
        """Return a fold's held-out [X, Y] (m, P + Q), or fewer rows with the same products."""
        problem, test, y = self.problem, scaled.fold.test, scaled.y_held_out.values
        backend, size = problem.backend, problem.X.shape[1] + y.shape[1]
        X = problem.standardised(scaled.scaling, test)
        if self.compress and len(test) > COMPRESS_ABOVE * size:
            return _rows_with_products(self._sums(X, test, y))
        blocks = map(backend.asarray, self._joined_row_blocks(X, test, y))
        return backend.xp.concat([backend.zeros((0, size)), *blocks])

    def _joined_row_blocks(
        self, X: Standardised, rows: np.ndarray, extra: np.ndarray
    ) -> Iterator[Array]:
        """Yield [X, extra] some rows at a time. X is weighted here, and `extra` already is."""
        problem, backend = self.problem, self.problem.backend
        is_weighted = np.any(problem.weights != 1)
        for part, block in X.matrix.row_blocks():
            values = X.standardise(block, slice(None), part)
            if is_weighted:
                values *= backend.asarray(problem.root_weights(rows[part]), backend.dtype)
            yield backend.xp.concat([values, backend.asarray(extra[part], backend.dtype)], axis=1)


def _rows_with_products(products: Array) -> Array:
    """Return a square matrix A with A'A = `products`.

    The columns are scaled to length 1 for the decomposition, so that an outlier in one of them
    does not swamp the others.
    """
    xp = namespace(products)
    lengths = xp.sqrt(xp.linalg.diagonal(products))
    inverse = reciprocal_or_zero(lengths)
    values, vectors = eigh_descending(products * inverse * inverse[:, None])
    return xp.sqrt(positive_part(values))[:, None] * vectors.mT * lengths
