"""Held-out predictions of one outer fold by another library's model."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing  # public, despite its name

from pcovr_gpu.backend import resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import class_codes, column_names, rounding_of
from pcovr_gpu.estimators.engine import all_rows, problem_of
from pcovr_gpu.inference.accuracy.refitting import Refitter
from pcovr_gpu.inference.design import Study
from pcovr_gpu.solver.data import Fold, Matrix, ScalingRule

_BLOCK = 4_000_000


class ForeignRefitter:
    """As `Refitter`, on a copy of the rows. Confounds are removed once, outside any inner folds."""

    def __init__(self, study: Study, fold: Fold) -> None:
        self.study, self.fold = study, fold
        self.model = clone(study.model).set_params(**study.inner_splits(study.model, fold.train))
        X = self._predictors()
        self.train, self.test = (_safe_indexing(X, rows) for rows in (fold.train, fold.test))

    def fit_and_predict(self, Y: np.ndarray) -> tuple[Any, np.ndarray]:
        return self._refit(self.study.outcomes(Y, self.fold.train))

    def classify(self) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
        (model, values), classes = self.fit_and_predict(self.study.Y), self.study.classes
        assert classes is not None
        probabilities = np.full((len(values), len(classes)), np.nan)
        if hasattr(model, "predict_proba"):
            probabilities = to_numpy(model.predict_proba(self.test))
        codes = np.searchsorted(classes, to_numpy(model.predict(self.test)).ravel())
        return model, values, probabilities, codes

    def predict(self, Y: np.ndarray) -> np.ndarray:
        return np.stack([self.fit_and_predict(y)[1] for y in Y])

    def predict_each(self, Y: np.ndarray) -> np.ndarray:
        columns = np.split(self.study.outcomes(Y, self.fold.train), Y.shape[-1], axis=-1)
        return np.concatenate([[self._refit(y)[1] for y in column] for column in columns], axis=-1)

    def _refit(self, Y: np.ndarray) -> tuple[Any, np.ndarray]:
        y = Y[self.fold.train]
        if self.study.classes is not None:
            return self._refit_classifier(y, self.study.classes)
        if y.shape[1] == 1 and not _needs_columns(self.model):
            y = y[:, 0]
        model = clone(self.model).fit(self.train, y)
        predicted = to_numpy(model.predict(self.test)).reshape(len(self.fold.test), -1)
        return model, predicted.astype(np.float64)

    def _refit_classifier(self, Y: np.ndarray, classes: np.ndarray) -> tuple[Any, np.ndarray]:
        """Decision values (m, Q). Those of several classes rank rows only as probabilities."""
        if not np.ptp(Y, axis=0).all():  # a permutation left a small class out of the training rows
            return None, np.zeros((len(self.fold.test), Y.shape[1]))
        model = clone(self.model).fit(self.train, classes[class_codes(Y)])
        methods = ["decision_function", "predict_proba"][:: 1 if len(classes) == 2 else -1]
        if method := next((name for name in methods if hasattr(model, name)), None):
            values = to_numpy(getattr(model, method)(self.test))
        else:
            values = np.equal.outer(to_numpy(model.predict(self.test)), classes)
        return model, values.reshape(len(values), -1)[:, -Y.shape[1] :].astype(np.float64)

    def _predictors(self) -> Any:
        study, given = self.study, self.study.given
        if study.confounds is None or not study.confounds.in_x:
            return given.tocsr() if scipy.sparse.issparse(given) else given
        data = study.training(self.fold.train)
        X = Matrix(study.X, resolve_backend(study.X), _BLOCK).take(data.rows)
        problem = problem_of(data, X, ScalingRule(scale=False, rounding=rounding_of(study.X)))
        residuals = all_rows(data, problem).dense()
        names = column_names(given)
        return residuals if names is None else pd.DataFrame(residuals, columns=names)


def make_refitter(study: Study, fold: Fold) -> Refitter | ForeignRefitter:
    return Refitter(study, fold) if study.core else ForeignRefitter(study, fold)


def why_outcomes_cannot_be_separated(study: Study, fold: Fold) -> str | None:
    """What goes wrong if the model is fitted to one outcome, as some multi-task models object."""
    try:
        ForeignRefitter(study, fold).predict_each(study.Y[None])
    except (ValueError, TypeError, IndexError) as error:
        return str(error)
    return None


def _needs_columns(model: Any) -> bool:
    last = model[-1] if isinstance(model, Pipeline) else model
    return (
        hasattr(last, "__sklearn_tags__") and not last.__sklearn_tags__().target_tags.single_output
    )
