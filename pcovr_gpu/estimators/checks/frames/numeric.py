"""Turn the values of any container into numbers, or refuse them by the argument's name."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks.frames.containers import as_pandas, is_data_array


class NotNumbersError(ValueError, TypeError):
    """scikit-learn expects a TypeError here, and this library's users a ValueError."""


def as_numbers(values: Any, name: str) -> Any:
    """With every kind of missing value as NaN. Text, dates and the like are refused, not cast."""
    # A DataArray has one type already. By way of a frame, a large X of some types would be copied.
    values = values.to_numpy() if is_data_array(values) else as_pandas(values)
    if isinstance(values, pd.Series):
        return _column(values, name)
    if isinstance(values, pd.DataFrame):
        if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in values.dtypes):
            return values
        columns = [_column(column, f"{name}'s column {key!r}") for key, column in values.items()]
        return np.column_stack(columns)
    if isinstance(values, list | tuple) and any(isinstance(v, np.ma.MaskedArray) for v in values):
        return as_numbers([as_pandas(each) for each in values], name)
    if isinstance(values, list | tuple | np.ndarray):
        return _array(np.asarray(values), name)
    return values


def _column(column: pd.Series, name: str) -> np.ndarray:
    if isinstance(column.dtype, np.dtype):
        return _array(column.to_numpy(), name)
    if column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))
    return _array(column.to_numpy(dtype=object), name)


def _array(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind in "biufc":  # complex numbers get scikit-learn's own message
        return array
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
        kinds = set(map(type, array.flat))
        if type(np.ma.masked) in kinds:
            array = np.vectorize(lambda v: np.nan if v is np.ma.masked else v, [object])(array)
            kinds.remove(type(np.ma.masked))
        numeric = Real | Decimal | np.bool_
        wrong = [k.__name__ for k in kinds if not issubclass(k, numeric) or k is np.timedelta64]
        if not wrong:
            return array.astype(np.float64)
    else:
        wrong = ["text" if array.dtype.kind in "SUT" else str(array.dtype)]
    raise NotNumbersError(
        f"{name} cannot be used as an array of numbers: it holds {', '.join(sorted(wrong))}. Each "
        "argument must be free of strings, dates and other objects; convert them to numbers first."
    )
