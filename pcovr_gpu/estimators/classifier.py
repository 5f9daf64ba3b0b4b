"""Diagnoses and other classes, from the compact model."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.backend import Array, as_like, in_kind, resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import (
    TrainingData,
    already_screened,
    check_class_labels,
    check_classified_data,
    check_labels,
    check_weights,
    class_codes,
    column_names,
    make_folds,
    parameters,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.compact import CompactBase
from pcovr_gpu.estimators.engine import (
    Fitted,
    NewRows,
    Setup,
    centred_product,
    check_new_rows,
    run_fit,
    set_up,
)
from pcovr_gpu.solver.model import calibrate, with_first_class
from pcovr_gpu.solver.tune import held_out_sets

_CALIBRATION_FOLDS = 5


class PCovRClassifier(ClassifierMixin, CompactBase):
    """`CompactPCovR` on class indicators, with probabilities calibrated on held-out rows.

    It takes that model's parameters and has its attributes. A number as `cv` gives stratified
    folds. Two classes have one indicator, that of ``classes_[1]``; more have one each.

    Parameters
    ----------
    class_weight : None, "balanced", or a weight for each label
        The probabilities are then those of a population with the weighted class shares.

    Attributes
    ----------
    classes_ : (K,), sorted
    coef_ (1 or K, P), intercept_ (1 or K,)
        Of `decision_function`, in log-odds.
    calibration_slope_, calibration_offsets_
        They take the predicted indicators, less their means, to log-odds.

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 300, 1, vaf=0.8)
    >>> model = PCovRClassifier().fit(study.X, np.where(study.Y[:, 0] > 0, "high", "low"))
    >>> model.n_components_, model.predict_proba(study.X[:3]).shape
    (5, (3, 2))
    """

    def __init__(
        self,
        n_components: Any = "auto",
        alpha: float = 0.5,
        *,
        class_weight: Any = None,
        ridge: Any = "cv",
        ridge_per_outcome: bool = False,
        cv: Any = None,
        random_state: Any = 0,
        max_components: int | None = None,
        scale: bool = True,
        impute: bool = False,
        blocks: Any = None,
        block_weights: Any = None,
        rotation: Any = None,
        keep: str = "auto",
        solver: str = "auto",
        backend: str | None = None,
        device: Any = None,
        dtype: Any = None,
        max_memory: int | str | None = None,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.class_weight = class_weight
        self.ridge = ridge
        self.ridge_per_outcome = ridge_per_outcome
        self.cv = cv
        self.random_state = random_state
        self.max_components = max_components
        self.scale = scale
        self.impute = impute
        self.blocks = blocks
        self.block_weights = block_weights
        self.rotation = rotation
        self.keep = keep
        self.solver = solver
        self.backend = backend
        self.device = device
        self.dtype = dtype
        self.max_memory = max_memory

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        confounds: Any = None,
    ) -> Self:
        """Fit to X (N, P) and labels y (N,). `confounds` are regressed out of X only."""
        warn_if_misaligned(
            X=X, y=y, sample_weight=sample_weight, groups=groups, confounds=confounds
        )
        data = check_classified_data(X, y, sample_weight, confounds, warn=column_names(y) is None)
        return self._fit_checked(data, groups)

    def decision_function(self, X: Any, *, confounds: Any = None) -> Array:
        """Log-odds (N,) of the second class, or with more classes logits (N, K)."""
        check_is_fitted(self)
        values = self._predict_checked(check_new_rows(self, X, confounds))
        return in_kind(values[:, 0] if len(self.classes_) == 2 else values, X)

    def predict_proba(self, X: Any, *, confounds: Any = None) -> Array:
        """(N, K), in the array type and on the device of `X`."""
        check_is_fitted(self)
        values = self._predict_checked(check_new_rows(self, X, confounds))
        found = softmax(with_first_class(to_numpy(values)), axis=1)
        return in_kind(as_like(found, values), X)

    def predict(self, X: Any, *, confounds: Any = None) -> np.ndarray:
        """The most probable labels (N,), in NumPy."""
        values = to_numpy(self.decision_function(X, confounds=confounds))
        return self.classes_[with_first_class(values.reshape(len(values), -1)).argmax(axis=1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, confounds: Any = None) -> float:
        """The share of right predictions."""
        warn_if_misaligned(X=X, y=y, sample_weight=sample_weight)
        predicted = self.predict(X, confounds=confounds)
        weights = np.bincount(*check_weights(sample_weight, len(predicted)), len(predicted))
        return float(accuracy_score(check_class_labels(y), predicted, sample_weight=weights))

    def _predict_checked(self, new: NewRows, *, with_confounds: bool = True) -> Array:
        offset = self.calibration_offsets_
        return centred_product(self, new, self.coef_.mT, scaled=False, offset=offset)

    def _fit_checked(self, data: TrainingData, groups: Any = None) -> Self:
        codes, classes = class_codes(data.y.values)[data.rows], data.y.classes
        assert classes is not None
        weighted = self._reweighted(data)
        setup = set_up(self, weighted, groups)
        fitted = run_fit(self, setup, [slice(None)])[0]
        values = self._held_out_values(setup, fitted, groups)
        known = ~np.isnan(values[:, 0])
        labels = check_labels(groups, len(data.y.values))
        units = data.rows if labels is None else labels[data.rows]
        _require_held_out(classes, codes[known], units[known])
        counts = np.bincount(codes[known], data.weights[known])
        slope, offsets = calibrate(values[known], codes[known], weighted.weights[known], counts)
        home = resolve_backend(fitted["coef_"])
        with home.scope():
            coef, offsets = fitted["coef_"] * slope, home.asarray(offsets)
            intercept = offsets - home.asarray(coef) @ fitted["x_mean_"]
        calibration = {"calibration_slope_": slope, "calibration_offsets_": offsets}
        return self._adopt(
            fitted | calibration | {"coef_": coef, "intercept_": intercept, "classes_": classes}
        )

    def _reweighted(self, data: TrainingData) -> TrainingData:
        """`data` under the class weights, with the same total weight."""
        if self.class_weight is None:
            return data
        assert data.y.classes is not None
        codes, labels = class_codes(data.y.values)[data.rows], data.y.classes.tolist()
        allowed = f"None, 'balanced', or a positive weight for any of {labels}"
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            weights = data.weights / np.bincount(codes, data.weights)[codes]
        elif isinstance(self.class_weight, Mapping) and set(self.class_weight) <= set(labels):
            given = [self.class_weight.get(label, 1) for label in labels]
            weights = data.weights * parameters.numbers("class_weight", given, allowed)[codes]
        else:
            weights = np.zeros(1)
        if not weights.all():
            parameters.refuse("class_weight", allowed, self.class_weight)
        return replace(data, weights=weights * (data.weights.sum() / weights.sum()))

    def _held_out_values(self, setup: Setup, fitted: Fitted, groups: Any) -> np.ndarray:
        """(n, Q): what X adds to each training row's indicators when that row is held out.

        The training mean is taken off, since holding out a row moves it away from that row's class.
        """
        data, splits = setup.data, setup.splits
        assert splits is not None
        is_usual = isinstance(self.n_components, str) and self.n_components == "auto"
        if not is_usual or self.max_components or self.alpha > 0.5:  # it may be far from ridge
            return self._refitted_values(data, fitted, groups)
        Y, weights = data.y.values[data.rows], data.weights
        means = np.full(Y.shape, np.nan)
        for sets in held_out_sets(np.arange(len(Y)), splits.groups, splits.folds):
            left = weights @ Y - np.sum(weights[sets.rows, None] * Y[sets.rows], axis=1)
            left /= weights.sum() - weights[sets.rows].sum(axis=1, keepdims=True)
            means[sets.rows[sets.scored]] = left[np.nonzero(sets.scored)[0]]
        return np.asarray(Y - to_numpy(fitted["cv_residuals_"])[data.rows] - means)

    def _refitted_values(self, data: TrainingData, fitted: Fitted, groups: Any) -> np.ndarray:
        groups = check_labels(groups, len(data.y.values))
        n_units = len(data.rows) if groups is None else len(np.unique(groups[data.rows]))
        fewest = int(np.bincount(class_codes(data.y.values)[data.rows]).min())
        cv = max(2, min(_CALIBRATION_FOLDS, n_units, fewest)) if self.cv is None else self.cv
        model = copy.copy(self)._adopt(fitted)._at_chosen_settings()
        model.set_params(keep="coefficients")
        values = np.full((len(data.rows), data.y.values.shape[1]), np.nan)
        for fold in make_folds(
            cv, data.y.values, groups, data.rows, self.random_state, data.y.row_classes
        ):
            with already_screened():
                model._fit_checked(
                    replace(data, rows=data.rows[fold.train], weights=data.weights[fold.train])
                )
            new = NewRows(data.X, data.confounds, data.rows[fold.test])
            values[fold.test] = to_numpy(centred_product(model, new, model.coef_.mT, scaled=False))
        return values


def _require_held_out(classes: np.ndarray, codes: np.ndarray, units: np.ndarray) -> None:
    """A class must be seen in training while some of it is held out."""
    for k, label in enumerate(classes.tolist()):
        if len(np.unique(units[codes == k])) < 2:
            raise ValueError(
                f"The class {label!r} is too small: it must occur in at least 2 samples, or 2 "
                "groups, that can be held out. Merge it with another class, or leave it out."
            )
