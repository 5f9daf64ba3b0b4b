"""Open a table in any format, by its suffix."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.io.files import (
    ARRAY_SUFFIXES,
    as_texts,
    naming_memory_errors,
    read_array,
    read_columns,
    with_quiet_nan,
)
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables.cells import find_decimal
from pcovr_gpu.io.tables.columns import Table
from pcovr_gpu.io.tables.header import table_from_grid
from pcovr_gpu.io.tables.packages import PACKAGE_SUFFIXES, read_frame
from pcovr_gpu.io.tables.quick import quick_table
from pcovr_gpu.io.tables.selection import unknown_items
from pcovr_gpu.io.tables.text import Grid, decode, split_cells
from pcovr_gpu.io.tables.workbook import WORKBOOK_SUFFIXES, as_cell, read_sheet

# For each suffix that is not read, the format that the user is advised to save instead.
_UNSUPPORTED = {".xls": "xlsx", ".ods": "xlsx", ".json": "CSV"}


def read_table(path: StrPath, **options: Any) -> pd.DataFrame:
    r"""Read a table of any supported format into a data frame.

    Titles, empty rows, stray spaces, semicolons and decimal commas are recognised.

    Parameters
    ----------
    path : path-like
        The file, whose suffix gives the format: delimited text (also gzipped), ``.npy``, ``.npz``
        or ``.mat``. The extra "formats" adds xlsx, SPSS, Stata, SAS, RDS, RData, Parquet and HDF5.
    **options : dict
        How to read the files: the keywords under Notes, which are fields of `ReadOptions`.

    Returns
    -------
    pandas.DataFrame
        The table, with numeric columns in float64 and NaN for missing values. A column of numbers
        and words stays text, with a warning. Digits that would change as a number, such as the ID
        007, stay text too.

    Notes
    -----
    These options apply to a table.

    missing : tuple or dict, default ()
        Codes, such as -9999, that stand for a missing value in any column. A dict, alone or in the
        tuple, gives codes for some columns of a table: ``(-9999, {"item_*": (8, 9)})``. Empty
        cells, ``NA``, ``n/a``, ``.`` and the like are always missing.
    encoding : str, optional
        The encoding of text files, such as "cp1250". By default UTF-8 and UTF-16 are recognised,
        and other text is read as Windows-1252, with a warning.
    decimal : {".", ","}, optional
        The decimal mark in text. By default the mark is worked out from the cells, and a number
        such as ``1,234`` is an error if nothing else shows the mark.
    header : bool, optional
        Whether the first row holds names. By default that is worked out from the cells. In
        `load_dataset`, the option applies to the file that holds the predictors.
    sheet : str, optional
        The name of the worksheet to read. By default a workbook must have one visible sheet of
        data.
    skip_rows : int, optional
        How many rows below a table's header describe the columns, and are skipped. By default such
        rows are recognised in text and worksheets, with a warning. In `load_dataset`, the option
        applies to the table of subjects.
    where : dict, optional
        The value that a row must have in each named column, such as ``{"visit": "baseline"}``.
        Letter case is ignored, and ``""`` picks empty cells. By default all rows of a table are
        kept.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "subjects.csv")
    ...     _ = path.write_text("id;age;iq\nann;31,5;104\nbob;28,0;-9999\n")
    ...     table = read_table(path, missing=(-9999,))
    >>> table
        id   age     iq
    0  ann  31.5  104.0
    1  bob  28.0    NaN
    """
    settings = ReadOptions(**options)
    table = open_table(Path(path), settings)
    require_coded_columns(settings, [table])
    return table.where(settings.where or {}).to_frame()


def require_coded_columns(options: ReadOptions, tables: Sequence[Table]) -> None:
    """Raise if missing-value codes were given for columns that none of the `tables` has."""
    for columns, codes in options.column_codes:
        if unknown := unknown_items(columns, [table.header for table in tables]):
            files = " or ".join(dict.fromkeys(str(table.path) for table in tables))
            where = f"no column of {files} matches it" if tables else "there is no table to hold it"
            raise ValueError(
                f"{', '.join(codes)} is declared missing in {unknown[0]!r} (--missing), but "
                f"{where}."
            )


def refuse_unsupported(path: Path) -> None:
    """Raise an error with advice if the file is in a format of tables that is not read."""
    if (suffix := path.suffix.lower()) in _UNSUPPORTED:
        raise ValueError(f"{path}: {suffix} files are not read. Save it as {_UNSUPPORTED[suffix]}.")


def open_table(path: Path, options: ReadOptions) -> Table:
    """Read a file of any supported format as a table, with the user's missing-value codes."""
    refuse_unsupported(path)
    suffix = path.suffix.lower()
    with naming_memory_errors(path):
        if suffix in PACKAGE_SUFFIXES:
            table = _from_frame(path, read_frame(path, options).iloc[options.skip_rows :])
        elif suffix in ARRAY_SUFFIXES:
            table = _from_variables(path, options) or _from_array(path)
        elif suffix in WORKBOOK_SUFFIXES:
            table = table_from_grid(path, read_sheet(path, options.sheet), options)
        else:
            table = table_from_text(path, decode(path, options.encoding), options)
    return table.with_codes(options)


def table_from_text(path: Path, text: str, options: ReadOptions) -> Table:
    """Parse delimited text with the quick reader if possible, and else with the general one."""
    return quick_table(path, text, options) or table_from_grid(
        path, split_cells(path, text), options
    )


def _from_variables(path: Path, options: ReadOptions) -> Table | None:
    """Make a table of the vectors or the cell array in a binary file, or return None."""
    columns = None if path.suffix.lower() == ".npy" else read_columns(path)
    if columns is None:
        return None
    if "" in columns:  # This is a cell array, which is how MATLAB imports a worksheet.
        rows = [as_texts(row) for row in columns[""]]
        lines = [i + 1 for i, row in enumerate(rows) if any(row)]
        return table_from_grid(path, Grid([rows[line - 1] for line in lines], lines), options)
    texts = {name: as_texts(c) for name, c in columns.items() if c.dtype.kind not in "biuf"}
    return _from_frame(path, pd.DataFrame(columns | texts))


def _from_frame(path: Path, frame: pd.DataFrame) -> Table:
    """Convert a data frame to a table, and keep the levels of its ordered categories."""
    columns = [
        with_quiet_nan(column.to_numpy())
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        else np.array([as_cell(value) for value in column.astype(object)], dtype=object)
        for _, column in frame.items()
    ]
    decimal = find_decimal([list(column) for column in columns if column.dtype == object], "")
    names = [str(name).strip() for name in frame.columns]
    levels = {
        j: [str(level).strip() for level in dtype.categories]
        for j, dtype in enumerate(frame.dtypes)
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
    }
    return Table(path, names, columns, range(1, len(frame) + 1), decimal, levels=levels)


def _from_array(path: Path) -> Table:
    """Read a file's one matrix or vector as a table whose columns are numbered."""
    values = read_array(path).values
    if values.ndim > 2 or values.dtype == object:
        raise ValueError(f"{path} holds a stack of matrices, so it is not a table.")
    values = np.asarray(values).reshape(values.shape[0], -1)
    values = values.T if len(values) == 1 else values  # MATLAB saves a vector as one row.
    names = [f"column {j + 1}" for j in range(values.shape[1])]
    return Table(
        path, names, list(with_quiet_nan(values).T), range(1, len(values) + 1), has_header=False
    )
