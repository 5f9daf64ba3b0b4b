"""Another library's model, which is fitted to a copy of the rows."""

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
    require_movable_folds,
)
from pcovr_gpu.estimators.engine import (
    Bound,
    Fit,
    Method,
    Predicted,
    Traits,
    Workspace,
    folds_within,
    one_pass_problem,
    standardised_rows,
)
from pcovr_gpu.solver.data import Fold


@dataclass(frozen=True, eq=False)
class Foreign(Method):
    """It takes no groups, so it gets explicit folds. Confounds are removed outside those folds."""

    model: Any
    searches: Mapping[str, tuple[Any, Any]]  # each `cv` parameter's folds, and their seed
    own_traits: Traits

    @property
    def core(self) -> None:
        return None

    @property
    def traits(self) -> Traits:
        return self.own_traits

    def bind(self, data: TrainingData, work: Workspace) -> Bound:
        return OtherCode(self, data, work, self.configured(data))

    def configured(self, data: TrainingData) -> Any:
        """A copy of the model whose own folds keep the groups whole."""
        pairs = {name: [(f.train, f.test) for f in folds] for name, folds in self._folds(data)}
        return clone(self.model).set_params(**pairs)

    def inner_folds(self, data: TrainingData) -> list[Sequence[Fold]]:
        rows = listed_rows(data, self)
        return [
            [Fold(rows[f.train], rows[f.test]) for f in folds] for _, folds in self._folds(data)
        ]

    def _folds(self, data: TrainingData) -> Iterator[tuple[str, list[Fold]]]:
        for name, (cv, seed) in self.searches.items():
            require_movable_folds(cv, name)
            if data.groups is None:  # nothing to protect, so the model splits as it always does
                continue
            if any(name != other and name.startswith(other[:-2]) for other in self.searches):
                raise ValueError(
                    f"Groups cannot be kept whole in {name}, a search inside a search."
                )
            seed = data.seed if seed is None else seed
            yield name, folds_within(cv, data, listed_rows(data, self), seed)


@dataclass(eq=False)
class OtherCode(Bound):
    """Calls `fit` and `predict` as scikit-learn defines them."""

    model: Any

    # With several classes, only probabilities are sure to rank the rows of one class.
    ranks_by_probability: ClassVar[bool] = True

    def fit(self, Y: np.ndarray) -> Fit:
        rows, left = listed_rows(self.data, self.method), self.data.without_confounds(Y)
        y = as_given(self.data, left[rows], is_vector=not _needs_columns(self.model))
        return Fit((), (clone(self.model).fit(self._predictors(rows), y),))

    def hold_out(self, Y: np.ndarray, rows: np.ndarray) -> Predicted:
        fit, classes = self.fit(Y), self.data.y.classes
        ask = partial(self._ask, fit.estimators[0], rows)
        if classes is None:
            return Predicted(fit, ask("predict").astype(np.float64))
        codes, probabilities = np.searchsorted(classes, ask("predict")[:, 0]), ask("predict_proba")
        values = ask("decision_function")
        if probabilities is not None and (
            values is None or (len(classes) > 2 and self.ranks_by_probability)
        ):
            values = probabilities
        if values is None:
            values = np.eye(len(classes))[codes]
        if probabilities is None:
            probabilities = np.full((len(rows), len(classes)), np.nan)
        return Predicted(fit, values[:, -Y.shape[1] :].astype(np.float64), probabilities, codes)

    def predict(self, Y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        values, train = np.zeros((len(Y), len(rows), Y.shape[-1])), self.data.rows
        for b, y in enumerate(Y):
            # A permutation may leave a small class out of the training rows. It is then at chance.
            if self.data.y.classes is None or np.ptp(y[train], axis=0).all():
                values[b] = self.hold_out(y, rows).scored
        return values

    def _ask(self, model: Any, rows: np.ndarray, name: str) -> Any:
        """(m, k) from the model's method of that `name`, or None if it has none."""
        if not hasattr(model, name):
            return None
        found = getattr(model, name)(self._predictors(rows), **self._design(rows))
        return to_numpy(found).reshape(len(rows), -1)

    def _design(self, rows: np.ndarray) -> dict[str, Any]:
        return {}

    def _predictors(self, rows: np.ndarray) -> Any:
        data, kept = self.data, self.work.residuals
        if data.confounds is None or not data.confounds.in_x:
            return take_rows(data.given, rows)
        train = listed_rows(data, self.method)
        if train.tobytes() not in kept:
            kept[train.tobytes()] = _without_confounds(data, train)
        return take_rows(kept[train.tobytes()], rows)


def listed_rows(data: TrainingData, method: Method) -> np.ndarray:
    """The rows to hand to other code, in their fold's own order."""
    if data.train is None:
        return data.rows
    return data.train if method.traits.takes_gaps else data.train[np.isin(data.train, data.rows)]


def take_rows(X: Any, rows: np.ndarray) -> Any:
    """A copy of these rows, on the host."""
    if is_foreign_array(X):
        with library_of(X).scope(device_of(X)):
            return to_numpy(take(library_of(X).detach(X), rows, axis=0))
    return _safe_indexing(X.tocsr() if scipy.sparse.issparse(X) else X, rows)


def as_given(data: TrainingData, Y: np.ndarray, *, is_vector: bool) -> np.ndarray:
    """Rows of `Y` as a user would pass them: labels for classes, and one outcome as a vector."""
    if data.y.classes is not None:
        return np.asarray(data.y.classes[class_codes(Y)])
    return Y[:, 0] if is_vector and Y.shape[1] == 1 else Y


def _without_confounds(data: TrainingData, train: np.ndarray) -> Any:
    """All rows of X, less their mean and the confounds' effect in `train`. Gaps stay gaps."""
    X, confounds, counts = to_numpy(data.X), data.confounds, np.bincount(train)
    assert confounds is not None
    data = replace(data, X=X, rows=np.unique(train), weights=counts[counts > 0].astype(float))
    problem = one_pass_problem(data, resolve_backend(X), impute=True, scale=False)
    left = standardised_rows(data, problem, np.arange(len(X))).dense()
    gaps = np.isnan(X)
    # Filled cells would hide part of the effect, so each such column uses the rows that it has.
    if (some := gaps[train].any(axis=0) & ~gaps[train].all(axis=0)).any():
        own = X[:, some].astype(np.float64)
        left[:, some] = own - confounds.effect(own, train) - np.nanmean(own[train], axis=0)
    left[gaps] = np.nan
    names = column_names(data.given)
    return left if names is None else pd.DataFrame(left, columns=names)


def _needs_columns(model: Any) -> bool:
    last = model[-1] if isinstance(model, Pipeline) else model
    return (
        hasattr(last, "__sklearn_tags__") and not last.__sklearn_tags__().target_tags.single_output
    )
