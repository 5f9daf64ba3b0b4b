"""Check X, y and the weights, without copying X or changing its type."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from pcovr_gpu.backend import (
    Array,
    Chunks,
    is_dask_array,
    is_foreign_array,
    is_read_through_host,
    library_of,
    namespace,
    resolve_backend,
    to_numpy,
)
from pcovr_gpu.estimators.checks.blocks import columns_of
from pcovr_gpu.estimators.checks.confounds import Coding, check_confounds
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
from pcovr_gpu.solver.data import (
    FLOAT64_ROUNDING,
    Confounds,
    Matrix,
    Removal,
    observed_patterns,
    outcome_moments,
    raise_if_not_finite,
    storage_bytes,
)

_LARGEST_FAMILY = 6  # rows in the average group; larger groups are sites or the like


@dataclass(frozen=True, eq=False)
class Outcomes:
    values: np.ndarray  # (N, Q) float64, with NaN only if the model takes partial outcomes
    is_vector: bool
    names: np.ndarray | None
    rounding: float
    numbers: np.ndarray  # (Q,) of these columns among all that were given
    classes: np.ndarray | None = None  # (K,), if the values are their indicators
    is_pandas: bool = False

    @property
    def row_classes(self) -> np.ndarray | None:
        """(N,): each row's class."""
        return None if self.classes is None else self.classes[class_codes(self.values)]

    def label(self, column: int) -> str:
        return f"column {self.numbers[column]}" if self.names is None else repr(self.names[column])

    def take(self, columns: np.ndarray) -> "Outcomes":
        names = None if self.names is None else self.names[columns]
        values, numbers = self.values[:, columns], self.numbers[columns]
        return replace(self, values=values, names=names, numbers=numbers)


def class_codes(indicators: np.ndarray) -> np.ndarray:
    """(N,): the number of each row's class, from indicators (N, 1 or K)."""
    return indicators.argmax(axis=1) if indicators.shape[1] > 1 else indicators[:, 0].astype(int)


