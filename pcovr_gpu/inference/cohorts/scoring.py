"""Apply a fitted model of any kind to a new cohort, and match its outcomes to the model's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import fitted_parts, fitted_steps, target_names
from pcovr_gpu.estimators.checks import column_names, parameters, places_by_name, predicted_classes
from pcovr_gpu.estimators.engine import NewRows, Part, Predicted
from pcovr_gpu.exceptions import deferred_warnings


@dataclass(frozen=True, eq=False)
class Scorer:
    """The last step of a fitted model, with new rows in the form that it takes."""

    estimator: Any
    parts: tuple[Part, ...]  # its linear models, or none if it is another library's
    X: Any  # after any earlier steps of a pipeline
    confounds: Any  # those of the new rows, if the model removes any

    @classmethod
    def of(cls, fitted: Any, X: Any, confounds: Any) -> "Scorer":
        """Check that `fitted` is a fitted model, and take X through its earlier steps."""
        *steps, estimator = fitted_steps(fitted)
        if not hasattr(estimator, "predict"):
            parameters.refuse("fitted", "a fitted model, such as one that load gives", fitted)
        if hasattr(estimator, "__sklearn_tags__"):
            advice = "Fit %(name)s first. To measure accuracy within one study, call evaluate."
            check_is_fitted(estimator, msg=advice)
        for step in steps:
            X = step.transform(X)
        parts = fitted_parts(estimator)
        if parts and hasattr(X, "dims"):  # A lazy DataArray would be computed for each use.
            X = X.compute()
        removes_confounds = bool(parts) and parts[0].confounds is not None
        return cls(estimator, parts, X, confounds if removes_confounds else None)

    @property
    def n_rows(self) -> int:
        return int(self.X.shape[0]) if hasattr(self.X, "shape") else len(self.X)

    @property
    def classes(self) -> np.ndarray | None:
        """A classifier's labels in sorted order, or None for a regressor."""
        if not (hasattr(self.estimator, "__sklearn_tags__") and is_classifier(self.estimator)):
            return None
        if not hasattr(self.estimator, "classes_"):
            raise ValueError("The classifier has no classes_, so its scores cannot be told apart.")
        return np.sort(to_numpy(self.estimator.classes_))

    def call(self, method: str) -> np.ndarray | None:
        """Return the output (N, columns) of the estimator's `method`, or None if it lacks that."""
        if not hasattr(self.estimator, method):
            return None
        keywords = {} if self.confounds is None else {"confounds": self.confounds}
        return to_numpy(getattr(self.estimator, method)(self.X, **keywords)).reshape(
            self.n_rows, -1
        )

    def predict(self) -> Predicted:
        """Predict the rows. A regressor's values (N, Q) include the effect of any confounds."""
        if (classes := self.classes) is not None:
            return Predicted(*predicted_classes(self.estimator, self.call, classes))
        values = self.call("predict")
        assert values is not None
        return Predicted(values.astype(np.float64))

    def new_rows(self, X: Any, part: Part) -> NewRows:
        """Pair the checked `X` with the confounds, coded as the linear model `part` expects."""
        if part.confounds is None:
            return NewRows(X, None)
        with deferred_warnings([]):  # The prediction has already warned of any new level.
            return NewRows(X, part.confounds.coded(self.confounds, self.n_rows))

    def confound_effect(self) -> np.ndarray | None:
        """Return what the confounds add to the predictions (N, Q), by the training rows' effects.

        It is None unless the model removed confounds from its outcomes.
        """
        effects = []
        for part in self.parts:
            removed = part.confounds
            if removed is None or removed.y_confound_coef is None:
                return None
            centred = self.new_rows(None, part).centred_confounds(removed)
            effects.append(centred @ to_numpy(removed.y_confound_coef).T)
        return np.hstack(effects) if effects else None

    def outcomes_of(self, y: Any, n_given: int, n_predicted: int) -> np.ndarray:
        """Find which of the model's outcomes (k,) the columns of `y` are, by name if possible."""
        names = target_names(self.estimator)
        places = places_by_name(column_names(y), names, "y")
        if places is not None:
            return places
        if n_given != n_predicted:
            advice = "Give all of them in the order of the fit"
            if names:
                advice += f", or name the columns of y after some of {names}"
            raise ValueError(
                f"y has {n_given} outcomes, but the model has {n_predicted}. {advice}."
            )
        return np.arange(n_given)
