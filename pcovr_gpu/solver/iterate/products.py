"""Compute V'X diag(m²) X', the arithmetic of one pass of the iterative route.

X is (N, P), V holds K vectors, and m (P,) scales the columns of X for the fold that a vector
belongs to. The first product, V'X (K, P), gives the "images" of the vectors. The second multiplies
the scaled images by X'. On a CPU, the compiled kernels take both products if they can. Elsewhere X
is read in "blocks" of neighbouring columns.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pcovr_gpu.backend import Array, Chunks, map_in_threads
from pcovr_gpu.solver.compiled import Reading, Sweep
from pcovr_gpu.solver.data import Matrix, chunkwise, is_float16
from pcovr_gpu.solver.primitives import slices


class _Block(NamedTuple):
    """Some neighbouring columns of X, centred and cast for the products."""

    columns: slice
    values: Array  # (N, columns), with 0 for a missing value
    gaps: Array | None  # (N, columns) 1 for a missing value and else 0, if X may have any


@dataclass(frozen=True, eq=False)
class CentredX:
    """X as the passes read it: less any `centre` (P,), and in the type of the products.

    The centre has the wider of the types of X and the products. If X `has_gaps`, which are NaNs,
    each vector has its own values to put in their place. Those "fills" (K, P) are measured from
    the centre.
    """

    X: Matrix
    centre: Array | None = None
    has_gaps: bool = False
    kept_blocks: Sequence[_Block] = ()  # all blocks, if they were prepared once for many passes

    def multiply(self, vectors: Array, squares: Array, fills: Array | None = None) -> Array:
        """Return V'X diag(m²) X' (K, N), for the `vectors` V' (K, N) and `squares` m² (K or 1, P).

        The result is in the backend's widest type.
        """
        X, centre = self.X, self.centre
        sweeps = [] if isinstance(X.data, Chunks) else self.sweeps(vectors.shape[0])
        if sweeps and not self.has_gaps and (width := sweeps[0].slab_width(vectors.shape[0])):
            return sweeps[0].both_products(vectors, squares, width)
        if isinstance(X.data, Chunks) or sweeps:
            # A chunk of a Dask array may hold only some of the rows, so the first product has to be
            # complete before the second starts. The compiled kernels take them in turn here too.
            images = _images(X, vectors, centre, fills)
            images *= squares
            return _products(X, images, centre, fills)

        def both_products(block: _Block) -> Array:
            images = _images_of_block(block, vectors, fills) * squares[:, block.columns]
            return _products_of_block(block, images, fills)

        return self.sum_over_blocks(both_products)

    @property
    def bytes_to_keep(self) -> int:
        """The size of all prepared blocks, or 0 if keeping them would not help.

        A device would otherwise write a converted copy of its X in every pass. A CPU converts a
        block within its cache, and an X in float16 is never to be widened whole.
        """
        X, backend = self.X, self.X.backend
        if backend.is_host or not backend.holds(X.data) or is_float16(X.data) or self._is_ready:
            return 0
        n_copies = 2 if self.has_gaps else 1
        return n_copies * math.prod(X.shape) * backend.xp.finfo(backend.dtype).bits // 8

    def keeping_blocks(self) -> "CentredX":
        """Prepare all blocks now, for all passes to come."""
        return replace(self, kept_blocks=list(map(self._block, self._column_slices())))

    def sweeps(self, n_vectors: int) -> list[Sweep]:
        """Return compiled readers of X's values and of any gaps, or [] if they cannot serve."""
        sweeps = [self.X.sweep(reading, n_vectors, repeats=True) for reading in self._readings]
        return [] if None in sweeps else list(filter(None, sweeps))

    def sum_over_blocks(self, term_of: Callable[[_Block], Array]) -> Array:
        """Sum, in the widest type, what `term_of` gives for each block. Threads share the work."""
        n_threads, backend = self.X.n_threads, self.X.backend
        if self.kept_blocks:
            return sum(backend.asarray(term_of(block)) for block in self.kept_blocks)

        def sum_in_one_thread(parts: list[slice]) -> Array:
            return sum(backend.asarray(term_of(self._block(columns))) for columns in parts)

        parts = self._column_slices()
        by_thread = [parts[k::n_threads] for k in range(n_threads)]
        return sum(map_in_threads(sum_in_one_thread, by_thread, n_threads))

    @property
    def _readings(self) -> list[Reading]:
        """How the values of X are read, and then how its gaps are, if it has any."""
        values = Reading(self.X.backend.dtype, self.centre)
        if not self.has_gaps:
            return [values]
        return [replace(values, gaps="zero"), replace(values, gaps="mark")]

    @property
    def _is_ready(self) -> bool:
        """Whether X can enter the products as it lies on the device, with no copy."""
        return self.centre is None and not self.has_gaps and self.X.is_ready

    def _column_slices(self) -> list[slice]:
        """Cut the columns into blocks, so that each thread gets equally many."""
        (n_rows, n_columns), n_threads = self.X.shape, self.X.n_threads
        if self._is_ready and not self.X.backend.is_host:
            return [slice(0, n_columns)]  # CuPy would copy a block, which is not contiguous.
        max_width = max(1, self.X.block_size // (n_rows * n_threads))
        n_blocks = n_threads * math.ceil(n_columns / (max_width * n_threads))
        return list(slices(n_columns, math.ceil(n_columns / n_blocks)))

    def _block(self, columns: slice) -> _Block:
        """Read these `columns` of X, and prepare them for the products."""
        stored = self.X.read(slice(0, self.X.shape[0]), columns)
        values, *gaps = (reading.of(stored, columns) for reading in self._readings)
        return _Block(columns, values, gaps[0] if gaps else None)


@chunkwise(".n, p, .p -> .p")
def _images(X: Matrix, vectors: Array, centre: Array | None, fills: Array | None) -> Array:
    """Compute the first product alone: `vectors` (K, N) times X, giving (K, P)."""
    centred = CentredX(X, centre, has_gaps=fills is not None)
    if sweeps := centred.sweeps(vectors.shape[0]):
        images = sweeps[0].left_product(vectors)
        if fills is not None:
            images += sweeps[1].left_product(vectors) * fills
        return images
    images = X.backend.zeros((vectors.shape[0], X.shape[1]), vectors.dtype)

    def store_images(block: _Block) -> float:
        images[:, block.columns] = _images_of_block(block, vectors, fills)
        return 0.0  # There is nothing to sum.

    centred.sum_over_blocks(store_images)
    return images


@chunkwise(".p, p, .p -> .n")
def _products(X: Matrix, images: Array, centre: Array | None, fills: Array | None) -> Array:
    """Compute the second product alone: `images` (K, P) times X', giving (K, N)."""
    centred = CentredX(X, centre, has_gaps=fills is not None)
    if sweeps := centred.sweeps(images.shape[0]):
        products = sweeps[0].right_product(images)
        if fills is not None:
            products += sweeps[1].right_product(images * fills)
        return products
    return centred.sum_over_blocks(
        lambda block: _products_of_block(block, images[:, block.columns], fills)
    )


def _images_of_block(block: _Block, vectors: Array, fills: Array | None) -> Array:
    """Return `vectors` (K, N) times the block, with shape (K, columns)."""
    images = vectors @ block.values
    if fills is None:
        return images
    return images + vectors @ block.gaps * fills[:, block.columns]


def _products_of_block(block: _Block, images: Array, fills: Array | None) -> Array:
    """Return `images` (K, columns) times the transposed block, with shape (K, N)."""
    products = block.values @ images.mT
    if fills is not None:
        products = products + block.gaps @ (images * fills[:, block.columns]).mT
    return products.mT
