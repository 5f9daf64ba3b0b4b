"""Present several tables of the same rows as one, while reading each cell as in its own file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables.columns import Table
from pcovr_gpu.io.tables.selection import name_key

Origin = tuple[int, int]  # The position of a table among the parts, and a column of that table.


@dataclass(frozen=True, eq=False)
class JoinedTable(Table):
    """A table whose columns come from several tables, called its parts, with the same rows.

    Questions about a column go to its part, so that each file keeps its own decimal mark and
    missing-value codes. `origins` says where each column is.
    """

    parts: Sequence[Table] = ()
    origins: Sequence[Origin] = ()

    def _origin(self, j: int) -> tuple[Table, int]:
        """Return the part that holds a column, and the column's position in that part."""
        return self.parts[self.origins[j][0]], self.origins[j][1]

    def is_text(self, j: int) -> bool:
        part, column = self._origin(j)
        return part.is_text(column)

    def numbers(self, j: int) -> np.ndarray:
        part, column = self._origin(j)
        return part.numbers(column)

    def labels(self, j: int) -> list[str | None]:
        part, column = self._origin(j)
        return part.labels(column)

    def ids(self, j: int) -> list[str | None]:
        part, column = self._origin(j)
        return part.ids(column)

    def shared_codes(self, j: int) -> tuple[str, ...]:
        part, column = self._origin(j)
        return part.shared_codes(column)

    def own_codes(self, j: int) -> tuple[str, ...]:
        part, column = self._origin(j)
        return part.own_codes(column)

    def ranked_levels(self, j: int) -> list[str] | None:
        part, column = self._origin(j)
        return part.ranked_levels(column)

    def with_codes(self, options: ReadOptions) -> Table:
        return self.with_parts([part.with_codes(options) for part in self.parts])

    def with_parts(self, parts: Sequence[Table]) -> Table:
        """Return a table of the same columns, taken from other parts."""
        return side_by_side(parts, self.origins, self.path, self.key_columns)

    def find(self, name: str) -> int:
        """Return the position of a column, or explain that two files disagree about it."""
        files_with_column = [
            self._origin(j)[0].path
            for j, column_name in enumerate(self.names)
            if name_key(column_name) == name_key(name)
        ]
        if len(set(files_with_column)) > 1:
            raise ValueError(
                f"{files_with_column[0]} and {files_with_column[-1]} both have the column "
                f"{name!r}, with different values for some subjects. Rename one."
            )
        return super().find(name)

    def cell_place(self, i: int, j: int) -> str:
        part, column = self._origin(j)
        return part.cell_place(i, column)

    def take(self, rows: np.ndarray) -> Table:
        return self.with_parts([part.take(rows) for part in self.parts])


def side_by_side(
    parts: Sequence[Table], origins: Sequence[Origin], title: Path, key_columns: frozenset[int]
) -> Table:
    """One table of the columns at these `origins`. The `key_columns` are those that joined it."""
    names = [parts[k].names[j] for k, j in origins]
    columns = [parts[k].columns[j] for k, j in origins]
    lines = range(1, len(parts[0]) + 1)
    return JoinedTable(
        title, names, columns, lines, key_columns=key_columns, parts=parts, origins=origins
    )


def with_gaps(table: Table, rows: np.ndarray) -> Table:
    """Take some rows of a table, with an empty row wherever `rows` holds -1."""
    if isinstance(table, JoinedTable):
        return table.with_parts([with_gaps(part, rows) for part in table.parts])
    taken, is_gap = table.take(rows), rows < 0
    columns = []
    for column in taken.columns:
        if column.dtype == object:
            columns.append(np.where(is_gap, "", column))
        elif column.dtype.kind in "iu":  # Integers become text, as a float would round a long ID.
            columns.append(np.where(is_gap, "", column.astype(str)).astype(object))
        else:
            columns.append(np.where(is_gap, np.nan, column))
    spelling = taken.spelling
    if spelling is None:
        return replace(taken, columns=columns)

    def spelling_with_gaps(j: int) -> Sequence[str]:
        return np.where(is_gap, "", np.asarray(spelling(j), dtype=object)).tolist()

    return replace(taken, columns=columns, spelling=spelling_with_gaps)
