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

_USUAL_BLANKS = {"", "NA", "n/a", "N/A", "."}
_ANY_VALUE = "*"  # This condition keeps every row, which lifts one that a file or a model has.


class NotANumberError(ValueError):
    pass


_ACCOUNTING = re.compile(r"\([\d.,]+\)|[\d.,]+-")  # negative numbers, which must not pass for text


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    names: list[str]
    columns: list[np.ndarray]  # numbers, or objects that are text or numbers
    lines: Sequence[int]  # where each row is in the file
    decimal: str | None = "."
    missing: tuple[str, ...] = ()  # the user's codes for all columns
    has_header: bool = True
    spelling: Callable[[int], Sequence[str]] | None = None  # of a column that is held as numbers
    empty_columns: tuple[int, ...] = ()  # the places of those that were left out
    empty_lines: tuple[int, ...] = ()
    # The user's further codes for some columns, and the levels of ordered factors, by column.
    column_missing: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    levels: Mapping[int, Sequence[str]] = field(default_factory=dict)
    key_columns: frozenset[int] = frozenset()  # Those by which several tables were joined.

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
        for name in filter(self.has, self.header.rejoined(items)):
            self.find(name)  # a joined table explains a repeated name better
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
        return self.shared_codes(j) + self.own_codes(j)

    def ranked_levels(self, j: int) -> list[str] | None:
        """The answers of an ordered factor from lowest to highest, unless they are all numbers."""
        levels = self.levels.get(j, ())
        answers = [level for level in levels if not self._is_missing_label(level, j)]
        return None if all(map(is_number, answers)) else answers

    def cell_place(self, i: int, j: int) -> str:
        return f"{self.path}, line {self.lines[i]}, column {self.names[j]!r}"

    def is_text(self, j: int) -> bool:
        """Whether most filled cells are not numbers. A few such cells are typing errors."""
        if self.columns[j].dtype != object or self._plain_numbers(j) is not None:
            return False
        cells = [cell for cell in self.columns[j] if not self._is_code(cell, j)]
        if any(_ACCOUNTING.fullmatch(str(cell)) for cell in cells[:50]):
            return False
        if has_no_number(cells):
            return not all(map(is_value, cells))
        return sum(not is_value(cell) for cell in cells) > sum(map(is_number, cells))

    def is_only_text(self, j: int) -> bool:
        return self.is_text(j) and not any(is_number(label) for label in self.labels(j) if label)

    def numbers(self, j: int) -> np.ndarray:
        """Column `j` in float64, with NaN for missing values and declared codes."""
        values = self._plain_numbers(j)
        if values is None:
            values = np.array([self._number(i, j) for i in range(len(self))], dtype=np.float64)
        codes = numeric_codes(self.codes_of(j))
        return np.where(np.isin(values, codes), np.nan, values) if codes else values

    def labels(self, j: int) -> list[str | None]:
        """Column `j` as text, with None for missing values."""
        texts = [cell if isinstance(cell, str) else _as_text(cell) for cell in self.cells(j)]
        missing = {text for text in set(texts) if self._is_missing_label(text, j)}
        return [None if text in missing else text for text in texts]

    def ids(self, j: int) -> list[str | None]:
        """Like `labels`, but subject 99 stays a subject when 99 is the code for a skipped item."""
        return replace(self, missing=(), column_missing={}).labels(j)

    def take(self, rows: np.ndarray) -> "Table":
        spelling = self.spelling and (lambda j: np.asarray(self.cells(j), dtype=object)[rows])
        columns, lines = [column[rows] for column in self.columns], np.asarray(self.lines)[rows]
        return replace(self, columns=columns, lines=lines.tolist(), spelling=spelling)

    def rows_with(self, name: str, value: Any) -> np.ndarray:
        """A mask of the rows that have `value` in the column `name`."""
        wanted = _value_key(None if value is None else str(value).strip())
        keys = list(map(_value_key, self.ids(self.find(name))))
        if wanted == _ANY_VALUE and wanted not in keys:
            return np.ones(len(self), dtype=bool)
        return np.array([key == wanted for key in keys])

    def rows_where_known(self, conditions: Mapping[str, Any] | None) -> np.ndarray:
        """A mask of the rows that meet every condition on a column that is here."""
        kept = np.ones(len(self), dtype=bool)
        for name, value in (conditions or {}).items():
            if self.has(name):
                kept &= self.rows_with(name, value)
        return kept

    def where(self, conditions: Mapping[str, Any]) -> "Table":
        """The rows that have all these values, whatever their letter case. A blank picks blanks."""
        kept = np.ones(len(self), dtype=bool)
        for name, value in conditions.items():
            labels = self.ids(self.find(name))
            found = self.rows_with(name, value)
            if not np.any(kept := kept & found):
                raise ValueError(
                    f"No row of {self.path} is left with {name}={value}. That column holds "
                    f"{listed('value', list(dict.fromkeys(filter(None, labels))))}."
                )
        return self.take(np.flatnonzero(kept)) if conditions else self

    def where_known(self, conditions: Mapping[str, Any] | None) -> "Table":
        """Like `where`, but a condition on a column that is not here is for another table."""
        return self.where({k: v for k, v in (conditions or {}).items() if self.has(k)})

    def to_frame(self) -> pd.DataFrame:
        mixed: list[str] = []
        columns = {j: self._typed(j, mixed) for j in range(len(self.names))}
        if mixed:
            more = f" (and so were {len(mixed) - 1} more)" * (len(mixed) > 1)
            warn_user(f"{mixed[0]} The column was kept as text{more}.")
        return pd.DataFrame(columns).set_axis(self.names, axis=1)

    def _typed(self, j: int, mixed: list[str]) -> Any:
        try:
            if not self._stays_text(j):
                return self.numbers(j)
        except NotANumberError as error:
            mixed.append(str(error))
        return [label or np.nan for label in self.labels(j)]

    def cells(self, j: int) -> Any:
        """Column `j` as it was written, with 007 still 007."""
        is_converted = self.spelling is not None and self.columns[j].dtype != object
        return self.spelling(j) if self.spelling and is_converted else self.columns[j]

    def _stays_text(self, j: int) -> bool:
        """Text, or digits that a number would not give back: 007, or an ID of 20 digits."""
        column = self.columns[j]
        if column.dtype != object and (
            self.spelling is None or np.any(np.trunc(column[:9]) < column[:9])
        ):
            return False
        cells = "\n".join(cell for cell in self.cells(j) if isinstance(cell, str))
        return self.is_text(j) or bool(re.search(r"(?m)^(0\d+|\d{16,})$", cells))

    def _plain_numbers(self, j: int) -> np.ndarray | None:
        """The fast way, for a column that Python's `float` reads rightly."""
        column = self.columns[j]
        if column.dtype != object:
            return column.astype(np.float64, copy=False)
        try:
            text = "\n".join(column)
            if self.decimal == "," and "." not in text and text.count("\n") < len(column):
                column = np.array(text.replace(",", ".").split("\n"), dtype=object)
            elif self.decimal != ".":
                return None
            if "_" not in text:
                return np.array(
                    [float("nan" if cell in _USUAL_BLANKS else cell) for cell in column]
                )
        except (TypeError, ValueError):
            pass
        return None

    def _is_code(self, cell: Any, j: int) -> bool:
        """Whether `cell` is text that spells one of the codes of column `j`."""
        codes = self.codes_of(j)
        return bool(codes) and isinstance(cell, str) and name_key(cell) in map(name_key, codes)

    def _is_missing_label(self, text: str, j: int) -> bool:
        if is_blank_label(text) or self._is_code(text, j):
            return True
        codes = self.codes_of(j)
        return bool(codes) and is_number(text) and to_number(text, ".") in numeric_codes(codes)

    def _number(self, i: int, j: int) -> float:
        cell = self.columns[j][i]
        try:
            return np.nan if self._is_code(cell, j) else to_number(cell, self.decimal)
        except ValueError as error:
            place = f"{self.cell_place(i, j)}: {cell!r}"
            if isinstance(error, AmbiguousNumberError):
                advice = "could be a fraction or thousands. Give the decimal mark (--decimal)"
                raise ValueError(f"{place} {advice}.") from None
            advice = "is not a number. Correct it, or declare it a missing code (--missing)"
            raise NotANumberError(f"{place} {advice}.") from None


def numeric_codes(missing: Sequence[str]) -> list[float]:
    return [to_number(code, ".") for code in missing if is_number(code)]


def _value_key(label: str | None) -> Any:
    """What two spellings of one value share. It is None for an empty cell."""
    if label is None or is_blank_label(label):
        return None
    return to_number(label, ".") if is_number(label) else name_key(label)


def _as_text(number: Any) -> str:
    return str(int(number)) if float(number).is_integer() else str(number)
