"""One model for each outcome, with the work on X done once."""

from typing import Any, Self

from sklearn.base import MetaEstimatorMixin, clone
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.backend import Array, as_like, resolve_backend
from pcovr_gpu.estimators import parameters
from pcovr_gpu.estimators.applying import centred_product
from pcovr_gpu.estimators.base import BasePCovR, DeviceRegressor
from pcovr_gpu.estimators.fitting import Fitted, run_fit
from pcovr_gpu.estimators.inputs import check_training_data
from pcovr_gpu.estimators.preparation import set_up


class IndividualModels(MetaEstimatorMixin, DeviceRegressor):
    """Fit `estimator` to each outcome separately, sharing every fold's factorisation of X.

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

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        if not isinstance(self.estimator, BasePCovR):
            parameters.refuse("estimator", "a PcovRnnp, PcovRnnpCV or PCovR", self.estimator)
        data = check_training_data(X, y, sample_weight)
        self.estimator._search(1)  # a lam for each outcome is refused here
        each = [slice(q, q + 1) for q in range(data.y.values.shape[1])]
        results = run_fit(self.estimator, set_up(self.estimator, data, groups), each)
        return self._adopt(results, y_is_vector=data.y.is_vector)

    def _adopt(self, results: list[Fitted], *, y_is_vector: bool) -> Self:
        self.estimators_ = [clone(self.estimator)._adopt(fitted) for fitted in results]
        self.y_is_vector_ = y_is_vector
        return self

    def predict(self, X: Any) -> Array:
        """Outcomes (N, Q), or (N,) if y was 1-D."""
        check_is_fitted(self)
        first = self.estimators_[0]
        predicted = centred_product(
            first, X, self._stacked("coef_").mT, scaled=False, offset=self._stacked("y_mean_")[:, 0]
        )
        return predicted[:, 0] if self.y_is_vector_ else predicted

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