@dataclass(frozen=True, eq=False)
class TrainingData:
    """All N rows of a study, and which of them a fit is to use."""

    X: Array  # as the user holds it
    feature_names: np.ndarray | None
    y: Outcomes
    rows: np.ndarray  # those with a positive weight and some outcome
    weights: np.ndarray  # of those rows
    coding: Coding | None = None
    confounds: Confounds | None = None
    feature_labels: list[str] | None = None  # column names that are not text
    groups: np.ndarray | None = None  # (N,) as numbers
    uploaded: Array | None = None  # X on the device, if several fits share it there
    given: Any = None  # X before any check, for code that is not ours
    train: np.ndarray | None = None  # the rows of an outer fold or a resample, in its own order
    seed: int | None = None  # of a study, for models that have none
    block: str = ""  # the name of these columns, if X has others too
    cuts: dict[Any, Any] = field(default_factory=dict)  # of X into blocks, which all folds share

    @property
    def source(self) -> Array:
        return self.X if self.uploaded is None else self.uploaded

    @property
    def row_weights(self) -> np.ndarray:
        """(N,), with 0 for the rows that are not used."""
        return np.bincount(self.rows, self.weights, len(self.y.values))

    def weighted(self, weights: np.ndarray) -> "TrainingData":
        """The same data under other `weights` (N,). No row is copied."""
        rows = np.flatnonzero(weights * ~np.isnan(self.y.values).all(axis=1))
        return replace(self, rows=rows, weights=weights[rows].astype(np.float64))

    def within(self, train: np.ndarray) -> "TrainingData":
        """Only the rows `train`. One that is listed twice counts twice."""
        counts = np.bincount(train, minlength=len(self.y.values))
        return replace(self, train=train).weighted(counts * self.row_weights)

    def of_rows(self, rows: np.ndarray, X: Array, names: np.ndarray | None) -> "TrainingData":
        """A study of only these `rows`, each of weight 1, with other predictors `X`."""
        coding = self.coding
        if coding is not None and coding.table is not None:
            coding = replace(coding, table=coding.table.iloc[rows])
        return TrainingData(
            X, names, replace(self.y, values=self.y.values[rows]),
            np.arange(len(rows)), np.ones(len(rows)),
            coding, self.confounds and self.confounds.take(rows),
            groups=None if self.groups is None else self.groups[rows],
            given=X if names is None else pd.DataFrame(X, columns=names, copy=False),
            seed=self.seed,
        )  # fmt: skip

    def of_block(self, name: str, columns: np.ndarray, most_in_memory: float) -> "TrainingData":
        """Only these `columns` of X. Any copy of more than `most_in_memory` bytes is on disk."""

        def cut(X: Array) -> Array:
            key = id(X), columns.tobytes()
            if key not in self.cuts:  # it holds X too, so that no other array can get its id
                self.cuts[key] = X, columns_of(X, columns, most_in_memory)
            return self.cuts[key][1]

        names, labels = self.feature_names, self.feature_labels
        return replace(
            self, X=cut(self.X), uploaded=None if self.uploaded is None else cut(self.uploaded),
            feature_names=None if names is None else names[columns],
            feature_labels=labels and [labels[j] for j in columns], given=None, block=name,
        )  # fmt: skip

    def with_curves(self, names: Sequence[str]) -> "TrainingData":
        """The same, with these confounds removed as splines."""
        if not names or self.coding is None or self.confounds is None:
            return self
        coding = self.coding.curved(names)
        return replace(
            self, coding=coding, confounds=coding.encode(coding.table, self.confounds.side)
        )

    def with_outcomes(self, Y: np.ndarray) -> "TrainingData":
        """Other values (N, Q) of the outcomes, with the same gaps."""
        return replace(self, y=replace(self.y, values=Y))

    def complete_parts(self) -> list[tuple[np.ndarray, "TrainingData"]]:
        """Outcomes that are observed in the same rows, each with those rows only."""
        return [
            (columns, replace(self, y=self.y.take(columns)).weighted(self.row_weights))
            for columns, _ in observed_patterns(self.y.values)
        ]

    def of_outcome(self, q: int) -> "TrainingData":
        """Outcome `q` alone, as a vector, in the rows that have it."""
        y = replace(self.y.take(np.array([q])), is_vector=True)
        return replace(self, y=y).weighted(self.row_weights)

    def effect(self, Y: np.ndarray) -> np.ndarray:
        """What the confounds add to `Y` (..., N, Q), as estimated on the rows that are used."""
        if self.confounds is None:
            return np.zeros(Y.shape)
        return self.confounds.effect(Y, self.rows if self.train is None else self.train)

    def without_confounds(self, Y: np.ndarray) -> np.ndarray:
        """`Y` (..., N, Q) as a model of these rows is to predict it."""
        return Y - self.effect(Y) if self.confounds and self.confounds.in_y else Y

    def units(self) -> np.ndarray:
        """(N,): what counts as one observation. That is a small group, as a family is, or a row."""
        rows = np.arange(len(self.y.values))
        if self.groups is None or len(rows) > _LARGEST_FAMILY * len(np.unique(self.groups)):
            return rows
        return self.groups

    def categorical_confounds(self) -> dict[str, np.ndarray]:
        """The codes (N,) of each, those with most levels first. A number of two values is one."""
        if self.confounds is None or self.coding is None:
            return {}
        codes = {
            name: np.unique(self.confounds.values[:, at], axis=0, return_inverse=True)[1].ravel()
            for name, at in self.coding.columns.items()
        }
        names = [n for n in codes if n in self.confounds.categories or codes[n].max() == 1]
        return {name: codes[name] for name in sorted(names, key=lambda name: -codes[name].max())}

    def removal(self) -> Removal | None:
        """The confounds of `rows`, as estimated on them."""
        if self.confounds is None:
            return None
        return self.confounds.take(self.rows).removal(np.arange(len(self.rows)), self.weights)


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
    """With `partial`, y may hold NaN."""
    # A scratch estimator takes the names, so that a failed refit leaves the real one as it was.
    scratch, given = BaseEstimator(), X
    X = check_predictors(scratch, X, reset=True)
    outcomes = check_outcomes(y, X.shape[0], partial=partial)
    rows, weights = check_weights(sample_weight, X.shape[0])
    if len(rows) < 2:
        raise ValueError("X has 1 sample with a positive weight; fitting needs at least 2 rows.")
    names, labels = (getattr(scratch, a, None) for a in ("feature_names_in_", "feature_labels_"))
    coding, coded = check_confounds(confounds, X.shape[0], deconfound)
    groups = check_labels(groups, X.shape[0])
    data = TrainingData(
        X, names, outcomes, rows, weights, coding, coded, labels, groups, given=given
    )
    for _, part in data.complete_parts():
        _require_variance(part)
    return data.weighted(data.row_weights)


