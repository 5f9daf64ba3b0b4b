"""Read the text of a Matrix Market file (.mtx) into a dense matrix.

`scipy.io.mmread` is not used, because it reads "1,5" as 1 and doubles an entry that a symmetric
file lists in both triangles, each without a word.
"""

import re
from pathlib import Path

import numpy as np

from pcovr_gpu.io.files.limits import reading, require_room

_BANNER = re.compile(r"\s*%%?MatrixMarket\s", re.IGNORECASE)
_BANNER_WORDS = 5  # An example is "%%MatrixMarket matrix coordinate real general".
# The factor by which an entry is copied across the diagonal. With 0 it is not copied.
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def is_matrix_market(text: str) -> bool:
    return bool(_BANNER.match(text))


def read_matrix_market(path: Path, text: str) -> np.ndarray:
    """Return the matrix in `text`, with both triangles if the file declares it symmetric."""
    with reading(path, "a Matrix Market file"):
        banner, *lines = text.strip().split("\n")
        words = banner.lower().split()
        storage, field, symmetry = words[2:] if len(words) == _BANNER_WORDS else ("", "", "")
        if field == "complex":
            raise ValueError(f"{path} holds complex numbers. Save their real part or magnitude.")
        if storage not in ("coordinate", "array") or symmetry not in _MIRROR_SIGNS:
            raise ValueError(f"its first line, {banner!r}, names no known layout.")
        sizes, *entries = (line for line in map(str.strip, lines) if line and line[0] != "%")
        n_rows, n_columns, *counts = map(int, sizes.split())
        require_room(path, (n_rows, n_columns), 8)
        matrix = np.zeros((n_rows, n_columns))
        if storage == "coordinate":
            [n_entries] = counts
            rows, columns, values = _listed_entries(entries, has_values=field != "pattern")
            _require_each_place_once(rows, columns, matrix.shape)
        else:
            rows, columns = _places_by_column(matrix.shape, symmetry)
            n_entries, values = len(rows), np.array(" ".join(entries).split(), dtype=float)
        if len(values) != n_entries:
            raise ValueError(f"it declares {n_entries} entries, but has {len(values)}.")
        if sign := _MIRROR_SIGNS[symmetry]:
            matrix[columns, rows] = sign * values
        matrix[rows, columns] = values
        return matrix


def _listed_entries(
    lines: list[str], *, has_values: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, the column (both from 0) and the value in each line. No value means 1."""
    fields: list[tuple[str, type]] = [("row", int), ("column", int)]
    if has_values:
        fields.append(("value", float))
    entries = np.loadtxt(lines, fields, ndmin=1) if lines else np.zeros(0, fields)
    values = entries["value"] if has_values else np.ones(len(entries))
    return entries["row"] - 1, entries["column"] - 1, values


def _require_each_place_once(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> None:
    """Raise an error if an entry lies outside the matrix, or if two are at the same place."""
    is_outside = (rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])
    if is_outside.any():
        k = np.argmax(is_outside)
        raise ValueError(
            f"it lists row {rows[k] + 1}, column {columns[k] + 1} of a {shape[0]} x {shape[1]} "
            "matrix, whose rows and columns must count from 1."
        )
    places, counts = np.unique(rows * shape[1] + columns, return_counts=True)
    if np.any(counts > 1):
        row, column = divmod(places[np.argmax(counts)], shape[1])
        raise ValueError(f"it lists row {row + 1}, column {column + 1} more than once.")


def _places_by_column(shape: tuple[int, ...], symmetry: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns that an "array" file runs through, one column after another."""
    if symmetry == "general":
        columns, rows = np.divmod(np.arange(shape[0] * shape[1]), shape[0])
    else:
        # Only the lower triangle is stored, and a skew-symmetric one has no diagonal.
        columns, rows = np.triu_indices(shape[0], 1 if symmetry == "skew-symmetric" else 0)
    return rows, columns
