"""Compute X diag(m²) X'V, the arithmetic of one pass of the iterative route.

X is (N, P), V holds K vectors, and m (P,) scales the columns of X for the fold that a vector
belongs to. The first product, V'X (K, P), gives the "images" of the vectors. The second multiplies
X by the scaled images. X is read in "blocks" of neighbouring columns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, Chunks, map_in_threads
from pcovr_gpu.solver.data import LEAST_FOR_THREADS, Matrix, chunkwise
from pcovr_gpu.solver.primitives import keep_where

# `_TiledBlock` cuts a block into "panels" of a few rows, and each panel into "tiles".
_PANEL_ROWS = 16
_TILES_PER_PANEL = 8
_WIDEST_TILE = 4000  # columns
_SMALL_PRODUCT = 1_000_000  # OpenBLAS copies nothing for up to this many multiplications.
_MAX_VECTORS_FOR_TILES = 20  # With more, arithmetic takes the time of BLAS, and copying does not.
_LEAST_FOR_TILES = LEAST_FOR_THREADS // 10  # An X with fewer values is not cut into tiles.


@dataclass(frozen=True, eq=False)
class Stack:
    """The vectors of all folds in a pass, and how X is to be standardised for each fold."""

    vectors: Array  # (K, N) V', in the precision of the products
    squares: list[tuple[slice, Array]]  # for each scaling, its rows of `vectors` and its m² (P,)
    # (P,) What to subtract from X first. It has the wider of the precisions of X and the products.
    centre: Array | None
    # If X may hold NaN, the values (P,) that replace it, for each item of `squares`.
    fills: list[Array] | None

    def scale_images(self, images: Array, columns: slice) -> Array:
        """Multiply `images` (K, columns) in place by each vector's m², and return them."""
        for part, squares in self.squares:
            images[part, :] *= squares[columns]
        return images


def stacked_products(X: Matrix, stack: Stack) -> Array:
    """Compute X diag(m²) X'V (N, K) for all vectors of `stack`.

    Each block of columns is used for both products in turn, unless X is held in chunks.
    """
    centre, fill_shifts = stack.centre, _fill_shifts(X, stack)
    if isinstance(X.data, Chunks):
        # A chunk may hold only some of the rows, so the first product has to be complete first.
        images = stack.scale_images(_images(X, stack.vectors, centre, fill_shifts), slice(None))
        return _products(X, images, centre, fill_shifts)

    def both_products(block: _ColumnBlock) -> Array:
        return block.products(stack.scale_images(block.images(stack.vectors), block.columns))

    return _sum_over_blocks(X, stack.vectors.shape[0], centre, fill_shifts, both_products)


@chunkwise(".n, p, .p -> .p")
def _images(X: Matrix, vectors: Array, centre: Array | None, fill_shifts: Array | None) -> Array:
    """Compute the first product alone: `vectors` (K, N) times X, giving (K, P)."""
    images = X.backend.zeros((vectors.shape[0], X.shape[1]), vectors.dtype)

    def store_images(block: _ColumnBlock) -> float:
        images[:, block.columns] = block.images(vectors)
        return 0.0  # There is nothing to sum.

    _sum_over_blocks(X, vectors.shape[0], centre, fill_shifts, store_images)
    return images


@chunkwise(".p, p, .p -> n.")
def _products(X: Matrix, images: Array, centre: Array | None, fill_shifts: Array | None) -> Array:
    """Compute the second product alone: X times the transpose of `images` (K, P), giving (N, K)."""

    def block_products(block: _ColumnBlock) -> Array:
        return block.products(images[:, block.columns])

    return _sum_over_blocks(X, images.shape[0], centre, fill_shifts, block_products)


def _fill_shifts(X: Matrix, stack: Stack) -> Array | None:
    """Return what replaces NaN in the centred X, for each vector (K, P); or None without `fills`.

    Each fold fills a missing value with its own mean, which differs a little from the centre.
    """
    if stack.fills is None:
        return None
    shifts = X.backend.zeros((stack.vectors.shape[0], X.shape[1]), X.backend.dtype)
    for (part, _), fill in zip(stack.squares, stack.fills, strict=True):
        shifts[part, :] += X.backend.xp.astype(fill - stack.centre, shifts.dtype)
    return shifts


