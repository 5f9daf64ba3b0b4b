"""The ridge-penalised regression that `pcovr evaluate --baseline` compares with."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import log_loss, make_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pcovr_gpu.estimators import CompactPCovR
from pcovr_gpu.estimators.checks import make_folds
from pcovr_gpu.estimators.engine import Options
from pcovr_gpu.io import Dataset

_USUAL_FOLDS = 5  # that a search gets when it has groups to keep whole


def ridge_baseline(
    data: Dataset, options: Options, n_groups: int | None = None, *, lacks_classes: bool = False
) -> tuple[str, Any]:
    """The baseline model for these data, and the name of its checkpoint, with the name first.

    Its grid scales with X, so that the best penalty lies inside it. It tunes itself in no more
    folds than `n_groups`, the fewest groups that an outer fold trains on. With `lacks_classes`, an
    inner fold may hold out only some of the classes. `options` say where to compute.
    """
    penalties = max(data.X.shape) * np.geomspace(1e-5, 1e3, 17)
    n_folds = None if n_groups is None or n_groups >= _USUAL_FOLDS else max(2, n_groups)
    if data.has_classes:
        grid, cv = {"C": 4 / penalties[4:14]}, min(3, n_folds or 3)
        search = GridSearchCV(
            LogisticRegression(max_iter=1000), grid, scoring="neg_log_loss", cv=cv
        )
        if lacks_classes:  # checkpoints of the other name hold runs in which that left it untuned
            labels = sorted(set(data.Y.iloc[:, 0]))
            loss = make_scorer(
                log_loss, response_method="predict_proba", greater_is_better=False, labels=labels
            )
            search.set_params(scoring=loss, error_score="raise")
        name = "baseline-all-classes" if lacks_classes else "baseline"
        return name, make_pipeline(SimpleImputer(), StandardScaler(), search)
    if data.confounds is not None and 2 * data.X.shape[1] >= data.Y.count().min():
        return "baseline-confounds", _with_confounds_in_every_fold(data, options)
    ridge = make_pipeline(SimpleImputer(), StandardScaler(), RidgeCV(penalties, cv=n_folds))
    if data.Y.isna().any(axis=None):
        return "baseline", _OnObservedRows(ridge)
    if data.Y.shape[1] == 1:
        return "baseline", ridge
    # One penalty serves all outcomes, so the outcome with the largest units must not choose it.
    # Checkpoints of the other name hold runs in which it did.
    standardised = TransformedTargetRegressor(
        ridge, transformer=StandardScaler(), check_inverse=False
    )
    return "baseline-standardised", standardised


def _with_confounds_in_every_fold(data: Dataset, options: Options) -> CompactPCovR:
    """Ridge regression, which is this model at alpha = 0 with a component for each outcome.

    Residuals of confounds fix each other's values. Where X nearly interpolates, RidgeCV would
    recover a held-out one from the others, choose almost no penalty, and be too easy to beat.
    """
    has_gaps = bool(data.Y.isna().any(axis=None))
    return CompactPCovR(
        data.Y.shape[1], alpha=0, impute=True,
        partial_outcomes=has_gaps, ridge_per_outcome=has_gaps, backend=options.backend,
        device=options.device, dtype=options.dtype, max_memory=options.max_memory,
    )  # fmt: skip


class _OnObservedRows(RegressorMixin, BaseEstimator):
    """Fits the pipeline `ridge` to each outcome, in the rows that have that outcome."""

    partial_outcomes = True

    def __init__(self, ridge: Any) -> None:
        self.ridge = ridge

    def fit(self, X: np.ndarray, Y: np.ndarray) -> Self:
        self.models_ = []
        for y in Y.T:
            model, rows = clone(self.ridge), np.flatnonzero(~np.isnan(y))
            if model[-1].cv is not None:
                folds = make_folds(model[-1].cv, Y, None, rows, None)
                model[-1].cv = [(fold.train, fold.test) for fold in folds]
            self.models_.append(model.fit(X[rows], y[rows]))
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return np.column_stack([model.predict(X) for model in self.models_])
