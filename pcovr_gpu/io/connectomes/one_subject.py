"""Read one subject's file: a connectivity matrix, or regional time series."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pcovr_gpu.io.files import (
    ARRAY_SUFFIXES,
    is_index_name,
    optional_module,
    read_array,
    reading,
    require_memory,
    require_room,
)
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.tables import Table, name_key, numeric_codes, open_table

_AXIS_NAMES = ("node", "roi", "region", "label", "name", "time", "t", "tr", "volume", "frame")


@dataclass(frozen=True, eq=False)
class SubjectFile:
    name: str
    values: np.ndarray
    column_labels: list[str] | None = None
    row_labels: list[str] | None = None


def read_subject(path: Path, options: ReadOptions) -> SubjectFile:
    suffix = path.suffix.lower()
    if suffix == ".nii":
        found = _read_cifti(path)
    elif suffix in ARRAY_SUFFIXES:
        found = SubjectFile(str(path), read_array(path, options.variable).values)
    else:
        found = _read_bare_text(path, options) or from_table(open_table(path, options))
    return replace(found, values=without_codes(found.values, options))


def without_codes(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    codes = numeric_codes(options.codes)
    return np.where(np.isin(values, codes), np.nan, values) if codes else values


def from_table(table: Table) -> SubjectFile:
    title = name_key(table.names[0])
    names_rows = table.is_text(0) or (
        table.has_header and (is_index_name(title) or title in _AXIS_NAMES)
    )
    columns = range(int(names_rows), len(table.names))
    if not columns:
        raise ValueError(f"{table.path} holds text, not a matrix of numbers.")
    return SubjectFile(
        str(table.path),
        np.column_stack([table.numbers(j) for j in columns]),
        [table.names[j].lstrip("#").strip() for j in columns] if table.has_header else None,
        [label or "" for label in table.ids(0)] if names_rows else None,
    )


def _read_bare_text(path: Path, options: ReadOptions) -> SubjectFile | None:
    """The fast way, for a file of nothing but numbers with decimal points."""
    if options.header or options.decimal == "," or not path.is_file():
        return None
    require_memory(path, 4 * path.stat().st_size)
    with path.open("rb") as file:
        first = file.readline()
    if not first.strip() or b";" in first:
        return None
    delimiter = "," if b"," in first else None
    try:
        values = np.loadtxt(path, delimiter=delimiter, comments=None, ndmin=2, encoding="ascii")
    except ValueError:
        return None
    could_be_names = options.header is None and np.all(np.diff(values[0]) > 0)
    # Splitting at any white space would close up the empty cells between tabs.
    has_gaps = b"\t\t" in first or first.startswith(b"\t")
    return None if could_be_names or has_gaps else SubjectFile(str(path), values)


def _read_cifti(path: Path) -> SubjectFile:
    nibabel = optional_module("nibabel", path)
    with reading(path, "a CIFTI file"):
        image = nibabel.load(path, mmap=False)
        if not isinstance(image, nibabel.Cifti2Image):
            raise ValueError(
                f"{path} is an image, not a parcellated CIFTI file such as .pconn.nii."
            )
        axes = [image.header.get_axis(k) for k in range(image.ndim)]
        if not isinstance(axes[-1], nibabel.cifti2.ParcelsAxis):
            raise ValueError(f"{path} is not parcellated. Give .pconn.nii or .ptseries.nii files.")
        require_room(path, image.shape, 16)
        return SubjectFile(
            str(path), np.asarray(image.dataobj), [str(name) for name in axes[-1].name]
        )
