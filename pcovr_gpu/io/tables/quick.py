"""Read a wide, regular text table at the speed of `numpy.loadtxt`, or decline.

A file that is declined goes to the general reader, `table_from_grid`. For a file that is accepted,
both readers give the same table.
"""

import csv
import re
from functools import cached_property
from pathlib import Path

import numpy as np

from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables.cells import has_no_number, is_number, is_value
from pcovr_gpu.io.tables.columns import Table
from pcovr_gpu.io.tables.header import is_header, refuse_totals

_MIN_COLUMNS = 16  # A narrower table is left to the general reader.
_MAX_TEXT_COLUMNS = 8  # Text columns are cut out in Python, so many of them undo the gain.
_EARLY_COLUMNS = 16  # A column among this many first ones is cut out without splitting whole lines.
_BLANKS = ("#N/A", "N/A", "n/a", "NA", "null")  # "#N/A" must be replaced before "N/A".


def quick_table(path: Path, text: str, options: ReadOptions) -> Table | None:
    """Read a wide table of numbers with a header, or return None if anything in it is unusual."""
    header_line, _, body = text.rstrip("\n").partition("\n")
    delimiter = "\t" if "\t" in header_line else ","
    if '"' in body:  # R quotes its row names.
        body = re.sub(r'(?m)^"([^"\n,\t]*)"', r"\1", body)
    is_unusual = (
        '"' in body or header_line.startswith("#") or options.decimal == "," or options.skip_rows
    )
    if is_unusual or options.header is False or header_line.count(delimiter) < _MIN_COLUMNS - 1:
        return None
    names = [
        " ".join(name.split()) for name in next(csv.reader([header_line], delimiter=delimiter))
    ]
    lines = body.split("\n")
    if not _is_regular(names, lines, delimiter) or not (
        options.header or _is_header(names, lines, delimiter)
    ):
        return None
    first_row = lines[0].split(delimiter)
    text_columns = [
        j
        for j, cell in enumerate(first_row)
        if not (cell[-1:].isdigit() and cell[0] in "-0") and not is_value(cell.strip())
    ]
    if len(text_columns) > _MAX_TEXT_COLUMNS:
        return None
    numeric_columns = [j for j in range(len(names)) if j not in text_columns]
    values = _numbers(body, delimiter, numeric_columns)
    if values is None or (not names[0] and not first_row[0].strip()):
        return None
    spelling = _Spelling(lines, delimiter)
    columns = list(values.T)
    for j in text_columns:
        columns.insert(j, np.array(spelling(j), dtype=object))
    refuse_totals(path, [cell.strip() for cell in lines[-1].split(delimiter, 9)], len(lines) + 1)
    # Numbers with a decimal comma need the general reader.
    if any(is_number(cell) for j in text_columns for cell in columns[j] if "," in cell):
        return None
    return Table(path, names, columns, range(2, len(lines) + 2), spelling=spelling)


class _Spelling:
    """A function that returns the original text of a column, given the column's position."""

    def __init__(self, lines: list[str], delimiter: str) -> None:
        self.lines, self.delimiter = lines, delimiter

    def __call__(self, j: int) -> list[str]:
        if j < _EARLY_COLUMNS:
            return [line.split(self.delimiter, j + 1)[j].strip() for line in self.lines]
        return [row[j].strip() for row in self._rows]

    @cached_property
    def _rows(self) -> list[list[str]]:
        return [line.split(self.delimiter) for line in self.lines]


def _is_regular(names: list[str], lines: list[str], delimiter: str) -> bool:
    """Whether the columns have names, every line has all its cells, and none is empty or a note."""
    if not all(names[1:]) or not lines[-1].partition(delimiter)[2].strip(f"{delimiter} "):
        return False
    blank = f"{delimiter} "
    return all(line.count(delimiter) == len(names) - 1 and line.lstrip(blank) for line in lines)


def _is_header(names: list[str], lines: list[str], delimiter: str) -> bool:
    """Whether the first line holds names. Plain words settle that without splitting other lines."""
    if has_no_number(names[1:]) and not is_value(names[-1]):
        return True
    return is_header([names, *([c.strip() for c in line.split(delimiter)] for line in lines[:5])])


def _numbers(body: str, delimiter: str, columns: list[int]) -> np.ndarray | None:
    """Parse some columns into an array of shape (rows, columns), with NaN for blank cells.

    Returns None if any of their cells is not a number.
    """
    for blank in _BLANKS:
        if blank[-1] in body:
            body = body.replace(blank, "nan")
    # Splitting at the empty cells reads the text only once. Where such cells are neighbours, the
    # piece after the split is empty or starts with a delimiter.
    pieces = body.split(2 * delimiter)
    body = f"{delimiter}nan{delimiter}".join(
        f"nan{piece}" if piece[:1] in ("", delimiter) else piece for piece in pieces
    )
    lines = []
    for line in body.split("\n"):
        before = "nan" if line[0] == delimiter else ""
        after = "nan" if line[-1] == delimiter else ""
        lines.append(f"{before}{line}{after}")
    try:
        return np.loadtxt(lines, delimiter=delimiter, usecols=columns, comments=None, ndmin=2)
    except ValueError:
        return None
