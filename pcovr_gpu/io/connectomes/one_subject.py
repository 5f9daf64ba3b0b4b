"""Read one subject's file: a connectivity matrix, or regional time series."""

import itertools
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pcovr_gpu.io.connectomes.edge_lists import (
    EdgeList,
    is_named_as_list,
    list_in_numbers,
    list_in_table,
    without_dictionaries,
)
from pcovr_gpu.io.connectomes.programs import (
    is_afni,
    is_connectogram,
    read_afni,
    with_stored_names,
    without_connectogram_sums,
)
from pcovr_gpu.io.connectomes.spaced_names import with_names_kept_whole
from pcovr_gpu.io.files import (
    ARRAY_SUFFIXES,
    DENSE_CIFTI,
    NIFTI,
    codes_as_stored,
    for_arithmetic,
    is_index_name,
    is_matrix_market,
    naming_memory_errors,
    optional_module,
    read_array,
    read_matrix_market,
    reading,
    refuse_unusable,
    require_room,
    require_small_text,
)
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables import (
    MEMORY_PER_PLAIN_BYTE,
    PACKAGE_SUFFIXES,
    WORKBOOK_SUFFIXES,
    Table,
    are_label_numbers,
    decode,
    name_key,
    numeric_codes,
    open_table,
    table_from_text,
)

# A first column with one of these titles labels the rows, and holds no data.
_ROW_LABEL_TITLES = ("node", "roi", "region", "label", "name", "time", "t", "tr", "volume", "frame")


@dataclass(frozen=True, eq=False)
class SubjectFile:
    """The numbers in one file, with any labels of their axes. `name` is for messages."""

    name: str
    values: np.ndarray
    column_labels: list[str] | None = None
    row_labels: list[str] | None = None
    edge_list: EdgeList | None = None  # If this is set, it is used in place of the values.


def read_subject(path: Path, options: ReadOptions) -> SubjectFile:
    """Read one subject's file in any supported format, with NaN for the missing-value codes."""
    suffix = path.suffix.lower()
    options = replace(options, skip_rows=0)
    refuse_unusable(path)
    with naming_memory_errors(path):
        if suffix == ".nii":
            subject = _read_cifti(path)
        elif suffix in ARRAY_SUFFIXES:
            subject = SubjectFile(str(path), *with_stored_names(read_array(path, options.variable)))
        elif suffix in (*WORKBOOK_SUFFIXES, *PACKAGE_SUFFIXES):
            subject = _list_or_matrix(open_table(path, options), options)
        else:
            subject = _read_text(path, options)
    values = for_arithmetic(without_codes(subject.values, options))
    if subject.edge_list is None and not _is_series_of_three(options):
        subject = replace(subject, edge_list=list_in_numbers(path, values))
    return replace(subject, values=values)


def _is_series_of_three(options: ReadOptions) -> bool:
    """Whether the user said that three columns are time series, so that they are no edge list."""
    return options.timeseries and options.nodes == 3


def _list_or_matrix(table: Table, options: ReadOptions) -> SubjectFile:
    """Read a table as an edge list if it is one, and otherwise as an array with labels."""
    if _is_series_of_three(options) or (edge_list := list_in_table(table, options)) is None:
        return from_table(table, options)
    return SubjectFile(str(table.path), np.zeros(0), edge_list=edge_list)


def is_one_subjects_layout(path: Path) -> bool:
    """Whether a file's name shows a format for one subject, and not for a table of subjects."""
    is_of_program = path.suffix.lower() in (".nii", ".netcc", ".grid", ".edge")
    is_of_program |= path.name.lower().endswith((".mtx", ".mtx.gz", ".mm"))
    return is_of_program or ".connectogram." in path.name or is_named_as_list(path)


def _read_text(path: Path, options: ReadOptions) -> SubjectFile:
    """Read a text file of bare numbers, in a particular program's layout, or as a table."""
    if (bare := _read_bare_text(path, options)) is not None:
        return bare
    text = decode(path, options.encoding)
    if is_matrix_market(text):
        return SubjectFile(str(path), read_matrix_market(path, text))
    if is_afni(text):
        return SubjectFile(str(path), *read_afni(path, text, options.variable))
    text = without_connectogram_sums(text) if is_connectogram(text) else text
    text = with_names_kept_whole(path, without_dictionaries(text))
    table = table_from_text(path, text, options)
    return _list_or_matrix(replace(table, missing=options.codes), options)


