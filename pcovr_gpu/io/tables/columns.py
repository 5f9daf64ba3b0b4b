"""A table whose cells stay as they were written until a column's role is known."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.files import codes_as_stored
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables.cells import (
    AmbiguousNumberError,
    has_no_number,
    is_blank_label,
    is_number,
    is_value,
    to_number,
)
from pcovr_gpu.io.tables.selection import Columns, name_key
from pcovr_gpu.solver.data import listed

_USUAL_BLANKS = {"", "NA", "n/a", "N/A", "."}  # The fast conversion knows only these blanks.
# A condition with this value keeps every row. It serves to cancel a condition that comes from a
# study's TOML file or from a stored model.
_ANY_VALUE = "*"
# Accountants write negative numbers as (12) or 12-. A column of those must not pass for text.
_ACCOUNTING_NEGATIVE = re.compile(r"\([\d.,]+\)|[\d.,]+-")


class NotANumberError(ValueError):
    """A cell in a column of numbers is neither a number nor a missing value."""


@dataclass(frozen=True, eq=False)
class Table:
    """The named columns of a file, which can each be read as numbers, labels or IDs.

    Throughout, i is the position of a row and j that of a column. A "code" is a value that the user
    has declared to mean missing, such as -9999.
    """

    path: Path
    names: list[str]
    columns: list[np.ndarray]  # Each is (rows,), of numbers or of objects (text or numbers).
    lines: Sequence[int]  # The line of the file that each row came from.
    decimal: str | None = "."  # The decimal mark, or None if the file does not settle it.
    missing: tuple[str, ...] = ()  # The codes that apply to all columns.
    has_header: bool = True
    # This returns the original text of a column that has already been converted to numbers.
    spelling: Callable[[int], Sequence[str]] | None = None
    empty_columns: tuple[int, ...] = ()  # Where the file had empty columns, which were left out.
    empty_lines: tuple[int, ...] = ()  # The lines that held delimiters and nothing else.
    # The user's further codes for some columns, and the levels of ordered factors, by column.
    column_missing: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    levels: Mapping[int, Sequence[str]] = field(default_factory=dict)
    key_columns: frozenset[int] = frozenset()  # The columns by which several tables were joined.
    # If `where` has left rows out, these are the table with all rows of the file, and the names of
    # the columns whose conditions removed rows.
    picked_from: "Table | None" = None
    picked_by: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def header(self) -> Columns:
        return Columns(self.names, str(self.path))

    def has(self, name: str) -> bool:
        return self.header.has(name)

    def find(self, name: str) -> int:
        return self.header.find(name)

    def select(self, items: Sequence[str], *, starts_with_all: bool = False) -> list[int]:
        """Return the positions of the columns that names, patterns and ranges select."""
        for name in filter(self.has, self.header.rejoined(items)):
            self.find(name)  # If a name is repeated, a joined table raises a clearer error here.
        return self.header.select(items, starts_with_all=starts_with_all)

    def with_codes(self, options: ReadOptions) -> "Table":
        """The same cells, with the missing-value codes of `options` in place of any others."""
        by_column: dict[int, tuple[str, ...]] = {}
        for columns, codes in options.column_codes:
            for j in self.header.select_known(columns):
                by_column[j] = by_column.get(j, ()) + codes
        return replace(self, missing=options.codes, column_missing=by_column)

    def shared_codes(self, j: int) -> tuple[str, ...]:
        """What the user declared missing in all columns of the file that holds column `j`."""
        return self.missing

    def own_codes(self, j: int) -> tuple[str, ...]:
        """What the user declared missing in column `j` in particular."""
        return self.column_missing.get(j, ())

    def codes_of(self, j: int) -> tuple[str, ...]:
        """All the missing-value codes that apply to a column."""
        return self.shared_codes(j) + self.own_codes(j)

    def ranked_levels(self, j: int) -> list[str] | None:
        """The answers of an ordered factor from lowest to highest, unless they are all numbers."""
        levels = self.levels.get(j, ())
        answers = [level for level in levels if not self._is_missing_label(level, j)]
        return None if all(map(is_number, answers)) else answers

    def cell_place(self, i: int, j: int) -> str:
        """Say where a cell is in its file, for a message."""
        return f"{self.path}, line {self.lines[i]}, column {self.names[j]!r}"

    def is_text(self, j: int) -> bool:
        """Whether most filled cells are not numbers. A few such cells are typing errors."""
        if self.columns[j].dtype != object or self._plain_numbers(j) is not None:
            return False
        cells = [cell for cell in self.columns[j] if not self._is_missing_code(cell, j)]
        if any(_ACCOUNTING_NEGATIVE.fullmatch(str(cell)) for cell in cells[:50]):
            return False
        if has_no_number(cells):
            return not all(map(is_value, cells))
        return sum(not is_value(cell) for cell in cells) > sum(map(is_number, cells))

    def is_only_text(self, j: int) -> bool:
        """Whether a column is text without a single number in it."""
        return self.is_text(j) and not any(is_number(label) for label in self.labels(j) if label)

    def numbers(self, j: int) -> np.ndarray:
        """Column `j` in float64, with NaN for missing values and declared codes."""
        values = self._plain_numbers(j)
        if values is None:
            values = np.array([self._number(i, j) for i in range(len(self))], dtype=np.float64)
        codes = codes_as_stored(numeric_codes(self.codes_of(j)), self.columns[j])
        return np.where(np.isin(values, codes), np.nan, values) if codes else values

    def labels(self, j: int) -> list[str | None]:
        """Column `j` as text, with None for missing values."""
        texts = [cell if isinstance(cell, str) else _as_text(cell) for cell in self.cells(j)]
        missing = {text for text in set(texts) if self._is_missing_label(text, j)}
        return [None if text in missing else text for text in texts]

    def ids(self, j: int) -> list[str | None]:
        """Read a column as `labels` does, but without applying the missing-value codes.

        Subject 99 must stay a subject when 99 is the code for a skipped item.
        """
        return replace(self, missing=(), column_missing={}).labels(j)

    def take(self, rows: np.ndarray) -> "Table":
        """Return a table of the rows at these positions."""

        def spelling_of_rows(j: int) -> Any:
            return np.asarray(self.cells(j), dtype=object)[rows]

        spelling = None if self.spelling is None else spelling_of_rows
        columns, lines = [column[rows] for column in self.columns], np.asarray(self.lines)[rows]
        return replace(
            self,
            columns=columns,
            lines=lines.tolist(),
            spelling=spelling,
            picked_from=None,
            picked_by=frozenset(),
        )

    @property
    def row_numbers(self) -> np.ndarray:
        """Each row's number in the file, from 1. It counts empty and unpicked rows too."""
        whole = self.picked_from or self
        empty_lines = [line for line in whole.empty_lines if line > whole.lines[0]]
        return 1 + np.searchsorted(sorted([*whole.lines, *empty_lines]), self.lines)

    def rows_with(self, name: str, value: Any) -> np.ndarray:
        """A mask of the rows that have `value` in the column `name`."""
        wanted = _value_key(None if value is None else str(value).strip())
        keys = list(map(_value_key, self.ids(self.find(name))))
        if wanted == _ANY_VALUE and wanted not in keys:
            return np.ones(len(self), dtype=bool)
        return np.array([key == wanted for key in keys])

    def rows_where_known(self, conditions: Mapping[str, Any] | None) -> np.ndarray:
        """A mask of the rows that meet the conditions, ignoring any on an absent column."""
        kept = np.ones(len(self), dtype=bool)
        for name, value in (conditions or {}).items():
            if self.has(name):
                kept &= self.rows_with(name, value)
        return kept

    def where(self, conditions: Mapping[str, Any]) -> "Table":
        """The rows that have all these values, whatever their letter case. A blank picks blanks."""
        kept, picked_by = np.ones(len(self), dtype=bool), self.picked_by
        for name, value in conditions.items():
            labels, has_value = self.ids(self.find(name)), self.rows_with(name, value)
            kept = kept & has_value
            if not np.all(has_value):
                picked_by |= {name_key(name)}
            if not np.any(kept):
                raise ValueError(
                    f"No row of {self.path} is left with {name}={value}. That column holds "
                    f"{listed('value', list(dict.fromkeys(filter(None, labels))))}."
                )
        if np.all(kept):
            return self
        picked = self.take(np.flatnonzero(kept))
        # A joined table has lost the row order of its files, so `picked_from` would be of no use.
        if self.key_columns:
            return picked
        return replace(picked, picked_from=self.picked_from or self, picked_by=picked_by)

    def where_known(self, conditions: Mapping[str, Any] | None) -> "Table":
        """Filter the rows as `where` does, but ignore conditions on columns that are not here."""
        return self.where(self.known_conditions(conditions))

    def known_conditions(self, conditions: Mapping[str, Any] | None) -> dict[str, Any]:
        """Keep those conditions of `where` whose column is in this table."""
        return {name: value for name, value in (conditions or {}).items() if self.has(name)}

    def to_frame(self) -> pd.DataFrame:
        """Convert to a data frame.

        A column that mixes numbers and words stays text, with a warning.
        """
        problems: list[str] = []
        columns = {j: self._frame_column(j, problems) for j in range(len(self.names))}
        if problems:
            more = f" (and so were {len(problems) - 1} more)" if len(problems) > 1 else ""
            warn_user(f"{problems[0]} The column was kept as text{more}.")
        return pd.DataFrame(columns).set_axis(self.names, axis=1)

    def _frame_column(self, j: int, problems: list[str]) -> Any:
        """Return a column as numbers if it can be read so, and otherwise as text.

        If a stray word is what keeps it from being numbers, a message is appended to `problems`.
        """
        try:
            if not self._stays_text(j):
                return self.numbers(j)
        except NotANumberError as error:
            problems.append(str(error))
        return [label or np.nan for label in self.labels(j)]

    def cells(self, j: int) -> Any:
        """Column `j` as it was written, with 007 still 007."""
        if self.spelling is not None and self.columns[j].dtype != object:
            return self.spelling(j)
        return self.columns[j]

    def _stays_text(self, j: int) -> bool:
        """Whether a column is text, or has digits that a float would lose, such as 007."""
        column = self.columns[j]
        # A fraction among the first cells shows that these are measurements, and not IDs.
        if column.dtype != object and (
            self.spelling is None or np.any(np.trunc(column[:9]) < column[:9])
        ):
            return False
        cells = "\n".join(cell for cell in self.cells(j) if isinstance(cell, str))
        return self.is_text(j) or bool(re.search(r"(?m)^(0\d+|\d{16,})$", cells))

    def _plain_numbers(self, j: int) -> np.ndarray | None:
        """Convert a column quickly with Python's `float`, or return None if that could go wrong."""
        column = self.columns[j]
        if column.dtype != object:
            return column.astype(np.float64, copy=False)
        try:
            text = "\n".join(column)
            if self.decimal == "," and "." not in text and text.count("\n") < len(column):
                column = np.array(text.replace(",", ".").split("\n"), dtype=object)
            elif self.decimal != ".":
                return None
            if "_" not in text:  # Python would read the ID 1_2 as the number 12.
                return np.array(
                    [float("nan" if cell in _USUAL_BLANKS else cell) for cell in column]
                )
        except (TypeError, ValueError):
            pass
        return None

    def _is_missing_code(self, cell: Any, j: int) -> bool:
        """Whether `cell` is text that spells one of the codes of column `j`."""
        codes = self.codes_of(j)
        return bool(codes) and isinstance(cell, str) and name_key(cell) in map(name_key, codes)

    def _is_missing_label(self, text: str, j: int) -> bool:
        """Whether text is blank, or is one of a column's codes as a word or as a number."""
        if is_blank_label(text) or self._is_missing_code(text, j):
            return True
        codes = self.codes_of(j)
        return bool(codes) and is_number(text) and to_number(text, ".") in numeric_codes(codes)

    def _number(self, i: int, j: int) -> float:
        """Convert one cell to a number, or raise an error that says where it is and what to do."""
        cell = self.columns[j][i]
        try:
            return np.nan if self._is_missing_code(cell, j) else to_number(cell, self.decimal)
        except ValueError as error:
            place = f"{self.cell_place(i, j)}: {cell!r}"
            if isinstance(error, AmbiguousNumberError):
                advice = "could be a fraction or thousands. Give the decimal mark (--decimal)"
                raise ValueError(f"{place} {advice}.") from None
            advice = "is not a number. Correct it, or declare it a missing code (--missing)"
            raise NotANumberError(f"{place} {advice}.") from None


def numeric_codes(missing: Sequence[str]) -> list[float]:
    """Return the values of those missing-value codes that are numbers."""
    return [to_number(code, ".") for code in missing if is_number(code)]


def _value_key(label: str | None) -> Any:
    """Normalise a cell so that spellings of one value, such as 1 and 1.0, compare equal.

    An empty cell gives None.
    """
    if label is None or is_blank_label(label):
        return None
    return to_number(label, ".") if is_number(label) else name_key(label)


def _as_text(number: Any) -> str:
    """Write a number as a label, so that 7.0 becomes "7"."""
    return str(int(number)) if float(number).is_integer() else str(number)
