"""Read one worksheet of an xlsx workbook."""

import warnings
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from pcovr_gpu.io.files import (
    MOST_TABLE_CELLS,
    optional_module,
    reading,
    require_room,
    require_small_workbook,
)
from pcovr_gpu.io.tables.cells import is_number
from pcovr_gpu.io.tables.selection import name_key
from pcovr_gpu.io.tables.text import Grid

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")


def read_sheet(path: Path, name: str | None) -> Grid:
    """Read the cells of the named worksheet, or else of the only visible one that holds data."""
    openpyxl = optional_module("openpyxl", path)
    with reading(path, "an xlsx workbook"), path.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns about styles that it cannot keep, which do not matter here.
        warnings.filterwarnings("ignore", module="openpyxl")
        require_small_workbook(path)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = [s for s in book.worksheets if name is None or name_key(s.title) == name_key(name)]
        if name is None:
            sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        grids = [grid for sheet in sheets if (grid := _sheet_grid(path, sheet)).rows]
        if len(grids) > 1:  # Pass over sheets of notes, which have no two rows with numbers.
            grids = [g for g in grids if sum(any(map(is_number, row)) for row in g.rows) > 1]
        if len(grids) != 1:
            raise ValueError(
                f"{path} has the sheets {book.sheetnames}. Name one that holds the table (--sheet)."
            )
        return grids[0]


def _sheet_grid(path: Path, sheet: Any) -> Grid:
    """Collect the filled rows of an openpyxl worksheet, padded to one width."""
    sheet.reset_dimensions()  # Some programs declare a wrong size for the sheet.
    rows: list[list[Any]] = []
    lines, empty_lines, width = [], [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        width = max(width, len(values))
        require_room(path, (len(rows) + 1, width), 0, MOST_TABLE_CELLS)
        cells = [as_cell(value) for value in values]
        if any(cell != "" for cell in cells):
            rows.append(cells)
            lines.append(line)
        else:
            empty_lines.append(line)
    return Grid([row + [""] * (width - len(row)) for row in rows], lines, "", tuple(empty_lines))


def as_cell(value: Any) -> Any:
    """Turn a value from a worksheet or a frame into a number or stripped text, or "" if missing."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    return value if isinstance(value, Real) else str(value).strip()
