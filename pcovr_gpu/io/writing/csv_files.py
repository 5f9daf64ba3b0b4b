"""Write a table as CSV, so that text stays text in a spreadsheet."""

import csv
import re
from pathlib import Path
from typing import Any

import pandas as pd

from pcovr_gpu.solver import slices

_CELLS_PER_CHUNK = 1_000_000  # Only this many cells become Python objects at once, to save memory.
# A spreadsheet runs a cell that starts with one of these signs as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table as UTF-8 CSV. Text that looks like a formula gets a leading apostrophe."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")  # This is faster than pandas' `to_csv`.
        writer.writerow(map(_escape_formulas, table.columns))
        for rows in slices(len(table), _CELLS_PER_CHUNK // table.shape[1]):
            writer.writerows(
                zip(*(_cells(column) for _, column in table.iloc[rows].items()), strict=True)
            )


def _cells(column: pd.Series) -> list[Any]:
    """List a column's cells as they are written, with an empty cell for a missing value."""
    if pd.api.types.is_numeric_dtype(column) and not column.hasnans:
        return list(column.tolist())
    return ["" if pd.isna(cell) else _escape_formulas(cell) for cell in column.tolist()]


def _escape_formulas(cell: Any) -> Any:
    """Put an apostrophe before any part of a text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    # Where the list separator is a semicolon, a spreadsheet starts a new cell there.
    parts = re.split(r"(?<=[;\t\n])", cell.replace("\r", "\n"))
    return "".join(
        f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part for part in parts
    )
