"""Gather rows into an array, which is on disk if it is large."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pcovr_gpu.backend import allocate


def collect(rows: Iterable[np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Fill a new array one row at a time. A large array is backed by a file on disk."""
    result = allocate(shape, dtype)
    for i, row in enumerate(rows):
        result[i] = row
    return result


def float_type(*arrays: np.ndarray) -> Any:
    """The narrowest floating type that holds these arrays' values."""
    return np.float32 if all(np.can_cast(a.dtype, np.float32) for a in arrays) else np.float64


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