def without_codes(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Replace the numbers that the user declared as missing-value codes by NaN."""
    codes = codes_as_stored(numeric_codes(options.codes), values) if values.dtype != object else []
    return np.where(np.isin(values, codes), np.nan, values) if codes else values


def from_table(table: Table, options: ReadOptions) -> SubjectFile:
    """Turn a table into an array, with its header and any first column of names as labels."""
    names = [name.lstrip("#").strip() for name in table.names]
    title, is_square_with_labels = name_key(names[0]), len(names) == len(table) + 1
    is_title = is_index_name(title) or title in _ROW_LABEL_TITLES
    repeats_header = is_square_with_labels and table.has_header and table.ids(0) == names[1:]
    has_row_labels = table.is_text(0) or (table.has_header and is_title) or repeats_header
    columns = range(1 if has_row_labels else 0, len(names))
    if not columns:
        raise ValueError(f"{table.path} holds text, not a matrix of numbers.")
    values = np.array([table.numbers(j) for j in columns]).T
    if not table.has_header and not has_row_labels:
        values = _with_empty_nodes(values, table, options)
    column_names = names[columns.start :] if table.has_header else None
    row_names = [label or "" for label in table.ids(0)] if has_row_labels else None
    return SubjectFile(str(table.path), values, column_names, row_names)


def _with_empty_nodes(values: np.ndarray, table: Table, options: ReadOptions) -> np.ndarray:
    """Put the empty rows and columns of an unlabelled file back in their places, as NaN.

    The table's reader drops them, but without labels only a row's position says which node it is.
    In a matrix, an empty row is a node only if the matching column is empty too. Other empty rows
    and columns are just margins.
    """
    if not (table.empty_columns or table.empty_lines):
        return values
    width = values.shape[1] + len(table.empty_columns)
    columns = np.setdiff1d(np.arange(width), table.empty_columns)
    rows = np.subtract(table.lines, table.lines[0])
    if options.timeseries:
        if width != options.nodes:  # A delimiter may end each line.
            columns, width = columns - columns[0], columns[-1] - columns[0] + 1
        lines = np.union1d(
            table.lines, [n for n in table.empty_lines if table.lines[0] < n < table.lines[-1]]
        )
        rows, height = np.searchsorted(lines, table.lines), len(lines)
    elif np.array_equal(rows, columns - columns[0]):
        # Count the empty lines directly above and below the matrix.
        before, after = (
            next(k for k in itertools.count() if edge + step * (k + 1) not in table.empty_lines)
            for edge, step in ((table.lines[0], -1), (table.lines[-1], 1))
        )
        rows = columns = rows + min(before, columns[0])
        last_column = np.max(np.setdiff1d(np.arange(width), table.empty_columns))
        width = height = rows[-1] + 1 + min(after, width - 1 - last_column)
    else:
        return values
    placed = np.full((height, width), np.nan)
    placed[np.ix_(rows, columns)] = values
    return placed


def _read_bare_text(path: Path, options: ReadOptions) -> SubjectFile | None:
    """Quickly read a file of nothing but numbers with decimal points, or return None."""
    if (
        options.header
        or options.decimal == ","
        or path.suffix.lower() == ".gz"
        or not path.is_file()
    ):
        return None
    require_small_text(path, path.stat().st_size, MEMORY_PER_PLAIN_BYTE)
    with path.open("rb") as file:
        first_line = file.readline(10**7)
    if (
        not first_line.strip()
        or b";" in first_line
        or not re.match(rb"(?i) *([-+.\d]|nan\b|inf\b)", first_line)
    ):
        return None
    # Splitting at any white space would close up the empty cells between tabs.
    if b"," in first_line:
        delimiter = ","
    elif b"\t" in first_line.strip():
        delimiter = "\t"
    else:
        delimiter = None
    try:
        values = np.loadtxt(path, delimiter=delimiter, comments=None, ndmin=2, encoding="ascii")
    except ValueError:
        return None
    # An edge list may well start with rising numbers, such as 0 1 803, which are no header.
    if list_in_numbers(path, values) is not None:
        return SubjectFile(str(path), values)
    could_be_names = np.all(np.diff(values[0]) > 0) or are_label_numbers(values[0], values[1:6, 1:])
    return None if could_be_names and options.header is None else SubjectFile(str(path), values)


def _read_cifti(path: Path) -> SubjectFile:
    """Read a parcellated CIFTI matrix or time series, with the names of its parcels."""
    nibabel = optional_module("nibabel", path)
    with reading(path, "a CIFTI file"):
        image = nibabel.load(path, mmap=False)
        if not isinstance(image, nibabel.Cifti2Image):
            raise ValueError(NIFTI.message(path))
        axes = [image.header.get_axis(k) for k in range(image.ndim)]
        if any(isinstance(axis, nibabel.cifti2.BrainModelAxis) for axis in axes):
            raise ValueError(DENSE_CIFTI.message(path))
        if not isinstance(axes[-1], nibabel.cifti2.ParcelsAxis):
            raise ValueError(f"{path} is not parcellated. Give .pconn.nii or .ptseries.nii files.")
        if image.shape[:-1] == (1,):
            raise ValueError(
                f"{path} holds one value for each region, not a matrix or time series. Put the "
                "subjects' values into one table, with a row for each subject."
            )
        require_room(path, image.shape, 16)
        return SubjectFile(
            str(path), np.asarray(image.dataobj), [str(name) for name in axes[-1].name]
        )
