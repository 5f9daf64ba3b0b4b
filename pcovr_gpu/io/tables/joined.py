"""Several tables with the same rows as one, in which each cell is read as in its own file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables.columns import Table
from pcovr_gpu.io.tables.selection import name_key

Origin = tuple[int, int]  # a table, and a column of it


@dataclass(frozen=True, eq=False)
class JoinedTable(Table):
    parts: Sequence[Table] = ()
    origins: Sequence[Origin] = ()

    def _own(self, j: int) -> tuple[Table, int]:
        return self.parts[self.origins[j][0]], self.origins[j][1]

    def is_text(self, j: int) -> bool:
        part, column = self._own(j)
        return part.is_text(column)

    def numbers(self, j: int) -> np.ndarray:
        part, column = self._own(j)
        return part.numbers(column)

    def labels(self, j: int) -> list[str | None]:
        part, column = self._own(j)
        return part.labels(column)

    def ids(self, j: int) -> list[str | None]:
        part, column = self._own(j)
        return part.ids(column)

    def shared_codes(self, j: int) -> tuple[str, ...]:
        part, column = self._own(j)
        return part.shared_codes(column)

    def own_codes(self, j: int) -> tuple[str, ...]:
        part, column = self._own(j)
        return part.own_codes(column)

    def ranked_levels(self, j: int) -> list[str] | None:
        part, column = self._own(j)
        return part.ranked_levels(column)

    def with_codes(self, options: ReadOptions) -> Table:
        return self.with_parts([part.with_codes(options) for part in self.parts])

    def with_parts(self, parts: Sequence[Table]) -> Table:
        """The same columns, taken from these `parts` in place of its own."""
        return side_by_side(parts, self.origins, self.path, self.key_columns)

    def find(self, name: str) -> int:
        holders = [
            self._own(j)[0].path
            for j, own in enumerate(self.names)
            if name_key(own) == name_key(name)
        ]
        if len(set(holders)) > 1:
            raise ValueError(
                f"{holders[0]} and {holders[-1]} both have the column {name!r}, with different "
                "values for some subjects. Rename one."
            )
        return super().find(name)

    def cell_place(self, i: int, j: int) -> str:
        part, column = self._own(j)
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
    """These `rows` of `table`, with an empty one for each -1."""
    if isinstance(table, JoinedTable):
        return table.with_parts([with_gaps(part, rows) for part in table.parts])
    taken, is_gap = table.take(rows), rows < 0
    columns = [np.where(is_gap, "" if c.dtype == object else np.nan, c) for c in taken.columns]
    for j, column in enumerate(taken.columns):
        if column.dtype.kind in "iu":  # a float would round a long ID
            columns[j] = np.where(is_gap, "", column.astype(str)).astype(object)
    own = taken.spelling
    spelling = own and (lambda j: np.where(is_gap, "", np.asarray(own(j), dtype=object)).tolist())
    return replace(taken, columns=columns, spelling=spelling)
