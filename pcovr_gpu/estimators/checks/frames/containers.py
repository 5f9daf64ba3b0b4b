"""Read the labels and the values of other libraries' containers, as those of pandas are read."""

import sys
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
import scipy.sparse

from pcovr_gpu.estimators.checks.parameters import on_host


def loaded_frame(values: Any) -> Any:
    """Load a Dask frame or series, or an xarray Dataset, into pandas.

    Arrays inside a list or a dict are copied from their device. All else stays as it is.

    A function that takes a user's rows calls this first, and reads both the labels and the values
    from the result. Computing a Dask frame once for each would double the work, and after a shuffle
    the two computations need not even give the rows in the same order.
    """
    if _is_dask_frame(values):
        return values.compute()
    if _is_instance(values, "xarray", "Dataset"):
        return _dataset_as_pandas(values)
    return on_host(values) if isinstance(values, list | tuple | dict) else values


def row_labels(values: Any) -> pd.Index | None:
    """The labels of the rows: a pandas index, or the coordinate of a DataArray's first dimension.

    The values are not read. A Dask frame or a Dataset must have been through `loaded_frame`.
    """
    if isinstance(values, pd.DataFrame | pd.Series):
        return values.index
    if is_data_array(values) and values.ndim > 0:
        return _labels_along(values, values.dims[0])
    return None


def column_names(values: Any) -> list[Any] | None:
    """The names of a table's columns, or a series' own name in a list. The values are not read."""
    if isinstance(values, pd.DataFrame | pd.Series) or _is_dask_frame(values):
        return list(values.columns) if values.ndim == 2 else [values.name]
    if _is_instance(values, "xarray", "Dataset"):
        return list(values.data_vars)
    if is_data_array(values):
        return _data_array_columns(values)
    frame = _as_narwhals_frame(values)
    return None if frame is None else list(frame.columns)


def labelled_as_pandas(values: Any) -> Any:
    """A labelled object of xarray or Dask as a pandas frame or series. All else stays as it is."""
    if is_data_array(values) and values.ndim in (1, 2) and row_labels(values) is not None:
        return _data_array_as_pandas(values)
    return loaded_frame(values)


def as_pandas(values: Any) -> Any:
    """Another library's frame or series as a pandas frame, and masks as NaN. All else as it is."""
    if is_data_array(values):
        return _data_array_as_pandas(values) if values.ndim in (1, 2) else values.to_numpy()
    values = loaded_frame(values)
    if isinstance(values, np.ma.MaskedArray):
        if values.dtype == np.float16:  # That type is chosen to save memory, so it is kept.
            return np.ma.filled(values, np.nan)
        if values.dtype.kind in "biuf":
            return np.ma.filled(values.astype(np.float64), np.nan)
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    if (frame := _as_narwhals_frame(values)) is None:
        return values
    columns = {
        name: frame[name].to_numpy() if kind.is_numeric() else pd.Series(frame[name].to_list())
        for name, kind in frame.schema.items()
    }
    table = pd.DataFrame(columns)
    is_table = len(getattr(values, "shape", ())) == 2
    return table if is_table else table.iloc[:, 0]


def as_dense(values: Any) -> Any:
    """A SciPy sparse matrix or array as a NumPy array. All else stays as it is.

    It is meant for arguments of a few columns, such as the confounds, and not for X.
    """
    return values.toarray() if scipy.sparse.issparse(values) else values


def is_data_array(values: Any) -> bool:
    """Whether `values` is an xarray DataArray."""
    return _is_instance(values, "xarray", "DataArray")


def _is_instance(value: Any, module: str, class_name: str) -> bool:
    """`isinstance` for an optional library. It is False if that library has not been imported."""
    kind = getattr(sys.modules.get(module), class_name, None)
    return kind is not None and isinstance(value, kind)


def _is_dask_frame(values: Any) -> bool:
    return any(_is_instance(values, "dask.dataframe", name) for name in ("DataFrame", "Series"))


def _labels_along(labelled: Any, dimension: Any) -> pd.Index | None:
    """The labels of one dimension of a DataArray or a Dataset, or None if it has none.

    They are the dimension's own coordinate. If it lacks one, they are the only other coordinate
    that tells all its positions apart, as subjects' IDs along a dimension "row" would.
    """
    if dimension in labelled.indexes:
        return labelled.indexes[dimension]
    others = [
        pd.Index(coordinate.to_numpy(), name=name)
        for name, coordinate in labelled.coords.items()
        if coordinate.dims == (dimension,)
    ]
    identifying = [labels for labels in others if labels.is_unique]
    return identifying[0] if len(identifying) == 1 else None


def _data_array_columns(array: Any) -> list[Any] | None:
    """Return the names of a DataArray's columns, or for one dimension its own name in a list."""
    if array.ndim == 1:
        return [array.name]
    if array.ndim != 2:
        return None
    labels = _labels_along(array, array.dims[1])
    # A coordinate that repeats, such as each edge's network, does not name the columns.
    return list(labels) if labels is not None and labels.is_unique else None


def _data_array_as_pandas(array: Any) -> pd.DataFrame | pd.Series:
    """A DataArray of one or two dimensions as a series or a frame, with no copy of its values."""
    values, index = array.to_numpy(), row_labels(array)
    if array.ndim == 1:
        return pd.Series(values, index, name=array.name, copy=False)
    return pd.DataFrame(values, index, _data_array_columns(array), copy=False)


def _dataset_as_pandas(dataset: Any) -> pd.DataFrame:
    """A frame with a column for each data variable. Coordinates never become columns."""
    dimensions = {name: variable.dims for name, variable in dataset.data_vars.items()}
    distinct = list(set(dimensions.values()))
    if len(distinct) != 1 or len(distinct[0]) != 1:
        raise ValueError(
            "An xarray Dataset is read as a table, so all its variables must lie along one and "
            f"the same dimension; got {dict(list(dimensions.items())[:5])}. Pass one variable, as "
            "dataset[name], or only those that have one value for each row."
        )
    # Lazy variables are computed together, so that they share their work.
    columns = {name: variable.to_numpy() for name, variable in dataset.compute().data_vars.items()}
    return pd.DataFrame(columns, _labels_along(dataset, distinct[0][0]))


def _as_narwhals_frame(values: Any) -> Any:
    """Wrap a frame or series of Polars, PyArrow or the like as a Narwhals frame; else give None."""
    if isinstance(values, np.ndarray | pd.DataFrame | pd.Series | list | tuple):
        return None
    wrapped = nw.from_native(values, pass_through=True, eager_only=True, allow_series=True)
    if isinstance(wrapped, nw.Series):
        return wrapped.to_frame()
    return wrapped if isinstance(wrapped, nw.DataFrame) else None
