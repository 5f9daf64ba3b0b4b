"""Read a wide, regular text table at the speed of `numpy.loadtxt`, or decline.

Whatever is declined takes the general way, which gives the same table for what is not.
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

_LEAST_COLUMNS = 16
_MOST_TEXT_COLUMNS = 8
_BLANKS = ("#N/A", "N/A", "n/a", "NA", "null")


def quick_table(path: Path, text: str, options: ReadOptions) -> Table | None:
    top, _, body = text.rstrip("\n").partition("\n")
    delimiter = "\t" if "\t" in top else ","
    if '"' in body:  # R quotes its row names
        body = re.sub(r'(?m)^"([^"\n,\t]*)"', r"\1", body)
    is_unusual = '"' in body or top.startswith("#") or options.decimal == "," or options.skip_rows
    if is_unusual or options.header is False or top.count(delimiter) < _LEAST_COLUMNS - 1:
        return None
    names = [" ".join(name.split()) for name in next(csv.reader([top], delimiter=delimiter))]
    lines = body.split("\n")
    if not _is_regular(names, lines, delimiter) or not (
        options.header or _is_header(names, lines, delimiter)
    ):
        return None
    first = lines[0].split(delimiter)
    texts = [
        j
        for j, cell in enumerate(first)
        if not (cell[-1:].isdigit() and cell[0] in "-0") and not is_value(cell.strip())
    ]
    if len(texts) > _MOST_TEXT_COLUMNS:
        return None
    numeric = [j for j in range(len(names)) if j not in texts]
    values = _numbers(body, delimiter, numeric)
    if values is None or (not names[0] and not first[0].strip()):
        return None
    spelling = _Spelling(lines, delimiter)
    columns = list(values.T)
    for j in texts:
        columns.insert(j, np.array(spelling(j), dtype=object))
    refuse_totals(path, [cell.strip() for cell in lines[-1].split(delimiter, 9)], len(lines) + 1)
    if any(is_number(cell) for j in texts for cell in columns[j] if "," in cell):  # a decimal one
        return None
    return Table(path, names, columns, range(2, len(lines) + 2), spelling=spelling)


class _Spelling:
    """A column as it was written. The first few are cut out without splitting whole lines."""

    def __init__(self, lines: list[str], delimiter: str) -> None:
        self.lines, self.delimiter = lines, delimiter

    def __call__(self, j: int) -> list[str]:
        if j < _LEAST_COLUMNS:
            return [line.split(self.delimiter, j + 1)[j].strip() for line in self.lines]
        return [row[j].strip() for row in self._rows]

    @cached_property
    def _rows(self) -> list[list[str]]:
        return [line.split(self.delimiter) for line in self.lines]


def _is_regular(names: list[str], lines: list[str], delimiter: str) -> bool:
    """Every column has a name, every line all its cells, and none is empty or a note."""
    if not all(names[1:]) or not lines[-1].partition(delimiter)[2].strip(f"{delimiter} "):
        return False
    blank = f"{delimiter} "
    return all(line.count(delimiter) == len(names) - 1 and line.lstrip(blank) for line in lines)


def _is_header(names: list[str], lines: list[str], delimiter: str) -> bool:
    if has_no_number(names[1:]) and not is_value(names[-1]):
        return True
    return is_header([names, *([c.strip() for c in line.split(delimiter)] for line in lines[:5])])


def _numbers(body: str, delimiter: str, columns: list[int]) -> np.ndarray | None:
    for blank in _BLANKS:
        if blank[-1] in body:
            body = body.replace(blank, "nan")
    gap, filled = 2 * delimiter, f"{delimiter}nan{delimiter}"
    if gap in body:  # neighbouring gaps overlap, so they take two rounds
        body = body.replace(gap, filled).replace(gap, filled)
    lines = [
        f"{'nan' * (line[0] == delimiter)}{line}{'nan' * (line[-1] == delimiter)}"
        for line in body.split("\n")
    ]
    try:
        return np.loadtxt(lines, delimiter=delimiter, usecols=columns, comments=None, ndmin=2)
    except ValueError:
        return None
