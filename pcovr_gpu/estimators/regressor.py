"""`fit` and `score` of the estimators whose outcomes are numbers."""

from typing import Any, Self

import numpy as np
from sklearn.base import (
    MultiOutputMixin,
    RegressorMixin,
)
from sklearn.metrics import r2_score

from pcovr_gpu.backend import (
    to_numpy,
)
from pcovr_gpu.estimators.base import Estimator, target_names
from pcovr_gpu.estimators.checks import (
    check_outcomes,
    check_weights,
    column_names,
    loaded_frame,
    places_by_name,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.hints import (
    Deconfound,
)


class Regressor(MultiOutputMixin, RegressorMixin, Estimator):
    """An estimator that predicts one or more numeric outcomes."""

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        confounds: Any = None,
        deconfound: Deconfound = "both",
    ) -> Self:
        """Tune the model and fit it.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        y : array or data frame (N,) or (N, Q)
            The outcomes. They may hold NaN if the model has ``partial_outcomes=True``.
        sample_weight : array (N,), optional
            A weight for each subject. One of weight k counts as k subjects. If the weights average
            more than 10, as in surveys, ``ridge="cv"`` also tries stronger penalties.
        groups : array (N,), optional
            A label for each row, such as its family or site. Rows of one group stay together in
            every fold and resample.
        confounds : array or data frame (N, C), optional
            The variables whose effects are removed. The effects are estimated from each fold's
            training rows alone. Text is taken as categories, and a category that those rows lack
            gets the average effect. A sparse matrix is taken as its dense form.
        deconfound : "both", "x" or "y", default "both"
            Whether the confounds are removed from the predictors, the outcomes, or both.

        Returns
        -------
        self
            The fitted model. If it has confounds, it needs them for new rows too.
        """
        method, training_set = self._prepare_fit(X, y, sample_weight, groups, confounds, deconfound)
        [fit] = method.fit([training_set])
        return self._adopt(fit, training_set.data.y)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, confounds: Any = None) -> float:
        """Measure the R² of `predict`.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        y : array or data frame (N,) or (N, Q)
            The outcomes. They may hold NaN if the model has ``partial_outcomes=True``.
        sample_weight : array (N,), optional
            A weight for each subject. One of weight k counts as k subjects. If the weights average
            more than 10, as in surveys, ``ridge="cv"`` also tries stronger penalties.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        float
            R², averaged over the outcomes. An outcome that is known for fewer than two of these
            rows is left out.
        """
        X, y, sample_weight, confounds = map(loaded_frame, (X, y, sample_weight, confounds))
        predicted = to_numpy(self.predict(X, confounds=confounds)).astype(np.float64)
        predicted = predicted.reshape(len(predicted), -1)
        Y = check_outcomes(y, len(predicted), partial=self._method().traits.takes_gaps).values
        if (places := places_by_name(column_names(y), target_names(self), "y")) is not None:
            predicted = predicted[:, places]
        if Y.shape != predicted.shape:
            raise ValueError(
                f"y has {Y.shape[1]} outcomes, but the model has {predicted.shape[1]}."
            )
        warn_if_misaligned(X=X, y=y, sample_weight=sample_weight, confounds=confounds)
        weights = np.bincount(*check_weights(sample_weight, len(Y)), minlength=len(Y))
        scores = [
            r2_score(Y[rows, q], predicted[rows, q], sample_weight=weights[rows])
            for q, rows in enumerate(~np.isnan(Y.T))
            if rows.all() or np.count_nonzero(weights[rows]) > 1
        ]
        if not scores:
            raise ValueError("No outcome has two values in y, so there is no R².")
        return float(np.mean(scores))
