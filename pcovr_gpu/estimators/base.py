"""What the estimators share: the scikit-learn interface of a fitted model."""

from collections.abc import Iterator, MappingView
from typing import Any, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    MultiOutputMixin,
    RegressorMixin,
    TransformerMixin,
    clone,
)
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.backend import (
    Array,
    dtype_name,
    in_kind,
    is_foreign_array,
    namespace,
    portable_device,
    resolve_backend,
    to_numpy,
)
from pcovr_gpu.estimators.checks import (
    TrainingData,
    check_matrix,
    check_outcomes,
    check_same_names,
    check_training_data,
    check_weights,
    column_names,
    parameters,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.engine import (
    Fitted,
    NewRows,
    centred_product,
    check_new_rows,
    outcome_offset,
    run_fit,
    set_up,
)
from pcovr_gpu.solver.tune import CompactSearch, Search, Tuned

_NOT_TUNED = (
    "max_components", "scale", "impute", "blocks", "block_weights",
    "solver", "backend", "device", "dtype", "max_memory",
)  # fmt: skip


def takes_partial_outcomes(model: Any) -> bool:
    own = parameters.flag("partial_outcomes", getattr(model, "partial_outcomes", False))
    return own or (
        isinstance(model, DeviceRegressor)
        and takes_partial_outcomes(getattr(model, "estimator", None))
    )


def _portable(name: str, value: Any) -> Any:
    if is_foreign_array(value):
        return to_numpy(value)
    if isinstance(value, Iterator):  # of folds, which a fit has used up
        return []
    if isinstance(value, MappingView):
        return list(value)  # type: ignore[call-overload]
    if type(value) is dict:
        return {key: _portable("", item) for key, item in value.items()}
    if name in ("dtype", "device") and not isinstance(value, str | int | None):
        return dtype_name(value) if name == "dtype" else portable_device(value)
    return value


class DeviceEstimator(BaseEstimator):
    """An estimator whose arrays may live on any device."""

    def __getstate__(self) -> dict[str, Any]:
        """Pickle arrays as NumPy's, so that the model opens where torch or CuPy is absent."""
        return {name: _portable(name, value) for name, value in super().__getstate__().items()}


class DeviceRegressor(MultiOutputMixin, RegressorMixin, DeviceEstimator):
    def score(self, X: Any, y: Any, sample_weight: Any = None, *, confounds: Any = None) -> float:
        """R² of `predict`, averaged over the outcomes."""
        predicted = to_numpy(self.predict(X, confounds=confounds)).astype(np.float64)
        predicted = predicted.reshape(len(predicted), -1)
        Y = check_outcomes(y, len(predicted), partial=takes_partial_outcomes(self)).values
        if Y.shape != predicted.shape:
            raise ValueError(
                f"y has {Y.shape[1]} outcomes, but the model has {predicted.shape[1]}."
            )
        warn_if_misaligned(X=X, y=y, sample_weight=sample_weight)
        check_same_names(column_names(y), self._target_names(), "y")
        weights = np.bincount(*check_weights(sample_weight, len(Y)), minlength=len(Y))
        scores = [
            r2_score(Y[rows, q], predicted[rows, q], sample_weight=weights[rows])
            for q, rows in enumerate(~np.isnan(Y.T))
        ]
        return float(np.mean(scores))

    def _target_names(self) -> list[str] | None:
        models = getattr(self, "estimators_", [self])
        return [name for model in models for name in getattr(model, "target_names_", ())] or None


class ComponentModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, DeviceEstimator):
    """What the regressors and the classifier share: one fit, and its components."""

    coef_: Array
    n_components_: int

    def _search(self, n_outcomes: int) -> Search | CompactSearch:
        """Check the modelling parameters, and say what to try."""
        raise NotImplementedError

    def _describe_choice(self, tuned: Tuned, search: Any) -> Fitted:
        """The fitted attributes that record what was tried and chosen."""
        raise NotImplementedError

    def _for_outcome(self, q: int) -> Self:
        """An unfitted copy that suits outcome `q` alone."""
        return clone(self)

    def _reweighted(self, data: TrainingData) -> TrainingData:
        """`data` as this model weights its rows."""
        return data

    def _untuned(self) -> "BasePCovR":
        """An unfitted regressor that takes this model's chosen settings as given."""
        raise NotImplementedError

    def _at_chosen_settings(self) -> "BasePCovR":
        """For resamples: `_untuned`, unrotated, and with all else as it is here."""
        keep = "components" if hasattr(self, "x_loadings_") else "coefficients"
        shared = {name: getattr(self, name) for name in _NOT_TUNED}
        return self._untuned().set_params(keep=keep, **shared)

    def _fit_checked(self, data: TrainingData, groups: Any = None) -> Self:
        return self._adopt(run_fit(self, set_up(self, data, groups), [slice(None)])[0])

    def _adopt(self, fitted: Fitted) -> Self:
        """Replace the results of any earlier fit."""
        for name in self._fitted():
            delattr(self, name)
        for name, value in fitted.items():
            setattr(self, name, value)
        return self

    def _fitted(self) -> Fitted:
        return {name: value for name, value in vars(self).items() if name.endswith("_")}

    def transform(self, X: Any, *, confounds: Any = None) -> Array:
        """Component scores (N, R)."""
        self._require_components()
        new = check_new_rows(self, X, confounds)
        return in_kind(centred_product(self, new, self.x_weights_, scaled=True), X)

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> Array:
        """`fit` with these `options`, then the scores of the same rows."""
        return self.fit(X, y, **options).transform(X, confounds=options.get("confounds"))

    def inverse_transform(self, X: Any) -> Array:
        """The predictors (N, P), in their own units, that the scores `X` (N, R) stand for.

        With confounds, these are the predictors at the confounds' training means.
        """
        self._require_components()
        scores = check_matrix(X, "scores")
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"The scores have {scores.shape[1]} columns, but the model has "
                f"{self.n_components_} components."
            )
        backend = resolve_backend(scores)
        with backend.scope():
            rebuilt = backend.asarray(scores) @ backend.asarray(self.x_loadings_).mT
            rebuilt *= backend.asarray(self.x_scale_)
            rebuilt += backend.asarray(self.x_mean_)
            return in_kind(rebuilt, X)

    def _require_components(self) -> None:
        check_is_fitted(self)
        if not hasattr(self, "x_weights_"):
            raise ValueError(
                "This model kept only its coefficients. Fit it with keep='components' to have "
                "its weights, loadings and scores."
            )

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.impute is True
        return tags


