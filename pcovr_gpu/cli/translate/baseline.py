"""The models that the command compares with: ridge for `--baseline`, and the compact model."""

from pathlib import Path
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
from pcovr_gpu.exceptions import deferred_warnings, warn_user
from pcovr_gpu.inference import Evaluation, compare
from pcovr_gpu.inference.accuracy import evaluate_study
from pcovr_gpu.inference.design import OuterFolds, Study
from pcovr_gpu.io import Dataset

# A search that must keep groups whole gets this many folds, or fewer if there are fewer groups.
_USUAL_FOLDS = 5
_CLASSIFIER_FOLDS = 3  # Logistic regression is refitted for each fold and penalty, so it has few.
_CLASSIFIER_PENALTIES = slice(4, 14)  # For the same reason, it tries only the middle of the grid.
# The logistic loss curves a quarter as much as the squared error, so its penalty is divided by 4.
_LOGISTIC_PENALTY_DIVISOR = 4
# The compact model is clearly better if it gains this much R², and this many standard errors.
_CLEAR_GAIN, _MIN_T_OF_GAIN = 0.05, 1
_SETTINGS_OF_ANY_MODEL = (
    "scale", "impute", "blocks", "block_weights", "backend", "device", "dtype", "max_memory",
)  # fmt: skip


def ridge_baseline(
    data: Dataset, options: Options, n_groups: int | None = None, *, lacks_classes: bool = False
) -> tuple[str, Any]:
    """Return a name for the baseline's checkpoint, and the baseline model for these data.

    The grid of penalties grows with the size of X, so that the best one lies inside the grid. The
    baseline tunes itself in no more folds than `n_groups`, the fewest groups that an outer fold
    trains on. With `lacks_classes`, an inner fold may hold out only some of the classes. `options`
    say where to compute.

    Each variant has a name of its own, so that it never resumes from a checkpoint that an earlier
    release computed with the plain baseline.
    """
    penalties = max(data.X.shape) * np.geomspace(1e-5, 1e3, 17)
    n_folds = None  # This leaves the number to the search.
    if n_groups is not None and n_groups < _USUAL_FOLDS:
        n_folds = max(2, n_groups)
    if data.has_classes:
        grid = {"C": _LOGISTIC_PENALTY_DIVISOR / penalties[_CLASSIFIER_PENALTIES]}
        cv = _CLASSIFIER_FOLDS if n_folds is None else min(_CLASSIFIER_FOLDS, n_folds)
        search = GridSearchCV(
            LogisticRegression(max_iter=1000), grid, scoring="neg_log_loss", cv=cv
        )
        if lacks_classes:  # The usual scorer fails on such a fold, which leaves the model untuned.
            labels = sorted(set(data.Y.iloc[:, 0]))
            loss = make_scorer(
                log_loss, response_method="predict_proba", greater_is_better=False, labels=labels
            )
            search.set_params(scoring=loss, error_score="raise")
        name = "baseline-all-classes" if lacks_classes else "baseline"
        return name, make_pipeline(SimpleImputer(), StandardScaler(), search)
    nearly_interpolates = 2 * data.X.shape[1] >= data.Y.count().min()
    if data.confounds is not None and nearly_interpolates:
        return "baseline-confounds", _with_confounds_in_every_fold(data, options)
    ridge = make_pipeline(SimpleImputer(), StandardScaler(), RidgeCV(penalties, cv=n_folds))
    if data.Y.isna().any(axis=None):
        return "baseline", _OnObservedRows(ridge)
    if data.Y.shape[1] == 1:
        return "baseline", ridge
    # One penalty serves all outcomes, so the outcome with the largest units must not choose it.
    standardised = TransformedTargetRegressor(
        ridge, transformer=StandardScaler(), check_inverse=False
    )
    return "baseline-standardised", standardised


def _with_confounds_in_every_fold(data: Dataset, options: Options) -> CompactPCovR:
    """Make a ridge regression that removes the confounds anew in each of its tuning folds.

    `CompactPCovR` is ridge regression at alpha = 0, with a component for each outcome. RidgeCV
    would see rows from which the confounds were removed together, and such residuals determine each
    other. If there are enough predictors to fit the rows almost exactly, RidgeCV would recover a
    held-out row from the others, choose almost no penalty, and be too easy to beat.
    """
    lacks_outcomes = bool(data.Y.isna().any(axis=None))
    return CompactPCovR(
        data.Y.shape[1],
        alpha=0,
        impute=True,
        partial_outcomes=lacks_outcomes,
        ridge_per_outcome=lacks_outcomes,
        backend=options.backend,
        device=options.device,
        dtype=options.dtype,
        max_memory=options.max_memory,
    )


class _OnObservedRows(RegressorMixin, BaseEstimator):
    """A regressor that fits the pipeline `ridge` to each outcome, in the rows that have it."""

    partial_outcomes = True  # This tells the evaluation that Y may hold NaN.

    def __init__(self, ridge: Any) -> None:
        self.ridge = ridge

    def fit(self, X: np.ndarray, Y: np.ndarray) -> Self:
        self.models_ = []
        for y in Y.T:
            model, rows = clone(self.ridge), np.flatnonzero(~np.isnan(y))
            ridge_step = model[-1]
            if ridge_step.cv is not None:
                folds = make_folds(ridge_step.cv, Y, None, rows, None)
                ridge_step.cv = [(fold.train, fold.test) for fold in folds]
            self.models_.append(model.fit(X[rows], y[rows]))
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return np.column_stack([model.predict(X) for model in self.models_])


def warn_if_compact_is_better(
    study: Study, folds: OuterFolds, evaluation: Evaluation, checkpoint: Path | None = None
) -> None:
    """Evaluate the compact model in the same folds, and warn if it clearly beats the study's."""
    if study.classes is not None:  # A classifier is a compact model already.
        return
    settings = getattr(study.model, "estimator", study.model).get_params()
    model = CompactPCovR(
        partial_outcomes=bool(np.isnan(study.Y).any()),
        solver="iterative" if settings["solver"] == "iterative" else "auto",
        **{name: settings[name] for name in _SETTINGS_OF_ANY_MODEL},
    )
    try:
        with deferred_warnings([]):  # The user did not ask for this model.
            compact = evaluate_study(study.with_model(model), folds, checkpoint)
            table = compare(compact, evaluation)
    except (ValueError, MemoryError):  # A compact model that fails is not worth suggesting.
        return
    gains = np.maximum(compact.r2, 0) - np.maximum(evaluation.r2, 0)
    is_clear = (gains >= _CLEAR_GAIN) & (table["t"].to_numpy() >= _MIN_T_OF_GAIN)
    if is_clear.any() and gains.mean() > 0:
        figures = ", ".join(
            f"{compact.r2[q]:.2f} against {evaluation.r2[q]:.2f} for {evaluation.targets[q]}"
            for q in np.flatnonzero(is_clear)
        )
        warn_user(
            "The compact model predicts clearly better than this default one: in the same folds, "
            f"its held-out R² is {figures}. Use --method compact, unless you need the published "
            "method. --method pcovrnnp skips this comparison."
        )
