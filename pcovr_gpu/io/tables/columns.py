"""A table whose cells stay as they were written until a column's role is known."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.io.tables.cells import (
    AmbiguousNumberError,
    is_blank_label,
    is_number,
    is_value,
    to_number,
)


def name_key(name: str) -> str:
    """Names match whatever their letter case and spacing."""
    return " ".join(name.casefold().split())


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    names: list[str]
    columns: list[np.ndarray]  # numbers, or objects that are text or numbers
    lines: Sequence[int]  # where each row is in the file
    decimal: str | None = "."
    missing: tuple[str, ...] = ()  # the user's codes
    has_header: bool = True

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def _by_key(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for j, name in enumerate(self.names):
            places.setdefault(name_key(name), []).append(j)
        return places

    def has(self, name: str) -> bool:
        return name_key(name) in self._by_key

    def find(self, name: str) -> int:
        alike = self._by_key.get(name_key(name), [])
        found = [j for j in alike if self.names[j] == name] or alike
        if len(found) > 1:
            raise ValueError(f"{self.path} has {len(found)} columns named {name!r}. Rename one.")
        if not found:
            shown = get_close_matches(name, self.names, 3) or self.names[:12]
            raise ValueError(
                f"{self.path} has no column {name!r}. It has {', '.join(map(repr, shown))}."
            )
        return found[0]

    def is_pattern(self, name: str) -> bool:
        return bool(set(name) & set("*?[")) and not self.has(name)

    def select(self, patterns: Sequence[str]) -> list[int]:
        """The columns that these names, or patterns such as ``q_*``, stand for."""
        chosen = []
        for pattern in patterns:
            if not self.is_pattern(pattern):
                chosen.append(self.find(pattern))
                continue
            found = [
                j
                for j, name in enumerate(self.names)
                if fnmatchcase(name_key(name), name_key(pattern))
            ]
            if not found:
                raise ValueError(f"No column of {self.path} matches {pattern!r}.")
            chosen += found
        return list(dict.fromkeys(chosen))

    def is_text(self, j: int) -> bool:
        """Whether most filled cells are not numbers. A few such cells are typing errors."""
        if self._plain_numbers(j) is not None:
            return False
        cells = [cell for cell in self.columns[j] if not self._is_code(cell)]
        return sum(not is_value(cell) for cell in cells) > sum(map(is_number, cells))

    def numbers(self, j: int) -> np.ndarray:
        """Column `j` in float64, with NaN for missing values and declared codes."""
        values = self._plain_numbers(j)
        if values is None:
            values = np.array([self._number(i, j) for i in range(len(self))], dtype=np.float64)
        codes = numeric_codes(self.missing)
        return np.where(np.isin(values, codes), np.nan, values) if codes else values

    def labels(self, j: int) -> list[str | None]:
        """Column `j` as text, with None for missing values."""
        codes = numeric_codes(self.missing)
        texts = [cell if isinstance(cell, str) else _as_text(cell) for cell in self.columns[j]]
        return [
            None
            if is_blank_label(t)
            or self._is_code(t)
            or (codes and is_number(t) and to_number(t, ".") in codes)
            else t
            for t in texts
        ]

    def ids(self, j: int) -> list[str | None]:
        """Like `labels`, but subject 99 stays a subject when 99 is the code for a skipped item."""
        return replace(self, missing=()).labels(j)

    def to_frame(self) -> pd.DataFrame:
        columns = [
            [label or np.nan for label in self.labels(j)]
            if self._stays_text(j)
            else self.numbers(j)
            for j in range(len(self.names))
        ]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(self.names, axis=1)

    def _stays_text(self, j: int) -> bool:
        """Text, or digits that a number would not give back: 007, or an ID of 20 digits."""
        cells = (cell for cell in self.columns[j] if isinstance(cell, str))
        return self.is_text(j) or any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in cells)

    def _plain_numbers(self, j: int) -> np.ndarray | None:
        """The fast way, for a column that Python's `float` reads rightly."""
        column = self.columns[j]
        if column.dtype != object:
            return column.astype(np.float64)
        try:
            if self.decimal == "." and "_" not in "".join(column):
                return column.astype(np.float64)
        except (TypeError, ValueError):
            pass
        return None

    def _is_code(self, cell: Any) -> bool:
        return (
            bool(self.missing)
            and isinstance(cell, str)
            and name_key(cell) in map(name_key, self.missing)
        )

    def _number(self, i: int, j: int) -> float:
        cell = self.columns[j][i]
        try:
            return np.nan if self._is_code(cell) else to_number(cell, self.decimal)
        except AmbiguousNumberError:
            problem = "could be a fraction or thousands. Give the decimal mark (--decimal)"
        except ValueError:
            problem = "is not a number. Correct it, or declare it a missing code (--missing)"
        raise ValueError(
            f"{self.path}, line {self.lines[i]}, column {self.names[j]!r}: {cell!r} {problem}."
        )


def numeric_codes(missing: Sequence[str]) -> list[float]:
    return [to_number(code, ".") for code in missing if is_number(code)]


def _as_text(number: Any) -> str:
    return str(int(number)) if float(number).is_integer() else str(number)
