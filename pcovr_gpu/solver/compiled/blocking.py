"""The sizes of the pieces in which the compiled products read X, from the largest to the smallest.

A "band" of rows is cut into "blocks" of columns, a block into "panels" of rows, and a panel into
"strips" of columns. The K vectors are taken in "groups".
"""

# A band is short enough that a memory map is read nearly in sequence. It has whole panels.
BAND_ROWS = 480
# The next panel is fetched from memory while one is multiplied. Its rows are a multiple of every
# side that a tile of registers can have.
PANEL_ROWS = 12
# A strip stays in the first-level cache while all groups use it. Every tile's width divides it.
STRIP_COLUMNS = 192

# The vectors' part of a block takes about this many bytes, to stay in the first-level cache.
# With seven vectors on a Zen 5, that takes a fifth off the time of the right product.
_BLOCK_BYTES = 33_000
_MIN_BLOCK_STRIPS, _MAX_BLOCK_STRIPS = 4, 16


def block_columns(n_vectors: int, itemsize: int) -> int:
    """Return the width of a block, for `n_vectors` whose values take `itemsize` bytes each."""
    n_strips = _BLOCK_BYTES // (STRIP_COLUMNS * n_vectors * itemsize)
    return STRIP_COLUMNS * min(max(n_strips, _MIN_BLOCK_STRIPS), _MAX_BLOCK_STRIPS)


def whole_panels(n_rows: int) -> int:
    """Round a number of rows up to whole panels."""
    return -(-n_rows // PANEL_ROWS) * PANEL_ROWS
