"""Fill, search and choose the floating type of arrays that are on disk if they are large."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pcovr_gpu.backend import allocate
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import is_float16

_VALUES_PER_CHUNK = 4_000_000  # X may be larger than memory, so it is searched in chunks of rows.


def collect(rows: Iterable[np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Fill a new array one row at a time. A large array is backed by a file on disk."""
    result = allocate(shape, dtype)
    for i, row in enumerate(rows):
        result[i] = row
    return result


def find_missing(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many values are NaN in each row (N,) and in each column (P,)."""
    n_missing_by_row = np.zeros(X.shape[0], dtype=int)
    n_missing_by_column = np.zeros(X.shape[1], dtype=int)
    for rows in slices(len(X), _VALUES_PER_CHUNK // X.shape[1]):
        is_missing = np.isnan(X[rows])
        if is_missing.any():
            n_missing_by_row[rows] = is_missing.sum(axis=1)
            n_missing_by_column += is_missing.sum(axis=0)
    return n_missing_by_row, n_missing_by_column


def float_type(*arrays: np.ndarray) -> Any:
    """The narrowest floating type that holds these arrays' values.

    It is float16 only if they all are. That type is for storage: see `for_arithmetic`.
    """
    if all(map(is_float16, arrays)):
        return np.float16
    return np.float32 if all(np.can_cast(a.dtype, np.float32) for a in arrays) else np.float64


def for_arithmetic(values: np.ndarray) -> np.ndarray:
    """Copy a small array of float16 to float32. Any other array is returned as it is.

    NumPy rounds every result of float16 values to three digits, and to infinity beyond 65,504.
    """
    return values.astype(np.float32) if values.dtype.type is np.float16 else values


def codes_as_stored(codes: Sequence[float], values: np.ndarray) -> list[float]:
    """Return what these missing-value codes become in the type of `values`.

    In float16, -9999 is -10000, and 99999 is infinite. A tiny code that would be rounded to 0 is
    returned unrounded, so that real zeros are not taken for missing.
    """
    if not codes or values.dtype.kind != "f":
        return list(codes)
    with np.errstate(over="ignore"):
        stored = np.array(codes, dtype=np.float64).astype(values.dtype).tolist()
    return [rounded or code for rounded, code in zip(stored, codes, strict=True)]


def with_quiet_nan(values: np.ndarray) -> np.ndarray:
    """Replace signalling NaNs by ordinary ones. An array without any is returned uncopied.

    R's NA is a signalling NaN, and any arithmetic with one draws a warning.
    """
    rows = np.atleast_2d(values)
    if values.dtype.kind != "f":
        return values
    try:
        with np.errstate(invalid="raise"):
            for row in rows:
                np.add(row, 0)  # This raises if the row holds a signalling NaN.
    except FloatingPointError:
        quiet = (np.where(np.isnan(row), np.nan, row) for row in rows)
        return collect(quiet, rows.shape, values.dtype).reshape(values.shape)
    return values