def _require_variance(data: TrainingData) -> None:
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
    """X as a 2-D real array of its own library. NaN is looked for later, while X is read."""
    validated, names = check_matrix(X, "X"), column_names(X)
    is_named = names is not None and all(isinstance(name, str) for name in names)
    # scikit-learn knows only names that are text, and not every library's frames.
    header = pd.DataFrame(np.empty((1, len(names or ()))), columns=names) if is_named else validated
    validate_data(estimator, header, reset=reset, skip_check_array=True)
    if not reset:
        check_same_names(names, getattr(estimator, "feature_labels_", None), "X")
    elif names is not None and not is_named:
        estimator.feature_labels_ = list(map(label_of, names))
    else:
        vars(estimator).pop("feature_labels_", None)
    return validated


def check_matrix(X: Any, name: str, client: Any = None) -> Array:
    """A Dask array becomes `Chunks`, on the workers of `client`."""
    X = to_numpy(X) if is_read_through_host(X) else X
    if is_dask_array(X):
        X = Chunks(X, client) if X.ndim == 2 else X
    elif is_foreign_array(X):
        X = library_of(X).detach(X)
    elif not isinstance(X, Chunks):
        return _host_array(X, name, ensure_min_features=int(name == "X"))
    if X.ndim != 2 or X.shape[0] == 0 or (name == "X" and X.shape[1] == 0):
        raise ValueError(
            f"{name} must be 2-D, with a row for each sample; got shape {tuple(X.shape)}."
        )
    if not namespace(X).isdtype(X.dtype, ("bool", "integral", "real floating")):
        raise ValueError(f"{name} must hold real numbers; got {X.dtype}.")
    return X


def check_outcomes(y: Any, n_rows: int, *, partial: bool = False) -> Outcomes:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    given = _host_array(to_numpy(y) if is_foreign_array(y) else as_dense(y), "y", ensure_2d=False)
    if len(given) != n_rows:
        raise ValueError(
            f"X has {n_rows} rows but y has {len(given)}. Give both one row for each sample, in "
            "the same order."
        )
    values = given.reshape(n_rows, -1).astype(np.float64)
    if not np.isfinite(values).all():
        matrix = Matrix(values, resolve_backend(values), values.size)
        raise_if_not_finite(matrix, "y", allow_nan=partial)
    names = column_names(y) or [None]
    is_text = all(isinstance(name, str) for name in names)
    named = names not in ([None], [""]) and (is_text or not is_counting(names))
    labels = np.array(list(map(label_of, names)), dtype=object) if named else None
    about = labels, rounding_of(given), np.arange(values.shape[1])
    return Outcomes(values, given.ndim == 1, *about, is_pandas=hasattr(y, "iloc"))


def rounding_of(array: Array) -> float:
    """The relative spread that rounding alone can give a constant column of this type."""
    narrow = namespace(array).isdtype(array.dtype, "real floating") and storage_bytes(array) == 4
    return float(np.finfo(np.float32).eps) if narrow else FLOAT64_ROUNDING


def _host_array(values: Any, name: str, **options: Any) -> np.ndarray:
    try:
        values = as_numbers(values, name)
        array = check_array(values, ensure_all_finite=False, input_name=name, **options)
        return np.asarray(array if array.dtype.kind in "biuf" else array.astype(np.float64))
    except NotNumbersError:
        raise
    except ValueError as error:
        raise ValueError(f"{name} cannot be used as an array of numbers. {error}") from error


def check_weights(sample_weight: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows with a positive weight, and their weights."""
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
    # Weights count rows. Shares that sum to 1, say, would leave no degrees of freedom.
    return rows, weights[rows] / min(1.0, weights[rows].mean())
