"""Walk over X in an order that suits the caches, and call the innermost loops of `tiles.py`.

X (N, P) is cut into "bands" of rows, a band into "blocks" of columns, a block into "panels" of
rows, and a panel into "strips" of columns. The K vectors are taken in "groups". `blocking.py` sets
the sizes. The argument `x` is a tuple that holds X and says how to transform its values; `tiles.py`
lists its items.
"""

from typing import Any

import numpy as np

from pcovr_gpu.solver.compiled.blocking import PANEL_ROWS, STRIP_COLUMNS
from pcovr_gpu.solver.compiled.caching import compiled
from pcovr_gpu.solver.compiled.registers import CACHE_LINE_BYTES
from pcovr_gpu.solver.compiled.tiles import (
    add_left_product,
    add_right_product,
    max_group,
    widen_run,
)


@compiled()
def left_product(
    x: Any, vectors: np.ndarray, out: np.ndarray, start: int, stop: int, band: int, width: int
) -> None:
    """Add the transposed `vectors` times X to the columns `start` to `stop` of `out` (K, P).

    `vectors` is (N, K), with N padded to whole panels. A block has `band` rows and `width` columns.
    """
    n_rows, n_vectors = vectors.shape
    groups = _groups(n_vectors)
    sums = _aligned_rows(n_vectors, width, out)
    for top in range(0, n_rows, band):
        for origin in range(start, stop, width):
            n_columns = min(width, stop - origin)
            # Summing each block by itself also keeps the rounding error small.
            sums[:] = 0
            for row in range(top, min(top + band, n_rows), PANEL_ROWS):
                for begin in range(0, n_columns, STRIP_COLUMNS):
                    strip = origin, begin, min(begin + STRIP_COLUMNS, n_columns)
                    for group in groups:
                        add_left_product(x, vectors, sums, row, group, strip)
            for k in range(n_vectors):
                target = out[k, origin:]
                for j in range(n_columns):
                    target[j] += sums[k, j]


@compiled()
def right_product(
    x: Any, vectors: np.ndarray, out: np.ndarray, start: int, stop: int, band: int, width: int
) -> None:
    """Add X times the transposed `vectors` (K, P) to `out` (N, K), in its rows `start` to `stop`.

    Those rows must make up whole panels. A block has `band` rows and `width` columns.
    """
    n_vectors, n_all_columns = vectors.shape
    groups = _groups(n_vectors)
    in_block = _aligned_rows(n_vectors, width, vectors)
    for top in range(start, stop, band):
        for origin in range(0, n_all_columns, width):
            n_columns = min(width, n_all_columns - origin)
            for k in range(n_vectors):
                source = vectors[k, origin:]
                for j in range(n_columns):
                    in_block[k, j] = source[j]
            for row in range(top, min(top + band, stop), PANEL_ROWS):
                for group in groups:
                    add_right_product(x, in_block, out, row, group, (origin, 0, n_columns))


@compiled()
def widen(bits: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    """Fill the float32 `out` (N, P) with the float16 rows that begin at `starts` (N,) in `bits`."""
    n_columns = out.shape[1]
    for i in range(len(starts)):
        widen_run(bits, starts[i], out, i * n_columns, n_columns)


@compiled()
def _groups(n_vectors: int) -> list[tuple[int, int, int, int]]:
    """Split the vectors into the fewest groups that `tiles.py` accepts, of nearly equal sizes.

    Each tuple holds a group's first vector, its size, its number, and the number of groups.
    """
    n_groups, groups = -(-n_vectors // max_group()), []
    for number in range(n_groups):
        first, stop = number * n_vectors // n_groups, (number + 1) * n_vectors // n_groups
        groups.append((first, stop - first, number, n_groups))
    return groups


@compiled()
def _aligned_rows(n_rows: int, n_columns: int, like: np.ndarray) -> np.ndarray:
    """Return an empty array of the type of `like`, whose rows start at cache lines.

    Its rows are a little longer than `n_columns`, so that they do not compete for the same places
    in the cache.
    """
    per_line = CACHE_LINE_BYTES // like.itemsize
    length = (n_columns // per_line + 1) * per_line
    buffer = np.empty(n_rows * length + per_line, like.dtype)
    first = per_line - np.int64(buffer.ctypes.data) % CACHE_LINE_BYTES // like.itemsize
    return buffer[first : first + n_rows * length].reshape(n_rows, length)
