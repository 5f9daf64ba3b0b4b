"""Diagnoses and other classes, from the compact model."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score

from pcovr_gpu.backend import Array, as_like, in_kind, to_numpy
from pcovr_gpu.estimators.base import with_init
from pcovr_gpu.estimators.checks import (
    check_class_labels,
    check_weights,
    column_names,
    in_spelling_of,
    loaded_frame,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.compact import CompactBase
from pcovr_gpu.estimators.engine import Method, check_new_rows, predict_parts
from pcovr_gpu.estimators.methods import Calibrated
from pcovr_gpu.solver.model import with_first_class


@with_init
class PCovRClassifier(ClassifierMixin, CompactBase):
    """The compact model on class indicators, with probabilities calibrated on held-out rows.

    Two classes have one indicator, that of ``classes_[1]``; more have one each. These are the Q
    outcomes of the model. A number as `cv` gives stratified folds.

    Parameters
    ----------
    $compact_counts
    class_weight : None, "balanced" or dict, default None
        A weight for each label, or weights that make all classes count equally. The
        probabilities are then those of a population with the weighted class shares.
    $compact_ridge $fold_seed $shared_parameters

    Attributes
    ----------
    classes_ : array (K,)
        The labels, sorted.
    calibration_slope_, calibration_offsets_ : float, array (Q,)
        They take the predicted indicators, less their means, to log-odds. `coef_` and
        `intercept_` include them, and so give `decision_function`.
    calibration_matrix_ : array (K, K)
        In place of the slope, if there are more than two classes and the held-out predictions
        show that one slope does not serve them all.
    $shared_attributes $compact_attributes

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 300, 1, vaf=0.8)
    >>> model = PCovRClassifier().fit(study.X, np.where(study.Y[:, 0] > 0, "high", "low"))
    >>> model.n_components_, model.predict_proba(study.X[:3]).shape
    (5, (3, 2))
    """

    _: KW_ONLY
    class_weight: Any = None

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        confounds: Any = None,
    ) -> Self:
        """Tune the model, fit it and calibrate it. Confounds are removed from X only.

        Parameters
        ----------
        $X $labels $sample_weight $groups $confounds

        Returns
        -------
        self
            The fitted model. If it has confounds, it needs them for new rows too.
        """
        if column_names(y) is None:  # scikit-learn warns of a column where it expects a vector
            check_class_labels(y, warn=True)
        return self._fit(X, y, sample_weight, groups, confounds, "x")

    def decision_function(self, X: Any, *, confounds: Any = None) -> Array:
        """Compute the log-odds.

        Parameters
        ----------
        $X $new_confounds

        Returns
        -------
        array (N,) or (N, K)
            The log-odds of the second of two classes, or the logits of more classes.
        """
        values = self._logits(X, confounds)
        return in_kind(values[:, 0] if len(self.classes_) == 2 else values, X)

    def predict_proba(self, X: Any, *, confounds: Any = None) -> Array:
        """Compute the probability of each class.

        Parameters
        ----------
        $X $new_confounds

        Returns
        -------
        array (N, K)
            In the order of `classes_`, and in the array type and on the device of `X`.
        """
        values = self._logits(X, confounds)
        return in_kind(as_like(softmax(with_first_class(to_numpy(values)), axis=1), values), X)

    def predict(self, X: Any, *, confounds: Any = None) -> np.ndarray:
        """Predict the most probable class.

        Parameters
        ----------
        $X $new_confounds

        Returns
        -------
        array (N,)
            Labels, in NumPy.
        """
        values = to_numpy(self.decision_function(X, confounds=confounds))
        return self.classes_[with_first_class(values.reshape(len(values), -1)).argmax(axis=1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, confounds: Any = None) -> float:
        """Measure the accuracy of `predict`.

        Parameters
        ----------
        $X $labels $sample_weight $new_confounds

        Returns
        -------
        float
            The share of right predictions.
        """
        X, y, sample_weight, confounds = map(loaded_frame, (X, y, sample_weight, confounds))
        warn_if_misaligned(X=X, y=y, sample_weight=sample_weight, confounds=confounds)
        predicted = self.predict(X, confounds=confounds)
        weights = np.bincount(*check_weights(sample_weight, len(predicted)), len(predicted))
        labels = in_spelling_of(check_class_labels(y), self.classes_)
        return float(accuracy_score(labels, predicted, sample_weight=weights))

    def _method(self) -> Method:
        return Calibrated(self._compact(), self.class_weight)

    def _logits(self, X: Any, confounds: Any) -> Array:
        part, new = check_new_rows(self, X, confounds)
        return predict_parts([part], new)
