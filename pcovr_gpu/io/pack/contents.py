"""What a pack knows besides its array: who its rows are, and what its columns are.

A pack is a folder that holds all subjects' predictors as one array.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.pack.rounding import Rounding
from pcovr_gpu.io.tables import Table


@dataclass(frozen=True, eq=False)
class StoredTable:
    """The table that a pack was made from, less the numbers that went into the array.

    The column of IDs can be identified only by comparing this table with the table of subjects. So
    a pack keeps every column, and an analysis chooses among them just as it would in the file.
    """

    names: list[str]
    lines: list[int]  # Each row was on this line of the file.
    decimal: str | None
    has_header: bool
    packed: list[int]  # These columns went into the array.
    # The last two fields pair a column's number with its content, since JSON has no numbers as
    # keys. `cells` covers the columns that are not in the array, and any that could hold IDs.
    cells: list[tuple[int, list[Any]]]
    levels: list[tuple[int, Sequence[str]]]  # These are the levels of the ordered factors.

    @classmethod
    def of(cls, table: Table, packed: list[int], may_hold_ids: set[int]) -> "StoredTable":
        """Store `table` without the cells of its `packed` columns, unless they may hold IDs."""
        kept = sorted((set(range(len(table.names))) - set(packed)) | may_hold_ids)
        cells = [(j, np.asarray(table.cells(j), dtype=object).tolist()) for j in kept]
        lines, levels = list(map(int, table.lines)), list(table.levels.items())
        return cls(table.names, lines, table.decimal, table.has_header, packed, cells, levels)

    def as_table(self, title: Path, array: np.ndarray | None) -> Table:
        """Rebuild the table. Without the pack's `array`, the packed columns are blank."""
        columns = [np.full(len(self.lines), np.nan)] * len(self.names)
        if array is not None:
            for k, j in enumerate(self.packed):
                columns[j] = array[:, k]
        for j, cells in self.cells:
            has_text = any(isinstance(cell, str) for cell in cells)
            columns[j] = np.array(cells, dtype=object if has_text else None)
        return Table(
            title,
            self.names,
            columns,
            self.lines,
            self.decimal,
            has_header=self.has_header,
            levels=dict(self.levels),
        )


@dataclass(frozen=True, eq=False)
class StoredRows:
    """What a pack knows of its rows.

    A pack of many files has `ids`, a pack of one array has `vectors`, and a pack of one table has
    `table`.
    """

    ids: list[str] | None = None  # These come from the names of the subjects' files.
    n_runs: list[int] | None = None  # This many files were averaged for each row.
    # These vectors were in the same file as the array, and could hold IDs.
    vectors: Mapping[str, list[str]] = field(default_factory=dict)
    table: StoredTable | None = None
    # This records brain regions whose edges are all zero, and time points that were blanked out, as
    # found before any transformation such as a logarithm.
    flaws: Mapping[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class PackContents:
    """Everything in a pack but its array.

    A pack without a `layout` holds columns just as they stood in a table or an array. Whether
    those are edges is then decided by each analysis, as it would be for the file.
    """

    rows: StoredRows
    layout: EdgeLayout | None
    names: list[str] | None = None  # The columns have these names if they differ from the layout's.
    notes: Sequence[str] = ()
    # These are the diagonals of the first subjects' matrices, of shape (up to 5, nodes).
    diagonals: np.ndarray | None = None
    has_node_order: bool = True
    # The files were read with these options.
    options: Mapping[str, Any] = field(default_factory=dict)
    rounding: Rounding | None = None  # It is None unless `--dtype` narrowed the values.