def _sum_over_blocks(
    X: Matrix,
    n_vectors: int,
    centre: Array | None,
    fill_shifts: Array | None,
    term_of: "Callable[[_ColumnBlock], Array]",
) -> Array:
    """Sum the terms (N, K) that `term_of` gives for the blocks of X, shared out among threads."""
    n_rows, n_columns = X.shape
    n_threads = X.n_threads
    block_class: type[_ColumnBlock]
    if fill_shifts is None and _tiles_are_faster(X, n_vectors):
        block_class = _TiledBlock
        tile_width = min(_WIDEST_TILE, _SMALL_PRODUCT // (_PANEL_ROWS * n_vectors))
        max_width = min(_TILES_PER_PANEL * tile_width, X.block_size // _PANEL_ROWS)
    else:
        block_class = _ColumnBlock
        max_width = X.block_size // (n_rows * n_threads)
    blocks = _even_blocks(n_columns, max(1, max_width), n_threads)

    def sum_in_one_thread(thread_blocks: list[slice]) -> Array:
        total = X.backend.zeros((n_rows, n_vectors))
        for columns in thread_blocks:
            total += term_of(block_class(X, columns, centre, fill_shifts))
        return total

    blocks_by_thread = [blocks[k::n_threads] for k in range(n_threads)]
    return sum(map_in_threads(sum_in_one_thread, blocks_by_thread, n_threads))


def _tiles_are_faster(X: Matrix, n_vectors: int) -> bool:
    """Whether `_TiledBlock` pays, as it does for few vectors and a large row-major NumPy array."""
    n_rows, n_columns = X.shape
    is_row_major = isinstance(X.data, np.ndarray) and X.data.strides[1] == X.data.itemsize
    return (
        n_rows * n_columns >= _LEAST_FOR_TILES
        and n_vectors <= _MAX_VECTORS_FOR_TILES
        and is_row_major
        and X.backend.name == "numpy"
    )


def _even_blocks(n_columns: int, max_width: int, n_threads: int) -> list[slice]:
    """Cut the columns into equal blocks of about `max_width` at most, as many for each thread.

    The width is rounded up, so that every block but the last divides into tiles of equal width.
    """
    n_blocks = n_threads * _divide_rounding_up(n_columns, max_width * n_threads)
    width = _TILES_PER_PANEL * _divide_rounding_up(n_columns, n_blocks * _TILES_PER_PANEL)
    return [slice(start, min(start + width, n_columns)) for start in range(0, n_columns, width)]


def _divide_rounding_up(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


class _ColumnBlock:
    """Some neighbouring columns of X, ready for both products of a pass.

    They are centred if `centre` (P,) is given. With `fill_shifts` (K, P), a NaN counts as each
    vector's own value from that array.
    """

    def __init__(
        self, X: Matrix, columns: slice, centre: Array | None, fill_shifts: Array | None
    ) -> None:
        self.X, self.columns, self.centre, self.fill_shifts = X, columns, centre, fill_shifts
        self._prepare()

    def _prepare(self) -> None:
        """Read the block into `values`, with 0 for NaN. `missing` is then 1 where a NaN was."""
        xp = self.X.backend.xp
        self.values = self._centred_and_cast(self.X.read(slice(0, self.X.shape[0]), self.columns))
        if self.fill_shifts is not None:
            self.fill_shifts = self.fill_shifts[:, self.columns]
            is_missing = xp.isnan(self.values)
            self.values = keep_where(~is_missing, self.values)
            self.missing = xp.astype(is_missing, self.values.dtype)

    def _centred_and_cast(self, values: Array) -> Array:
        """Subtract any centre from the block's `values`, and cast them to the products' type."""
        if self.centre is not None:
            values = values - self.centre[self.columns]
        backend = self.X.backend
        return values if values.dtype == backend.dtype else backend.xp.astype(values, backend.dtype)

    def images(self, vectors: Array) -> Array:
        """Return `vectors` (K, N) times the block, with shape (K, columns)."""
        images = vectors @ self.values
        if self.fill_shifts is None:
            return images
        return images + vectors @ self.missing * self.fill_shifts

    def products(self, images: Array) -> Array:
        """Return the block times the transpose of `images` (K, columns), with shape (N, K)."""
        products = self.values @ images.mT
        if self.fill_shifts is None:
            return products
        return products + self.missing @ (images * self.fill_shifts).mT


class _TiledBlock(_ColumnBlock):
    """A block of a NumPy array without NaN that is multiplied in small tiles, for few vectors.

    BLAS copies large operands before it multiplies them, which for a few vectors is most of its
    time. It multiplies small ones where they lie. So the block is cut into panels of a few rows,
    which stay in the cache if they have to be converted, and each panel is cut into tiles.

    All panels share one buffer, because on a Dask worker a new array costs a fault for each page.
    """

    def _prepare(self) -> None:
        """Lay out the panels. Columns beyond the last whole tile become an ordinary block."""
        start, stop = self.columns.start, self.columns.stop
        self.tiled_width = (stop - start) // _TILES_PER_PANEL * _TILES_PER_PANEL
        self.rest = _ColumnBlock(self.X, slice(start + self.tiled_width, stop), self.centre, None)
        self.panels = [slice(k, k + _PANEL_ROWS) for k in range(0, self.X.shape[0], _PANEL_ROWS)]
        self.buffer = np.empty((_PANEL_ROWS, self.tiled_width), self.X.backend.dtype)

    def _as_tiles(self, values: np.ndarray) -> np.ndarray:
        """Reshape `values` (rows, tiled_width) to (tiles, rows, columns of a tile)."""
        shape = len(values), _TILES_PER_PANEL, self.tiled_width // _TILES_PER_PANEL
        return values.reshape(shape).swapaxes(0, 1)

    def _read_panel(self, rows: slice) -> np.ndarray:
        """Return the tiles of these `rows`, centred and cast. The next call may overwrite them.

        This avoids `X.read`, which would hold Python's interpreter lock for too long.
        """
        X, columns = self.X, slice(self.columns.start, self.columns.start + self.tiled_width)
        numbers = range(len(X.data))[rows] if X.rows is None else X.rows[rows].tolist()
        data, buffer = np.asarray(X.data), self.buffer[: len(numbers)]
        are_consecutive = list(numbers) == list(range(numbers[0], numbers[0] + len(numbers)))
        if are_consecutive:
            panel = data[numbers[0] : numbers[-1] + 1, columns]
            if self.centre is None and data.dtype == buffer.dtype:
                return self._as_tiles(panel)
            copies = [(panel, buffer)]
        else:
            copies = [
                (data[row, columns], target) for row, target in zip(numbers, buffer, strict=True)
            ]
        for source, target in copies:
            if self.centre is None:
                target[...] = source
            else:
                np.subtract(source, self.centre[columns], out=target, casting="same_kind")
        return self._as_tiles(buffer)

    def images(self, vectors: Array) -> Array:
        """Return `vectors` (K, N) times the block, summed over its panels."""
        shape = _TILES_PER_PANEL, len(vectors), self.tiled_width // _TILES_PER_PANEL
        images, term = np.zeros((2, *shape), vectors.dtype)
        for rows in self.panels:
            images += np.matmul(vectors[:, rows], self._read_panel(rows), out=term)
        return np.hstack([*images, self.rest.images(vectors)])

    def products(self, images: Array) -> Array:
        """Return the block times the transpose of `images` (K, columns), summed over its tiles."""
        image_tiles = self._as_tiles(images[:, : self.tiled_width]).mT
        products = np.empty((_TILES_PER_PANEL, self.X.shape[0], len(images)), images.dtype)
        for rows in self.panels:
            np.matmul(self._read_panel(rows), image_tiles, out=products[:, rows])
        return products.sum(axis=0) + self.rest.products(images[:, self.tiled_width :])
