"""The sizes of the pieces in which the compiled products read X, from the largest to the smallest.

A "band" of rows is cut into "blocks" of columns, a block into "panels" of rows, and a panel into
"strips" of columns. The K vectors that multiply X are taken in "groups". The innermost loops keep a
"tile" of sums, which is a small grid of registers.

The left product is the vectors times X, and the right product is the vectors times X'. A "slab" is
a few columns of all the rows. If both products are needed and the cache is large enough, both are
taken of one slab before the next is read.
"""

# A band is short enough that a memory map is read nearly in sequence. It has whole panels.
BAND_ROWS = 480
# The next panel is fetched from memory while one is multiplied. A panel's number of rows is a
# multiple of every number of rows that a tile can cover.
PANEL_ROWS = 12
# A strip stays in the first-level cache while all groups use it. Every tile's width divides it.
STRIP_COLUMNS = 192

# The vectors' part of a block takes about this many bytes, to stay in the first-level cache.
# With seven vectors on a Zen 5, that takes a fifth off the time of the right product.
_BLOCK_BYTES = 33_000
_MIN_BLOCK_STRIPS, _MAX_BLOCK_STRIPS = 4, 16

# A slab may fill this share of a thread's cache.
_CACHE_SHARE_OF_SLAB = 0.75
# Memory delivers short runs of a row slowly, so a narrower slab would gain nothing.
_MIN_SLAB_COLUMNS = 288
# A slab's width is a multiple of this, which every tile's width divides.
_SLAB_STEP = 96
# Slabs pay only for these numbers of vectors. With more, the arithmetic sets the pace. With fewer,
# there is too little arithmetic to fill the wait for a slab's short rows, and reading X twice in
# long runs is as fast.
_VECTORS_FOR_SLABS = range(5, 9)


def slab_columns(n_rows: int, n_vectors: int, itemsize: int, cache_bytes: int) -> int:
    """Return the width of a slab that stays in a thread's cache, or 0 if slabs would not pay.

    `itemsize` is that of X as it is stored. An X in float16 arrives fast enough without slabs.
    """
    width = int(_CACHE_SHARE_OF_SLAB * cache_bytes / (n_rows * itemsize))
    if n_vectors not in _VECTORS_FOR_SLABS or itemsize == 2 or width < _MIN_SLAB_COLUMNS:
        return 0
    return min(width // _SLAB_STEP * _SLAB_STEP, block_columns(n_vectors, itemsize))


def block_columns(n_vectors: int, itemsize: int) -> int:
    """Return the width of a block, for `n_vectors` whose values take `itemsize` bytes each."""
    n_strips = _BLOCK_BYTES // (STRIP_COLUMNS * n_vectors * itemsize)
    return STRIP_COLUMNS * min(max(n_strips, _MIN_BLOCK_STRIPS), _MAX_BLOCK_STRIPS)


def whole_panels(n_rows: int) -> int:
    """Round a number of rows up to whole panels."""
    return -(-n_rows // PANEL_ROWS) * PANEL_ROWS
