"""What a pack knows besides its array: who its rows are, and what its columns are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.tables import Table


@dataclass(frozen=True, eq=False)
class StoredTable:
    """The table that a pack was made from, less the numbers that went into the array.

    Which column holds the IDs shows only beside the table of subjects. So a pack keeps every
    column, and an analysis chooses among them just as it would in the file.
    """

    names: list[str]
    lines: list[int]  # Where each row was in the file.
    decimal: str | None
    has_header: bool
    packed: list[int]  # The columns that went into the array.
    # These are lists of pairs, with a column's number first, since JSON has no numbers as keys.
    cells: list[tuple[int, list[Any]]]  # Of the other columns, and of any that could hold IDs.
    levels: list[tuple[int, Sequence[str]]]

    @classmethod
    def of(cls, table: Table, packed: list[int], may_hold_ids: set[int]) -> "StoredTable":
        kept = sorted((set(range(len(table.names))) - set(packed)) | may_hold_ids)
        cells = [(j, np.asarray(table.cells(j), dtype=object).tolist()) for j in kept]
        lines, levels = list(map(int, table.lines)), list(table.levels.items())
        return cls(table.names, lines, table.decimal, table.has_header, packed, cells, levels)

    def as_table(self, title: Path, array: np.ndarray | None) -> Table:
        """The table again. Without the `array` of its packed columns, those are blank."""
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
    """What a pack knows of each row. Which of the first parts are filled depends on its source."""

    ids: list[str] | None = None  # From the names of the subjects' files.
    n_runs: list[int] | None = None  # How many files were averaged for each row.
    vectors: Mapping[str, list[str]] = field(default_factory=dict)  # Stored beside an array.
    table: StoredTable | None = None
    flaws: Mapping[str, Any] | None = None  # What was found in the edges before any embedding.


@dataclass(frozen=True, eq=False)
class PackContents:
    """Everything in a pack but its array.

    A pack without a `layout` holds columns just as they stood in a table or an array. Whether
    those are edges is then decided by each analysis, as it would be for the file.
    """

    rows: StoredRows
    layout: EdgeLayout | None
    names: list[str] | None = None  # The columns' own names, if they are not the layout's.
    notes: Sequence[str] = ()
    diagonals: np.ndarray | None = None  # (up to 5, nodes), of the first subjects' matrices.
    has_node_order: bool = True
    options: Mapping[str, Any] = field(default_factory=dict)  # All that were given for reading.
