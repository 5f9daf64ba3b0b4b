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

_AXIS_NAMES = ("node", "roi", "region", "label", "name", "time", "t", "tr", "volume", "frame")


@dataclass(frozen=True, eq=False)
class SubjectFile:
    name: str
    values: np.ndarray
    column_labels: list[str] | None = None
    row_labels: list[str] | None = None
    edge_list: EdgeList | None = None  # in place of the values


def read_subject(path: Path, options: ReadOptions) -> SubjectFile:
    suffix = path.suffix.lower()
    options = replace(options, skip_rows=0)
    refuse_unusable(path)
    with naming_memory_errors(path):
        if suffix == ".nii":
            found = _read_cifti(path)
        elif suffix in ARRAY_SUFFIXES:
            found = SubjectFile(str(path), *with_stored_names(read_array(path, options.variable)))
        elif suffix in (*WORKBOOK_SUFFIXES, *PACKAGE_SUFFIXES):
            found = _list_or_matrix(open_table(path, options), options)
        else:
            found = _read_text(path, options)
    values = without_codes(found.values, options)
    if found.edge_list is None and not _is_series_of_three(options):
        found = replace(found, edge_list=list_in_numbers(path, values))
    return replace(found, values=values)


def _is_series_of_three(options: ReadOptions) -> bool:
    return options.timeseries and options.nodes == 3


def _list_or_matrix(table: Table, options: ReadOptions) -> SubjectFile:
    if _is_series_of_three(options) or (found := list_in_table(table, options)) is None:
        return from_table(table, options)
    return SubjectFile(str(table.path), np.zeros(0), edge_list=found)


def is_one_subjects_layout(path: Path) -> bool:
    """Whether `read_subject` must read this file, since it is no table of subjects."""
    is_of_program = path.suffix.lower() in (".nii", ".netcc", ".grid", ".edge")
    is_of_program |= path.name.lower().endswith((".mtx", ".mtx.gz", ".mm"))
    return is_of_program or ".connectogram." in path.name or is_named_as_list(path)


def _read_text(path: Path, options: ReadOptions) -> SubjectFile:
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
    codes = numeric_codes(options.codes) if values.dtype != object else []
    return np.where(np.isin(values, codes), np.nan, values) if codes else values


def from_table(table: Table, options: ReadOptions) -> SubjectFile:
    names = [name.lstrip("#").strip() for name in table.names]
    title, is_tall = name_key(names[0]), len(names) == len(table) + 1
    is_title = is_index_name(title) or title in _AXIS_NAMES
    repeats_header = is_tall and table.has_header and table.ids(0) == names[1:]
    names_rows = table.is_text(0) or (table.has_header and is_title) or repeats_header
    columns = range(int(names_rows), len(names))
    if not columns:
        raise ValueError(f"{table.path} holds text, not a matrix of numbers.")
    values = np.array([table.numbers(j) for j in columns]).T
    if not table.has_header and not names_rows:
        values = _with_empty_nodes(values, table, options)
    column_names = names[columns.start :] if table.has_header else None
    row_names = [label or "" for label in table.ids(0)] if names_rows else None
    return SubjectFile(str(table.path), values, column_names, row_names)


def _with_empty_nodes(values: np.ndarray, table: Table, options: ReadOptions) -> np.ndarray:
    """Without labels only its place says which node a row is, so empty ones stay, as NaN.

    Empty rows and columns that are not each other's mirror image are only a matrix's margins.
    """
    if not (table.empty_columns or table.empty_lines):
        return values
    width = values.shape[1] + len(table.empty_columns)
    columns = np.setdiff1d(np.arange(width), table.empty_columns)
    rows = np.subtract(table.lines, table.lines[0])
    if options.timeseries:
        if width != options.nodes:  # a delimiter may end each line
            columns, width = columns - columns[0], columns[-1] - columns[0] + 1
        lines = np.union1d(
            table.lines, [n for n in table.empty_lines if table.lines[0] < n < table.lines[-1]]
        )
        rows, height = np.searchsorted(lines, table.lines), len(lines)
    elif np.array_equal(rows, columns - columns[0]):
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
    """The fast way, for a file of nothing but numbers with decimal points."""
    if (
        options.header
        or options.decimal == ","
        or path.suffix.lower() == ".gz"
        or not path.is_file()
    ):
        return None
    require_small_text(path, path.stat().st_size, MEMORY_PER_PLAIN_BYTE)
    with path.open("rb") as file:
        first = file.readline(10**7)
    if not first.strip() or b";" in first or not re.match(rb"(?i) *([-+.\d]|nan\b|inf\b)", first):
        return None
    # Splitting at any white space would close up the empty cells between tabs.
    delimiter = "," if b"," in first else "\t" if b"\t" in first.strip() else None
    try:
        values = np.loadtxt(path, delimiter=delimiter, comments=None, ndmin=2, encoding="ascii")
    except ValueError:
        return None
    if list_in_numbers(path, values) is not None:  # whose first row may well be 0 1 803
        return SubjectFile(str(path), values)
    could_be_names = np.all(np.diff(values[0]) > 0) or are_label_numbers(values[0], values[1:6, 1:])
    return None if could_be_names and options.header is None else SubjectFile(str(path), values)


def _read_cifti(path: Path) -> SubjectFile:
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
