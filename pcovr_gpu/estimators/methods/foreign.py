"""Another library's model, which is fitted to a copy of the rows.

A "search" is any part of that model which has a `cv` parameter, such as a `GridSearchCV`. In
shapes, B counts permutations of Y, N all rows, m the held-out rows and Q the outcomes.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing  # public, despite its name

from pcovr_gpu.backend import (
    device_of,
    is_foreign_array,
    library_of,
    resolve_backend,
    take,
    to_numpy,
)
from pcovr_gpu.estimators.checks import (
    TrainingData,
    class_codes,
    column_names,
    predicted_classes,
    require_movable_folds,
)
from pcovr_gpu.estimators.engine import (
    Fit,
    Method,
    Predicted,
    TrainingSet,
    Traits,
    folds_within,
    one_pass_problem,
    standardised_rows,
)
from pcovr_gpu.solver.data import Fold, is_float16


@dataclass(frozen=True, eq=False)
class Foreign(Method):
    """Fits any scikit-learn model, through its own `fit` and `predict`.

    The model takes no groups, so each search inside it gets folds that keep the groups whole. It
    takes no confounds, so they are removed from its training rows beforehand.
    """

    model: Any
    searches: Mapping[str, tuple[Any, Any]]  # the value of each `cv` parameter, and its seed
    own_traits: Traits

    @property
    def core(self) -> None:
        return None

    @property
    def traits(self) -> Traits:
        return self.own_traits

    def fit(self, sets: Sequence[TrainingSet]) -> list[Fit]:
        return [ModelCaller(self, each, self.configured(each.data)).fit(each.Y) for each in sets]

    def predict_permuted(self, training_set: TrainingSet, Y: np.ndarray) -> np.ndarray:
        caller = ModelCaller(self, training_set, self.configured(training_set.data))
        return caller.predict_permuted(Y)

    def configured(self, data: TrainingData) -> Any:
        """Return a copy of the model whose own folds keep the groups of `data` whole."""
        pairs = {name: [(f.train, f.test) for f in folds] for name, folds in self._folds(data)}
        return clone(self.model).set_params(**pairs)

    def inner_folds(self, data: TrainingData) -> list[Sequence[Fold]]:
        rows = listed_rows(data, self)
        return [
            [Fold(rows[f.train], rows[f.test]) for f in folds] for _, folds in self._folds(data)
        ]

    def _folds(self, data: TrainingData) -> Iterator[tuple[str, list[Fold]]]:
        """Yield the name of each `cv` parameter that needs explicit folds, with those folds."""
        for name, (cv, seed) in self.searches.items():
            require_movable_folds(cv, name)
            if data.groups is None:  # With no groups to keep whole, it splits as it always does.
                continue
            if any(name != other and name.startswith(other[:-2]) for other in self.searches):
                raise ValueError(
                    f"Groups cannot be kept whole in {name}, a search inside a search."
                )
            seed = data.seed if seed is None else seed
            yield name, folds_within(cv, data, listed_rows(data, self), seed)


@dataclass(frozen=True, eq=False)
class ModelCaller:
    """Calls the `fit` and `predict` of a scikit-learn `model` on the rows of one training set."""

    method: Method
    training_set: TrainingSet
    model: Any

    # Whether probabilities are the scores if there are more than two classes. A class's decision
    # value then need not order the rows as its probability does.
    ranks_by_probability: ClassVar[bool] = True

    @property
    def data(self) -> TrainingData:
        return self.training_set.data

    def fit(self, Y: np.ndarray) -> Fit:
        """Fit a copy of the model to the outcomes `Y` (N, Q), and predict any held-out rows."""
        fit = self._fit_copy(Y)
        if self.training_set.held_out is None:
            return fit
        return replace(fit, predicted=self._predict(fit.estimators[0], Y))

    def predict_permuted(self, Y: np.ndarray) -> np.ndarray:
        """Fit the model to each of `Y` (B, N, Q), and return its held-out scores (B, m, Q)."""
        values = np.zeros((len(Y), len(self.training_set.rows_to_predict), Y.shape[-1]))
        for b, y in enumerate(Y):
            # A permutation may leave a small class out of the training rows. It is then at chance.
            if self.data.y.classes is None or np.ptp(y[self.data.rows], axis=0).all():
                values[b] = self.fit(y).scored_predictions
        return values

    def _fit_copy(self, Y: np.ndarray) -> Fit:
        """Fit a copy of the model to the training rows, from which any confounds are removed."""
        rows, adjusted = listed_rows(self.data, self.method), self.data.without_confounds(Y)
        y = as_given(self.data, adjusted[rows], is_vector=not _needs_2d_y(self.model))
        return Fit((), (clone(self.model).fit(self._predictors(rows), y),))

    def _predict(self, fitted: Any, Y: np.ndarray) -> Predicted:
        """Predict the held-out rows. For classes, use the best scores that the model can give."""
        rows, classes = self.training_set.rows_to_predict, self.data.y.classes
        call = partial(self._call, fitted, rows)
        if classes is None:
            return Predicted(call("predict").astype(np.float64))
        by_probability = self.ranks_by_probability
        return Predicted(
            *predicted_classes(fitted, call, classes, ranks_by_probability=by_probability)
        )

    def _call(self, fitted: Any, rows: np.ndarray, name: str) -> Any:
        """Apply the model's method of this `name` to `rows`, or return None if it has none."""
        if not hasattr(fitted, name):
            return None
        result = to_numpy(getattr(fitted, name)(self._predictors(rows), **self._keywords(rows)))
        if result.ndim == 2 and result.shape[0] != len(rows) and min(result.shape) > 1:
            raise ValueError(
                f"The model's {name} must return a row for each of the {len(rows)} rows of X; got "
                f"the shape {result.shape}."
            )
        return result.reshape(len(rows), -1)

    def _keywords(self, rows: np.ndarray) -> dict[str, Any]:
        """Return what the model's methods get beside X for these `rows`, which here is nothing."""
        return {}

    def _predictors(self, rows: np.ndarray) -> Any:
        """Copy these `rows` of X, less the effects that any confounds have in the training rows."""
        data, cache = self.data, self.training_set.workspace.deconfounded
        if data.confounds is None or not data.confounds.in_x:
            return take_rows(data.given, rows)
        train = listed_rows(data, self.method)
        if train.tobytes() not in cache:
            cache[train.tobytes()] = _without_confounds(data, train)
        return take_rows(cache[train.tobytes()], rows)


