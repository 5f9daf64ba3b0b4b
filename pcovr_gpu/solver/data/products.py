"""Products with standardised X, which is formed one block at a time."""

from dataclasses import dataclass
from typing import Literal

from pcovr_gpu.backend import Array
from pcovr_gpu.solver.compiled import Reading, Sweep
from pcovr_gpu.solver.data.blockwise import Matrix
from pcovr_gpu.solver.data.chunkwise import chunkwise
from pcovr_gpu.solver.primitives import column_slices, keep_where

_ALL_ROWS = slice(None)
# To centre late is to multiply by the uncentred X', and correct the product for the means. That is
# done only if the other factor has at least this many rows for each of its columns. With more
# columns, correcting the product would cost more than centring X.
_MIN_ASPECT_TO_CENTRE_LATE = 16


@dataclass(frozen=True, eq=False)
class Standardised:
    """A lazy view of standardised X (N, P), whose products read X one block at a time.

    It stands for ``(matrix - mean - basis @ effects) * multiplier``. With `impute`, NaN counts as
    the column's mean.
    """

    matrix: Matrix
    mean: Array  # (P,)
    multiplier: Array | None  # (P,), or None to leave the columns unscaled
    impute: bool = False
    basis: Array | None = None  # (N, C) of the confounds
    effects: Array | None = None  # (C, P)
    centres_late: bool = False  # whether the mean is small enough to subtract after a product

    def centre(self, block: Array, columns: slice, rows: slice = _ALL_ROWS) -> Array:
        """Subtract the mean and any confounds from `block`, which is ``matrix[rows, columns]``.

        The result is a new array in the working precision, so the caller may write to it.
        """
        backend = self.matrix.backend
        xp, mean = backend.xp, self.mean[columns]
        if block.dtype == backend.dtype != backend.wide and self.basis is None:
            # Subtract the mean in two float32 parts, its rounded value and the remainder. The
            # rounded value alone would leave whole columns slightly shifted.
            leading = xp.astype(mean, backend.dtype)
            centred = block - leading
            centred -= xp.astype(mean - leading, backend.dtype)
        else:
            centred = block - mean
        if self.impute:
            centred = keep_where(~xp.isnan(centred), centred)
        if self.basis is not None and self.effects is not None:
            centred -= self.basis[rows, :] @ self.effects[:, columns]
        return xp.astype(centred, backend.dtype, copy=False)

    def standardise(self, block: Array, columns: slice, rows: slice = _ALL_ROWS) -> Array:
        """Centre and scale `block`, which is ``matrix[rows, columns]``, into a new array."""
        values = self.centre(block, columns, rows)
        if self.multiplier is not None:
            values *= self.matrix.backend.asarray(self.multiplier[columns], values.dtype)
        return values

    def centred_sweep(self, n_vectors: int, exponent: Literal[1, 2, 4] = 1) -> Sweep | None:
        """Prepare the compiled kernels to multiply the centred, unscaled matrix by `n_vectors`.

        Each centred value is raised to `exponent`. The result is None if the kernels cannot run or
        would not pay, and also if there are confounds, which the kernels cannot remove.
        """
        if self.basis is not None:
            return None
        backend = self.matrix.backend
        centre = backend.asarray(self.mean)
        reading = Reading(backend.dtype, centre, exponent, "zero" if self.impute else "keep")
        return self.matrix.sweep(reading, n_vectors)

    def _scaled(self, vectors: Array) -> Array:
        """Multiply `vectors` (k, P) by the columns' multipliers, if there are any."""
        return vectors if self.multiplier is None else vectors * self.multiplier

    @chunkwise("p. -> n.")
    def times(self, right: Array) -> Array:
        """Multiply this matrix by `right` (P, k), which gives (N, k)."""
        return self._times_each([right])[0]

    @chunkwise("p. -> n., n.")
    def times_with_sums(self, right: Array) -> tuple[Array, Array]:
        """Return the product (N, k) with `right` (P, k), and the sum (N, 1) of each row.

        The sums reveal any NaN in X. The product may hide one, as BLAS can skip a zero in `right`.
        """
        backend = self.matrix.backend
        product, sums = self._times_each(
            [right, backend.zeros((right.shape[0], 1), backend.dtype) + 1]
        )
        return product, sums

    def _times_each(self, rights: list[Array]) -> list[Array]:
        """Multiply this matrix by each of `rights` (P, k), in a single pass over it."""
        backend = self.matrix.backend
        if sweep := self.centred_sweep(sum(right.shape[1] for right in rights)):
            joined = backend.xp.concat([backend.asarray(right).mT for right in rights])
            product = sweep.right_product(self._scaled(joined)).mT
            return [product[:, columns] for columns in column_slices(rights)]
        products = [backend.zeros((self.matrix.shape[0], right.shape[1])) for right in rights]
        for rows, columns, block in self.matrix.blocks():
            values = self.standardise(block, columns, rows)
            for product, right in zip(products, rights, strict=True):
                product[rows, :] += values @ backend.asarray(right[columns, :], backend.dtype)
        return products

    @chunkwise("-> n")
    def squared_lengths(self) -> Array:
        """Return each row's sum of squares (N,)."""
        lengths = self.matrix.backend.zeros((self.matrix.shape[0],))
        for rows, columns, block in self.matrix.blocks():
            values = self.standardise(block, columns, rows)
            lengths[rows] += self.matrix.backend.xp.sum(values * values, axis=1)
        return lengths

    @chunkwise("n. -> p.")
    def transpose_times(self, right: Array) -> Array:
        """Multiply this matrix's transpose by `right` (N, k), which gives (P, k)."""
        backend = self.matrix.backend
        factor = backend.asarray(right, backend.dtype)
        if sweep := self.centred_sweep(right.shape[1]):
            return backend.asarray(self._scaled(sweep.left_product(factor.mT)).mT, backend.dtype)
        product = backend.zeros((self.matrix.shape[1], right.shape[1]), backend.dtype)
        is_thin = _MIN_ASPECT_TO_CENTRE_LATE * right.shape[1] <= right.shape[0]
        centres_late = self.centres_late and is_thin

        def add_block(rows: slice, columns: slice, block: Array) -> None:
            if centres_late:
                block = backend.xp.astype(block, backend.dtype, copy=False)
            else:
                block = self.standardise(block, columns, rows)
            if is_thin:  # BLAS is faster with the thin matrix on the left.
                product[columns, :] += (factor[rows, :].mT @ block).mT
            else:
                product[columns, :] += block.mT @ factor[rows, :]

        if centres_late and self.matrix.is_ready:
            # Nothing is copied, so blocks that fit the cache would gain nothing.
            add_block(_ALL_ROWS, slice(None), self.matrix.data)
        else:
            self.matrix.for_cached_blocks(add_block)
        if centres_late and self.multiplier is not None:
            offsets = self.mean[:, None] * backend.xp.sum(backend.asarray(right), axis=0)
            product = backend.asarray((product - offsets) * self.multiplier[:, None], backend.dtype)
        return product

    @chunkwise("n. -> .p.")
    def product_sums(self, right: Array) -> Array:
        """Return Σxy and Σx²y² as (2, P, k), for each column x here and y of `right` (N, k)."""
        sums = self.matrix.backend.zeros((2, self.matrix.shape[1], right.shape[1]))
        squares = right * right

        def add_block(rows: slice, columns: slice, block: Array) -> None:
            values = self.standardise(block, columns, rows)
            sums[0, columns, :] += values.mT @ right[rows, :]
            values *= values
            sums[1, columns, :] += values.mT @ squares[rows, :]

        self.matrix.for_cached_blocks(add_block)
        return sums

    def times_transpose(self, other: "Standardised") -> Array:
        """Multiply this matrix (N, P) by the transpose of `other` (M, P), which gives (N, M)."""
        product = self.matrix.backend.zeros((self.matrix.shape[0], other.matrix.shape[0]))
        for columns, block in other.matrix.column_blocks():
            values = self.standardise(self.matrix.read(_ALL_ROWS, columns), columns)
            product += values @ other.standardise(block, columns).mT
        return product

    @chunkwise("-> np")
    def dense(self) -> Array:
        """Form the whole standardised matrix (N, P) on the device."""
        values = self.matrix.backend.zeros(self.matrix.shape)
        for rows, columns, block in self.matrix.blocks():
            values[rows, columns] = self.matrix.backend.asarray(
                self.standardise(block, columns, rows)
            )
        return values
