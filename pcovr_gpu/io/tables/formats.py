"""Read a table from CSV, TSV, xlsx, SPSS or Parquet."""

import warnings
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.io.files import (
    ARRAY_SUFFIXES,
    MOST_TABLE_CELLS,
    optional_module,
    read_array,
    reading,
    require_room,
    require_small_workbook,
)
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables.cells import find_decimal, is_number
from pcovr_gpu.io.tables.columns import Table, name_key
from pcovr_gpu.io.tables.header import table_from_grid
from pcovr_gpu.io.tables.text import Grid, read_grid

_UNSUPPORTED = {
    ".xls": "xlsx",
    ".ods": "xlsx",
    ".dta": "CSV",
    ".rds": "CSV",
    ".rdata": "CSV",
    ".json": "CSV",
}


def read_table(path: StrPath, **options: Any) -> pd.DataFrame:
    """A table with its numeric columns in float64 and NaN for missing values.

    For the options, see `ReadOptions`.
    """
    return open_table(Path(path), ReadOptions(**options)).to_frame()


def open_table(path: Path, options: ReadOptions) -> Table:
    suffix = path.suffix.lower()
    if suffix in _UNSUPPORTED:
        raise ValueError(f"{path}: {suffix} files are not read. Save it as {_UNSUPPORTED[suffix]}.")
    if suffix in (".sav", ".zsav"):
        table = _from_frame(path, _read_spss(path, options))
    elif suffix in (".parquet", ".pq"):
        table = _from_frame(path, _read_parquet(path))
    elif suffix in ARRAY_SUFFIXES:
        table = _from_array(path, replace(options, variable=None))
    else:
        is_workbook = suffix in (".xlsx", ".xlsm")
        grid = (
            _read_sheet(path, options.sheet) if is_workbook else read_grid(path, options.encoding)
        )
        table = table_from_grid(path, grid, options.header, options.decimal)
    return replace(table, missing=options.codes)


def _read_spss(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The codes, not their value labels; user-missing codes come as NaN."""
    pyreadstat = optional_module("pyreadstat", path)
    with reading(path, "an SPSS file"):
        _, facts = pyreadstat.read_sav(str(path), metadataonly=True, encoding=options.encoding)
        require_room(path, (facts.number_rows or 0, facts.number_columns), 24, MOST_TABLE_CELLS)
        return pyreadstat.read_sav(str(path), encoding=options.encoding)[0]


def _read_parquet(path: Path) -> pd.DataFrame:
    parquet = optional_module("pyarrow.parquet", path)
    with reading(path, "a Parquet file"):
        facts = parquet.read_metadata(path)
        require_room(path, (facts.num_rows, facts.num_columns), 32)
        frame = pd.read_parquet(path)
    is_count = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    return frame if is_count else frame.reset_index(allow_duplicates=True)


def _read_sheet(path: Path, name: str | None) -> Grid:
    openpyxl = optional_module("openpyxl", path)
    with reading(path, "an xlsx workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it cannot keep
        require_small_workbook(path)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = [s for s in book.worksheets if name is None or name_key(s.title) == name_key(name)]
        if name is None:
            sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        grids = [grid for sheet in sheets if (grid := _sheet_grid(path, sheet)).rows]
        if len(grids) > 1:  # a sheet of notes has no two rows with numbers
            grids = [g for g in grids if sum(any(map(is_number, row)) for row in g.rows) > 1]
        if len(grids) != 1:
            raise ValueError(
                f"{path} has the sheets {book.sheetnames}. Name one that holds the table (--sheet)."
            )
        return grids[0]


def _sheet_grid(path: Path, sheet: Any) -> Grid:
    sheet.reset_dimensions()  # programs declare them wrongly
    rows: list[list[Any]] = []
    lines, width = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        width = max(width, len(values))
        require_room(path, (len(rows) + 1, width), 0, MOST_TABLE_CELLS)
        cells = [_cell(value) for value in values]
        if any(cell != "" for cell in cells):
            rows.append(cells)
            lines.append(line)
    return Grid([row + [""] * (width - len(row)) for row in rows], lines)


def _cell(value: Any) -> Any:
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    return value if isinstance(value, Real) else str(value).strip()


def _from_frame(path: Path, frame: pd.DataFrame) -> Table:
    columns = [
        column.to_numpy()
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        else np.array([_cell(value) for value in column.astype(object)], dtype=object)
        for _, column in frame.items()
    ]
    decimal = find_decimal([list(column) for column in columns if column.dtype == object], "")
    return Table(
        path,
        [str(name).strip() for name in frame.columns],
        columns,
        range(1, len(frame) + 1),
        decimal,
    )


def _from_array(path: Path, options: ReadOptions) -> Table:
    values = read_array(path, options.variable).values
    if values.ndim > 2:
        raise ValueError(f"{path} has {values.ndim} axes, so it is not a table.")
    values = np.asarray(values).reshape(values.shape[0], -1)
    values = values.T if len(values) == 1 else values  # MATLAB has no 1-D arrays
    names = [f"column {j + 1}" for j in range(values.shape[1])]
    return Table(path, names, list(values.T), range(1, len(values) + 1), has_header=False)
