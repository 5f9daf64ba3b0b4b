"""Check X, y and the weights, without copying X or changing its type."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from pcovr_gpu.backend import (
    Array,
    Chunks,
    device_of,
    is_dask_array,
    is_foreign_array,
    is_read_through_host,
    library_of,
    namespace,
    resolve_backend,
    to_numpy,
)
from pcovr_gpu.estimators.checks.confounds import check_confounds
from pcovr_gpu.estimators.checks.folds import check_labels
from pcovr_gpu.estimators.checks.frames import (
    NotNumbersError,
    as_dense,
    as_numbers,
    check_same_names,
    column_names,
    is_counting,
    label_of,
)
from pcovr_gpu.estimators.checks.training_data import Outcomes, TrainingData
from pcovr_gpu.exceptions import SlowRouteWarning, warn_user
from pcovr_gpu.solver.data import (
    FLOAT64_ROUNDING,
    Matrix,
    fits_float32,
    outcome_moments,
    raise_if_not_finite,
)


def check_training_data(
    X: Any,
    y: Any,
    sample_weight: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    groups: Any = None,
    *,
    partial: bool = False,
) -> TrainingData:
    """Check all the arguments of a fit, and gather them. With `partial`, y may hold NaN."""
    # A scratch estimator takes the names, so that a failed refit leaves the real one as it was.
    scratch = BaseEstimator()
    unchecked_x = X
    X = check_predictors(scratch, X, reset=True)
    outcomes = check_outcomes(y, X.shape[0], partial=partial)
    rows, weights = check_weights(sample_weight, X.shape[0])
    if len(rows) < 2:
        raise ValueError("X has 1 sample with a positive weight; fitting needs at least 2 rows.")
    coding, coded_confounds = check_confounds(confounds, X.shape[0], deconfound)
    data = TrainingData(
        X=X,
        feature_names=getattr(scratch, "feature_names_in_", None),
        y=outcomes,
        rows=rows,
        weights=weights,
        coding=coding,
        confounds=coded_confounds,
        feature_labels=getattr(scratch, "feature_labels_", None),
        groups=check_labels(groups, X.shape[0]),
        given=unchecked_x,
    )
    for _, part in data.complete_parts():
        _require_variance(part)
    return data.weighted(data.row_weights)


def _require_variance(data: TrainingData) -> None:
    """Refuse outcomes that are constant in the rows that are used, or whose variance overflows."""
    y = data.y
    if len(data.rows) < 2:
        raise ValueError(f"y has fewer than 2 values in {y.label(0)}. Leave that outcome out.")
    with np.errstate(over="ignore"):
        _, deviation = outcome_moments(y.values[data.rows], data.weights, y.rounding)
    if not np.isfinite(deviation).all():
        raise ValueError("y has values whose squares overflow. Change their units.")
    if not deviation.all():
        raise ValueError(
            f"y has no variance in {y.label(int(np.argmin(deviation)))}, so there is "
            "nothing to predict. Leave that outcome out."
        )


def check_predictors(estimator: Any, X: Any, *, reset: bool) -> Array:
    """Check X and its column names, and return it as a 2-D real array of its own library.

    With `reset`, the names and the number of columns are recorded on `estimator`. Without it, they
    are compared with the recorded ones. NaN is looked for later, while X is read.
    """
    validated, names = check_matrix(X, "X"), column_names(X)
    is_named = names is not None and all(isinstance(name, str) for name in names)
    # scikit-learn knows only names that are text, and not every library's frames.
    header = validated
    if names is not None and is_named:
        header = pd.DataFrame(np.empty((1, len(names))), columns=names)
    validate_data(estimator, header, reset=reset, skip_check_array=True)
    if not reset:
        check_same_names(names, getattr(estimator, "feature_labels_", None), "X")
    elif names is not None and not is_named:
        estimator.feature_labels_ = list(map(label_of, names))
    else:
        vars(estimator).pop("feature_labels_", None)
    return validated


def check_matrix(X: Any, name: str, client: Any = None) -> Array:
    """Check that an argument is a 2-D array of real numbers, and leave it on its own device.

    A Dask array is wrapped as `Chunks`, which computes on the workers of `client`. An argument
    whose `name` is not "X" is allowed to have no columns.
    """
    if is_read_through_host(X):
        X = copied_to_host(X, name)
    if is_dask_array(X):
        if X.ndim == 2:
            X = Chunks(X, client)
    elif is_foreign_array(X):
        X = library_of(X).detach(X)
    elif not isinstance(X, Chunks):
        return _host_array(X, name, ensure_min_features=1 if name == "X" else 0)
    if X.ndim != 2 or X.shape[0] == 0 or (name == "X" and X.shape[1] == 0):
        raise ValueError(
            f"{name} must be 2-D, with a row for each sample; got shape {tuple(X.shape)}."
        )
    if not namespace(X).isdtype(X.dtype, ("bool", "integral", "real floating")):
        raise ValueError(f"{name} must hold real numbers; got {X.dtype}.")
    return X


def copied_to_host(X: Any, name: str) -> np.ndarray:
    """Copy an array from a place where no fit can run, with a warning if that is a GPU."""
    library, device = library_of(X), device_of(X)
    if library.is_gpu(device):
        warn_user(
            f"{name} is on {library.device_name(device)}, where this library cannot compute with "
            f"{library.name}. So it was copied to the host, and the CPU does the work unless "
            "backend names a GPU. Pass a NumPy array to silence this.",
            SlowRouteWarning,
        )
    return to_numpy(X)


def check_outcomes(y: Any, n_rows: int, *, partial: bool = False) -> Outcomes:
    """Check y, and convert it to float64 (N, Q) on the host. With `partial`, it may hold NaN."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    array = _host_array(to_numpy(y) if is_foreign_array(y) else as_dense(y), "y", ensure_2d=False)
    if len(array) != n_rows:
        raise ValueError(
            f"X has {n_rows} rows but y has {len(array)}. Give both one row for each sample, in "
            "the same order."
        )
    values = array.reshape(n_rows, -1).astype(np.float64)
    if not np.isfinite(values).all():
        matrix = Matrix(values, resolve_backend(values), values.size)
        raise_if_not_finite(matrix, "y", allow_nan=partial)
    return Outcomes(
        values=values,
        is_vector=array.ndim == 1,
        names=_outcome_names(y),
        rounding=rounding_of(array),
        numbers=np.arange(values.shape[1]),
        is_pandas=hasattr(y, "iloc"),
    )


