"""One model for each outcome, with the work on X done once."""

import copy
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from sklearn.base import MetaEstimatorMixin
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.backend import Array, as_like, device_of, in_kind, library_of, namespace
from pcovr_gpu.estimators.base import with_defaults_on_class
from pcovr_gpu.estimators.checks import Outcomes, loaded_frame, parameters
from pcovr_gpu.estimators.component_model import BasePCovR
from pcovr_gpu.estimators.engine import (
    Fit,
    Method,
    Part,
    check_new_rows,
    coefficients_of,
    predict_parts,
)
from pcovr_gpu.estimators.hints import (
    FittedArray,
)
from pcovr_gpu.estimators.kinds import method_of
from pcovr_gpu.estimators.methods import EachOutcome
from pcovr_gpu.estimators.regressor import Regressor

RegressorT = TypeVar("RegressorT", bound=BasePCovR)


@with_defaults_on_class
class IndividualModels(MetaEstimatorMixin, Regressor, Generic[RegressorT]):
    """Fit `estimator` to each outcome separately, sharing every fold's factorisation of X.

    Parameters
    ----------
    estimator : one of this library's regressors
        The model to fit. Each outcome gets a copy, which is tuned on that outcome alone.
    partial_outcomes : bool, default False
        Whether y may hold NaN. Each outcome is then fitted to the rows that have it.

    Attributes
    ----------
    estimators_ : list
        The fitted model of each outcome, with its own alpha, penalties and components.
    coef_, intercept_ : array (Q, P), (Q,)
        The coefficients and intercepts of all the models, in the data's own units.

    Examples
    --------
    >>> from pcovr_gpu import PcovRnnpCV
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> len(IndividualModels(PcovRnnpCV()).fit(study.X, study.Y).estimators_)
    5
    """

    estimators_: list[RegressorT]
    y_is_vector_: bool

    def __init__(
        self,
        estimator: RegressorT,
        *,
        partial_outcomes: bool = False,
    ) -> None:
        self.estimator = estimator
        self.partial_outcomes = partial_outcomes

    def predict(self, X: Any, *, confounds: Any = None) -> Array:
        """Predict each outcome by its own model.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        array (N, Q), or (N,) if y was 1-D
            In y's own units, with the effect of any confounds added back, and in the array type and
            on the device of `X`.
        """
        check_is_fitted(self)
        X, confounds = loaded_frame(X), loaded_frame(confounds)
        traits = self._method().traits
        # With missing outcomes, each model centres X by the means of its own rows. A subclass may
        # have its own `predict`. In both cases, one product cannot serve all the models.
        if traits.takes_gaps or traits.runs_other_code:
            design = {} if confounds is None else {"confounds": confounds}
            columns = [model.predict(X, **design) for model in self.estimators_]
            with library_of(columns[0]).scope(device_of(columns[0])):
                predicted = namespace(columns[0]).stack(columns, axis=1)
        else:
            new = check_new_rows(self.estimators_[0], X, confounds)[1]
            predicted = in_kind(predict_parts(self._parts(), new), X)
        return predicted[:, 0] if self.y_is_vector_ else predicted

    def _method(self) -> Method:
        """Check the parameters, and return the object that `fit` hands the fitting to."""
        if not isinstance(self.estimator, BasePCovR):
            parameters.refuse("estimator", "one of this library's regressors", self.estimator)
        takes_gaps = parameters.flag("partial_outcomes", self.partial_outcomes)
        return EachOutcome(method_of(self.estimator), takes_gaps)

    def _outcome_models(self) -> list[Any]:
        check_is_fitted(self)
        return self.estimators_

    def _adopt(self, fit: Fit, y: Outcomes | None = None) -> Self:
        copies = (copy.copy(self.estimator)._adopt(Fit((part,))) for part in fit.parts)
        self.estimators_ = list(fit.estimators or copies)
        self.y_is_vector_ = y is not None and y.is_vector
        return self

    @property
    def coef_(self) -> FittedArray:
        parts = list(map(Part.of, self.estimators_))
        return parts[0].coef if self.y_is_vector_ else coefficients_of(parts)

    @property
    def intercept_(self) -> float | FittedArray:
        first, values = self.estimators_[0], [model.intercept_ for model in self.estimators_]
        return values[0] if self.y_is_vector_ else as_like(values, first.y_mean_)

    @property
    def n_features_in_(self) -> int:
        return int(self.estimators_[0].n_features_in_)

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        return self.estimators_[0].feature_names_in_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = getattr(self.estimator, "impute", False) is True
        return tags
