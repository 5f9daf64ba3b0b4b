"""Some rows and columns of a pack's array, which any process can read for itself."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.backend import allocate
from pcovr_gpu.io.pack.folder import EDGES
from pcovr_gpu.solver import slices

# The options that decide what the values of the edges are.
DECISIVE = ("timeseries", "connectivity", "asymmetric", "edge_order", "missing", "average_runs")
# What a pack holds, by the name of its embedding.
PACKED_VALUES = {"none": "edges", "log": "matrix logarithms", "log1p": "logarithms of counts"}

# A chunk for Dask is small enough to send, and there are enough to share among the workers.
_CHUNK_BYTES, _LEAST_CHUNKS = 128_000_000, 16


@dataclass(frozen=True, eq=False)
class Pack:
    """Some rows and columns of a pack. It is small, so that a worker can read them for itself."""

    folder: Path
    reading: Mapping[str, Any]  # those of the `DECISIVE` options that were given
    embedding: Mapping[str, Any] | None  # the settings of `MatrixLog`, or {"name": "log1p"}
    stamp: tuple[int, int]  # the size and the time of the array's file
    rows: np.ndarray | None  # None once the values were averaged or otherwise changed
    columns: np.ndarray | None = None
    file_options: Mapping[str, Any] | None = None  # all that its files were read with

    @property
    def embedding_name(self) -> str:
        """What `--embedding` was when the pack was made: "none", "log" or "log1p"."""
        return "none" if self.embedding is None else str(self.embedding.get("name", "log"))

    def take_columns(self, columns: np.ndarray) -> "Pack":
        return replace(self, columns=columns if self.columns is None else self.columns[columns])

    def take(self, rows: np.ndarray | None) -> "Pack":
        """These of its rows. None says that the values in use are no longer the pack's own."""
        return replace(self, rows=None if rows is None or self.rows is None else self.rows[rows])

    def open(self, part: slice = slice(None)) -> np.ndarray:
        """That `part` of its rows: a memory map if they lie side by side, and else a copy."""
        assert self.rows is not None
        edges, rows = self.mapped(), self.rows[part]
        if self.columns is None and np.all(np.diff(rows) == 1):
            return edges[rows[0] : rows[-1] + 1]
        columns = slice(None) if self.columns is None else self.columns
        copy = allocate((len(rows), len(edges[0, columns])), edges.dtype)
        for target, row in zip(copy, rows, strict=True):  # several at once would be copied twice
            target[:] = edges[row, columns]
        return copy

    def as_dask_array(self) -> Any:
        import dask
        import dask.array

        assert self.rows is not None
        n_rows, first = len(self.rows), self.open(slice(1))
        chunks = []
        for part in slices(n_rows, min(_CHUNK_BYTES // first.nbytes, n_rows // _LEAST_CHUNKS)):
            own = replace(self, rows=self.rows[part])
            shape, read = (part.stop - part.start, first.shape[1]), dask.delayed(own.read)
            chunks.append(dask.array.from_delayed(read(), shape, first.dtype))
        return dask.array.concatenate(chunks)

    def read(self) -> np.ndarray:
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
