"""One model for each outcome, with the work on X done once."""

import copy
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
from sklearn.base import MetaEstimatorMixin
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.backend import Array, as_like, in_kind, namespace, resolve_backend, to_numpy
from pcovr_gpu.estimators.base import BasePCovR, DeviceRegressor, takes_partial_outcomes
from pcovr_gpu.estimators.checks import (
    TrainingData,
    already_screened,
    check_training_data,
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
    screen_in_place,
    set_up,
)


class IndividualModels(MetaEstimatorMixin, DeviceRegressor):
    """Fit `estimator` to each outcome separately, sharing every fold's factorisation of X.

    Parameters
    ----------
    partial_outcomes : bool
        Whether y may hold NaN. Each outcome is then fitted to the rows that have it.

    Attributes
    ----------
    estimators_ : list
        The fitted model of each outcome, with its own alpha, penalties and components.
    coef_ (Q, P), intercept_ (Q,)

    Examples
    --------
    >>> from pcovr_gpu import PcovRnnpCV
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> len(IndividualModels(PcovRnnpCV()).fit(study.X, study.Y).estimators_)
    5
    """

    partial_outcomes = False  # for pickles from before this parameter

    def __init__(self, estimator: Any, *, partial_outcomes: bool = False) -> None:
        self.estimator = estimator
        self.partial_outcomes = partial_outcomes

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
        """The arguments are those of the estimator's own `fit`."""
        if not isinstance(self.estimator, BasePCovR):
            parameters.refuse("estimator", "one of this library's regressors", self.estimator)
        warn_if_misaligned(
            X=X, y=y, sample_weight=sample_weight, groups=groups, confounds=confounds
        )
        partial = takes_partial_outcomes(self)
        data = check_training_data(X, y, sample_weight, confounds, deconfound, partial=partial)
        return self._fit_checked(data, groups)

    def _fit_checked(self, data: TrainingData, groups: Any = None) -> Self:
        model, parts = self.estimator, data.complete_parts()
        if len(parts) > 1:
            screen_in_place(data, impute=bool(model.impute), max_memory=model.max_memory)
        results: dict[int, Fitted] = {}
        with already_screened() if len(parts) > 1 else nullcontext():
            for columns, part in parts:
                each = [slice(q, q + 1) for q in range(len(columns))]
                found = run_fit(model, set_up(model, part, groups, one_by_one=True), each)
                results.update(zip(columns, found, strict=True))
        self.estimators_ = [copy.copy(model)._adopt(results[q]) for q in sorted(results)]
        self.y_is_vector_ = data.y.is_vector
        return self

    def predict(self, X: Any, *, confounds: Any = None) -> Array:
        """Outcomes (N, Q), or (N,) if y was 1-D."""
        check_is_fitted(self)
        predicted = self._predict_checked(check_new_rows(self.estimators_[0], X, confounds))
        return in_kind(predicted[:, 0] if self.y_is_vector_ else predicted, X)

    def _predict_checked(self, new: NewRows, *, with_confounds: bool = True) -> Array:
        models = self.estimators_
        if takes_partial_outcomes(self):  # each model has the means of its own rows
            parts = [m._predict_checked(new, with_confounds=with_confounds) for m in models]
            with resolve_backend(new.X).scope():
                return namespace(new.X).concat(parts, axis=1)
        offsets = [to_numpy(outcome_offset(m, new, with_confounds=with_confounds)) for m in models]
        coef, offset = self._stacked("coef_").mT, np.concatenate(offsets, axis=-1)
        return centred_product(models[0], new, coef, scaled=False, offset=offset)

    def _stacked(self, name: str) -> Array:
        backend = resolve_backend(self.estimators_[0].coef_)
        with backend.scope():
            return backend.xp.stack([getattr(model, name) for model in self.estimators_])

    @property
    def coef_(self) -> Array:
        return self.estimators_[0].coef_ if self.y_is_vector_ else self._stacked("coef_")

    @property
    def intercept_(self) -> Array:
        first, values = self.estimators_[0], [model.intercept_ for model in self.estimators_]
        return values[0] if self.y_is_vector_ else as_like(values, first.y_mean_)

    @property
    def n_features_in_(self) -> int:
        return int(self.estimators_[0].n_features_in_)

    @property
    def feature_names_in_(self) -> Any:
        return self.estimators_[0].feature_names_in_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = getattr(self.estimator, "impute", False) is True
        return tags