def _outcome_names(y: Any) -> np.ndarray | None:
    """Return the names (Q,) of y's columns as text, or None if they are blank or pandas' 0, 1..."""
    names = column_names(y)
    if not names or names in ([None], [""]):
        return None
    is_text = all(isinstance(name, str) for name in names)
    if not is_text and is_counting(names):
        return None
    return np.array(list(map(label_of, names)), dtype=object)


def rounding_of(array: Array) -> float:
    """Return the SD, relative to the mean, that rounding can give a constant of this type."""
    narrow = namespace(array).isdtype(array.dtype, "real floating") and fits_float32(array)
    return float(np.finfo(np.float32).eps) if narrow else FLOAT64_ROUNDING


def _host_array(values: Any, name: str, **options: Any) -> np.ndarray:
    """Convert `values` to a real NumPy array. The `options` go to scikit-learn's `check_array`."""
    try:
        values = as_numbers(values, name)
        array = check_array(values, ensure_all_finite=False, input_name=name, **options)
        return np.asarray(array if array.dtype.kind in "biuf" else array.astype(np.float64))
    except NotNumbersError:
        raise
    except ValueError as error:
        raise ValueError(f"{name} cannot be used as an array of numbers. {error}") from error


def check_weights(sample_weight: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Check `sample_weight`, and return the rows (n,) of positive weight and their weights (n,).

    Weights that average less than 1 are scaled up to average 1.
    """
    if sample_weight is None:
        return np.arange(n_rows), np.ones(n_rows)
    weights = to_numpy(as_numbers(as_dense(sample_weight), "sample_weight")).astype(np.float64)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape ({n_rows},); got {weights.shape}.")
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError("sample_weight must hold finite numbers >= 0.")
    rows = np.flatnonzero(weights)
    if len(rows) == 0:
        raise ValueError("sample_weight must contain at least one non-zero weight.")
    # A weight of k counts as k rows. Weights that sum to 1, say, would leave no degrees of freedom.
    return rows, weights[rows] / min(1.0, weights[rows].mean())
