"""Write a table as CSV, so that text stays text in a spreadsheet."""

import csv
import re
from pathlib import Path
from typing import Any

import pandas as pd

from pcovr_gpu.solver import slices

_CHUNK = 1_000_000
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """UTF-8 CSV in which text that a spreadsheet would run gets a leading apostrophe."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")  # faster than pandas
        writer.writerow(map(_as_text, table.columns))
        for rows in slices(len(table), _CHUNK // table.shape[1]):
            writer.writerows(
                zip(*(_cells(column) for _, column in table.iloc[rows].items()), strict=True)
            )


def _cells(column: pd.Series) -> list[Any]:
    if pd.api.types.is_numeric_dtype(column) and not column.hasnans:
        return list(column.tolist())
    return ["" if pd.isna(cell) else _as_text(cell) for cell in column.tolist()]


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Where the list separator is a semicolon, a spreadsheet starts a new cell there.
    parts = re.split(r"(?<=[;\t\n])", cell.replace("\r", "\n"))
    return "".join(
        f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part for part in parts
    )