def listed_rows(data: TrainingData, method: Method) -> np.ndarray:
    """Return the training rows to hand to other code, in their fold's own order."""
    if data.train is None:
        return data.rows
    return data.train if method.traits.takes_gaps else data.train[np.isin(data.train, data.rows)]


def take_rows(X: Any, rows: np.ndarray) -> Any:
    """Copy these rows of any kind of `X` to the host, for other libraries' code to compute with."""
    if is_foreign_array(X):
        with library_of(X).scope(device_of(X)):
            copy = to_numpy(take(library_of(X).detach(X), rows, axis=0))
    else:
        copy = _safe_indexing(X.tocsr() if scipy.sparse.issparse(X) else X, rows)
    return _without_float16(copy)


def _without_float16(X: Any) -> Any:
    """Convert float16 to float32. Many of scikit-learn's steps would compute in three digits."""
    if isinstance(X, pd.DataFrame):
        narrow_columns = X.columns[X.dtypes == np.float16]
        return X.astype(dict.fromkeys(narrow_columns, np.float32)) if len(narrow_columns) else X
    return X.astype(np.float32) if hasattr(X, "dtype") and is_float16(X) else X


def as_given(data: TrainingData, Y: np.ndarray, *, is_vector: bool) -> np.ndarray:
    """Return `Y` as a user would pass it: labels for classes, and one outcome as a vector."""
    if data.y.classes is not None:
        return np.asarray(data.y.classes[class_codes(Y)])
    return Y[:, 0] if is_vector and Y.shape[1] == 1 else Y


def _without_confounds(data: TrainingData, train: np.ndarray) -> Any:
    """Return all rows of X, less their mean and the confounds' effect in `train`. NaN stays NaN."""
    X, confounds, counts = to_numpy(data.X), data.confounds, np.bincount(train)
    assert confounds is not None
    data = replace(data, X=X, rows=np.unique(train), weights=counts[counts > 0].astype(float))
    problem = one_pass_problem(data, resolve_backend(X), impute=True, scale=False)
    residuals = standardised_rows(data, problem, np.arange(len(X))).dense()
    is_missing = np.isnan(X)
    # Cells that were filled with the mean would hide part of the confounds' effect. So in a column
    # with missing values, the effect is estimated from the observed rows alone.
    is_partial = is_missing[train].any(axis=0) & ~is_missing[train].all(axis=0)
    if is_partial.any():
        columns = X[:, is_partial].astype(np.float64)
        effect, mean = confounds.effect(columns, train), np.nanmean(columns[train], axis=0)
        residuals[:, is_partial] = columns - effect - mean
    residuals[is_missing] = np.nan
    names = column_names(data.given)
    return residuals if names is None else pd.DataFrame(residuals, columns=names)


def _needs_2d_y(model: Any) -> bool:
    """Say whether the model refuses a single outcome as a vector, as multi-task models do."""
    last = model[-1] if isinstance(model, Pipeline) else model
    return (
        hasattr(last, "__sklearn_tags__") and not last.__sklearn_tags__().target_tags.single_output
    )