class BasePCovR(ComponentModel, DeviceRegressor):
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        confounds: Any = None,
        deconfound: str = "both",
    ) -> Self:
        """Fit to X (N, P) and y (N,) or (N, Q).

        A row of weight k counts as k rows, and rows of one of the `groups` share a fold.
        `confounds` are regressed out of "x", "y" or "both" in every fold; text and pandas
        categories are categorical. The model then needs them for new rows too.
        """
        warn_if_misaligned(
            X=X, y=y, sample_weight=sample_weight, groups=groups, confounds=confounds
        )
        partial = takes_partial_outcomes(self)
        data = check_training_data(X, y, sample_weight, confounds, deconfound, partial=partial)
        return self._fit_checked(data, groups)

    def predict(self, X: Any, *, confounds: Any = None) -> Array:
        """Outcomes (N, Q), or (N,) if y was 1-D, in the array type and on the device of `X`.

        They are in y's own units: the effect of any `confounds` is added back.
        """
        check_is_fitted(self)
        predicted = self._predict_checked(check_new_rows(self, X, confounds))
        return in_kind(predicted[:, 0] if self.coef_.ndim == 1 else predicted, X)

    def _predict_checked(self, new: NewRows, *, with_confounds: bool = True) -> Array:
        coef = namespace(self.coef_).reshape(self.coef_, (-1, self.n_features_in_))
        offset = outcome_offset(self, new, with_confounds=with_confounds)
        return centred_product(self, new, coef.mT, scaled=False, offset=offset)
