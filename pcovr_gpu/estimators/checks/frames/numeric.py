"""Turn the values of any container into numbers, or refuse them by the argument's name."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks.frames.containers import as_pandas, is_data_array


class NotNumbersError(ValueError, TypeError):
    """An argument holds values that are not numbers.

    scikit-learn expects a TypeError for that and this library's users a ValueError, so it is both.
    """


def as_numbers(values: Any, name: str) -> Any:
    """Convert a container's values to numbers, with every kind of missing value as NaN.

    Text, dates and the like are refused, and not cast. A frame of plain NumPy numbers, and any
    container that is not known here, is returned as it is. `name` is for the error message.
    """
    # A DataArray has one type already. By way of a frame, a large X of some types would be copied.
    values = values.to_numpy() if is_data_array(values) else as_pandas(values)
    if isinstance(values, pd.Series):
        return _series_as_numbers(values, name)
    if isinstance(values, pd.DataFrame):
        if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in values.dtypes):
            return values
        columns = [
            _series_as_numbers(column, f"{name}'s column {key!r}") for key, column in values.items()
        ]
        return np.column_stack(columns)
    if isinstance(values, list | tuple) and any(isinstance(v, np.ma.MaskedArray) for v in values):
        return as_numbers([as_pandas(row) for row in values], name)
    if isinstance(values, list | tuple | np.ndarray):
        return _array_as_numbers(np.asarray(values), name)
    return values


def _series_as_numbers(column: pd.Series, name: str) -> np.ndarray:
    """Convert a series of any type, pandas' nullable ones included, to a NumPy array of numbers."""
    if isinstance(column.dtype, np.dtype):
        return _array_as_numbers(column.to_numpy(), name)
    if column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))
    return _array_as_numbers(column.to_numpy(dtype=object), name)


def _array_as_numbers(array: np.ndarray, name: str) -> np.ndarray:
    """Return a numeric array as it is, convert one of numeric objects, and refuse any other."""
    # Complex numbers pass here, so that scikit-learn refuses them with its own message.
    if array.dtype.kind in "biufc":
        return array
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
        kinds = set(map(type, array.flat))
        if type(np.ma.masked) in kinds:
            array = np.vectorize(lambda v: np.nan if v is np.ma.masked else v, [object])(array)
            kinds.remove(type(np.ma.masked))
        numeric = Real | Decimal | np.bool_
        refused_types = [
            k.__name__ for k in kinds if not issubclass(k, numeric) or k is np.timedelta64
        ]
        if not refused_types:
            return array.astype(np.float64)
    else:
        refused_types = ["text" if array.dtype.kind in "SUT" else str(array.dtype)]
    raise NotNumbersError(
        f"{name} cannot be used as an array of numbers: it holds "
        f"{', '.join(sorted(refused_types))}. Each argument must be free of strings, dates and "
        "other objects; convert them to numbers first."
    )
