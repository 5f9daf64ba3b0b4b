"""What the three estimators share: the scikit-learn interface of a fitted model."""

from typing import Any, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    MultiOutputMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.backend import Array, is_foreign_array, namespace, resolve_backend, to_numpy
from pcovr_gpu.estimators.applying import centred_product
from pcovr_gpu.estimators.fitting import Fitted, run_fit
from pcovr_gpu.estimators.inputs import check_matrix, check_training_data
from pcovr_gpu.estimators.preparation import set_up
from pcovr_gpu.solver.tune import Search, Tuned


class DeviceRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A regressor whose arrays may live on any device."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the outcomes."""
        weights = None if sample_weight is None else to_numpy(sample_weight)
        predicted = to_numpy(self.predict(X)).astype(np.float64)
        return float(r2_score(to_numpy(y), predicted, sample_weight=weights))

    def __getstate__(self) -> dict[str, Any]:
        """Pickle arrays as NumPy's, so that the model opens where torch or CuPy is absent."""
        state = super().__getstate__()
        return {name: to_numpy(v) if is_foreign_array(v) else v for name, v in state.items()}


class BasePCovR(ClassNamePrefixFeaturesOutMixin, TransformerMixin, DeviceRegressor):
    coef_: Array
    n_components_: int

    def _search(self, n_outcomes: int) -> Search:
        """Check the modelling parameters, and say what to try."""
        raise NotImplementedError

    def _describe_choice(self, tuned: Tuned, search: Any) -> Fitted:
        """The fitted attributes that record what was tried and chosen."""
        raise NotImplementedError

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> Self:
        setup = set_up(self, check_training_data(X, y, sample_weight), groups)
        return self._adopt(run_fit(self, setup, [slice(None)])[0])

    def _adopt(self, fitted: Fitted) -> Self:
        """Replace the results of any earlier fit."""
        for name in self._fitted():
            delattr(self, name)
        for name, value in fitted.items():
            setattr(self, name, value)
        return self

    def _fitted(self) -> Fitted:
        return {name: value for name, value in vars(self).items() if name.endswith("_")}

    def predict(self, X: Any) -> Array:
        """Outcomes (N, Q), or (N,) if y was 1-D, in the array type and on the device of `X`."""
        check_is_fitted(self)
        coef = namespace(self.coef_).reshape(self.coef_, (-1, self.n_features_in_))
        predicted = centred_product(self, X, coef.mT, scaled=False, offset=self.y_mean_)
        return predicted[:, 0] if self.coef_.ndim == 1 else predicted

    def transform(self, X: Any) -> Array:
        """Component scores (N, R)."""
        self._require_components()
        return centred_product(self, X, self.x_weights_, scaled=True)

    def inverse_transform(self, X: Any) -> Array:
        """The predictors (N, P), in their own units, that the scores `X` (N, R) stand for."""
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
            return rebuilt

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
