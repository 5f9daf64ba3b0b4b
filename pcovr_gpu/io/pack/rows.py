"""Some rows and columns of a pack's array, which any process can read for itself.

A pack is a folder that holds all subjects' predictors as one array. Its embedding is the
transformation, such as a matrix logarithm, that was applied to each subject's values before they
were stored.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.backend import allocate
from pcovr_gpu.io.pack.folder import EDGES
from pcovr_gpu.solver import slices

# These reading options decide the values of the edges, so they are stored with the values.
DECISIVE = ("timeseries", "connectivity", "asymmetric", "edge_order", "missing", "average_runs")
# Messages describe a pack's values in these words, by the name of its embedding.
PACKED_VALUES = {"none": "edges", "log": "matrix logarithms", "log1p": "logarithms of counts"}

# A chunk for Dask is small enough to send, and there are enough to share among the workers.
_CHUNK_BYTES, _MIN_CHUNKS = 128_000_000, 16


@dataclass(frozen=True, eq=False)
class Pack:
    """A handle on some rows and columns of a pack's array.

    It holds no values, so it is cheap to send to a worker, which then reads the file itself.
    """

    folder: Path
    reading: Mapping[str, Any]  # This holds those of the `DECISIVE` options that were given.
    # This holds the settings of `MatrixLog`, or {"name": "log1p"}, or None without an embedding.
    embedding: Mapping[str, Any] | None
    stamp: tuple[int, int]  # The array's file had this size and time of change when opened.
    rows: np.ndarray | None  # It is None once the values were averaged or otherwise changed.
    columns: np.ndarray | None = None  # None stands for all columns.
    file_options: Mapping[str, Any] | None = None  # The files were read with these options.

    @property
    def embedding_name(self) -> str:
        """What `--embedding` was when the pack was made: "none", "log" or "log1p"."""
        return "none" if self.embedding is None else str(self.embedding.get("name", "log"))

    def take_columns(self, columns: np.ndarray) -> "Pack":
        """Select these of its columns, without reading them."""
        return replace(self, columns=columns if self.columns is None else self.columns[columns])

    def take(self, rows: np.ndarray | None) -> "Pack":
        """Select these of its rows. None records that the values in use differ from the pack's."""
        if rows is None or self.rows is None:
            return replace(self, rows=None)
        return replace(self, rows=self.rows[rows])

    def open(self, part: slice = slice(None)) -> np.ndarray:
        """Read `part` of its rows: as a memory map if they are adjacent, and else as a copy."""
        assert self.rows is not None
        edges, rows = self.mapped(), self.rows[part]
        if self.columns is None and np.all(np.diff(rows) == 1):
            return edges[rows[0] : rows[-1] + 1]
        columns = slice(None) if self.columns is None else self.columns
        copy = allocate((len(rows), len(edges[0, columns])), edges.dtype)
        # The rows are copied singly, since indexing several at once would make a second copy.
        for target, row in zip(copy, rows, strict=True):
            target[:] = edges[row, columns]
        return copy

    def as_dask_array(self) -> Any:
        """Return its values as a Dask array, whose chunks of rows the workers read themselves."""
        import dask
        import dask.array

        assert self.rows is not None
        n_rows, first_row = len(self.rows), self.open(slice(1))
        rows_per_chunk = min(_CHUNK_BYTES // first_row.nbytes, n_rows // _MIN_CHUNKS)
        chunks = []
        for part in slices(n_rows, rows_per_chunk):
            read_chunk = dask.delayed(replace(self, rows=self.rows[part]).read)
            shape = part.stop - part.start, first_row.shape[1]
            chunks.append(dask.array.from_delayed(read_chunk(), shape, first_row.dtype))
        return dask.array.concatenate(chunks)

    def read(self) -> np.ndarray:
        """Copy its values into memory."""
        return np.array(self.open())

    def mapped(self) -> np.ndarray:
        """The whole array, as a memory map."""
        path = self.folder / EDGES
        if not path.is_file() or stamp_of(path) != self.stamp:
            raise FileNotFoundError(
                f"{path} is gone or has changed. Every worker must see the pack at this path, "
                "unchanged for the whole run."
            )
        return np.asarray(np.load(path, mmap_mode="r"))


def stamp_of(path: Path) -> tuple[int, int]:
    """The size and the time of a file, by which a worker sees whether it has changed."""
    return path.stat().st_size, int(path.stat().st_mtime)
