"""Diagnoses and other classes, from the compact model."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score

from pcovr_gpu.backend import Array, as_like, in_kind, to_numpy
from pcovr_gpu.estimators.base import with_defaults_on_class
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
from pcovr_gpu.estimators.hints import (
    BackendName,
    BlockChoice,
    BlockWeights,
    Counts,
    Device,
    FittedArray,
    Folds,
    Keep,
    Numbers,
    Precision,
    Rotation,
    Seed,
    Solver,
)
from pcovr_gpu.estimators.methods import Calibrated, CrossedCompact
from pcovr_gpu.solver.solution import with_first_class


@with_defaults_on_class
class PCovRClassifier(ClassifierMixin, CompactBase):
    """The compact model on class indicators, with probabilities calibrated on held-out rows.

    An indicator is 1 for the members of a class, and 0 for the others. Two classes need only one,
    that of ``classes_[1]``. With more classes, each has its own. These are the Q outcomes of the
    model. A number as `cv` gives stratified folds.

    Parameters
    ----------
    n_components : "auto", int, list of int or "cv", default "auto"
        "auto" keeps four more components than there are outcomes. With more than 16 outcomes it
        keeps 20, unless more predict clearly better. With a list or "cv", the number is chosen by
        cross-validation, in the folds of `cv` or else in up to five folds.
    alpha : float in [0, 1], default 0.5
        What the components aim at: at 1 they only summarise X, and at 0 they only predict y.
    class_weight : None, "balanced" or dict, default None
        A weight for each label, or weights that make all classes count equally. The
        probabilities are then those of a population with the weighted class shares.
    ridge : "cv", float above 0 or list, default "cv"
        The strength of the ridge penalty, which shrinks the coefficients. With a list, or "cv" for
        a built-in one, the value with the least held-out error is chosen. It is given as a multiple
        of the mean non-zero eigenvalue of X'X, so it does not depend on X's units.
    ridge_per_outcome : bool, default False
        Whether each outcome chooses its own ridge.
    cv : None, int, splitter or list of (train, test) row numbers, default None
        What is held out for tuning. None leaves out each row in turn, or each group.
    random_state : int, default 0
        The seed of the folds.
    max_components : int, optional
        The most components to keep.
    scale : bool, default True
        Whether to divide X's columns by their SD. X is always centred, and y standardised.
    impute : bool, default False
        Whether to fill NaN in X with the mean of the training rows.
    blocks : array (P,) of labels, or dict of names to columns, optional
        Divides the predictors into sources, such as edges and thickness. Each source then counts
        equally, however many predictors it has.
    block_weights : list or dict, optional
        How much each block counts, if not equally.
    rotation : "varimax", "quartimin", "promax" or array (P, R), optional
        How to rotate the loadings: by a named method, or toward a matrix of target loadings. It
        changes no prediction.
    keep : "auto", "path", "components" or "coefficients", default "auto"
        How much of the model to store. The path is the models at all other values of lam. "auto"
        keeps the components if they fit in memory, and the path if it is small.
    solver : "auto", "gram", "svd", "truncated" or "iterative", default "auto"
        How X is factorised. "auto" takes the fastest exact route that is accurate, and iterates
        only if that does not fit in memory. "iterative" suits thousands of rows. It factorises a
        fold only if that is cheaper, or if the iteration does not converge. With "iterative", the
        published method still factorises X for its last fit, if memory allows. The compact model
        never needs to, and tunes in five folds in place of leaving out one row at a time.
    backend : None, "auto", "numpy", "cupy", "torch" or "dpnp", default None
        The array library that computes. None takes the one that X belongs to, on X's device. Only
        "auto" looks for a GPU and falls back to the CPU.
    device : str, optional
        The device to compute on, such as "cuda:1".
    dtype : None, "float64" or "float32", default None
        The precision in which X is multiplied. None means float64, if the device supports that.
    max_memory : int or str, optional
        The memory budget, in bytes or as a size such as "2GB". By default most of what is free.

    Attributes
    ----------
    classes_ : array (K,)
        The labels, sorted.
    calibration_slope_, calibration_offsets_ : float, array (Q,)
        The slope and the offsets that turn the centred predictions of the indicators into log-odds.
        `coef_` and `intercept_` include them, and so give `decision_function`.
    calibration_matrix_ : array (K, K)
        It replaces the slope if there are more than two classes, and one slope for all of them
        would give poor probabilities.
    coef_, intercept_ : array (Q, P), (Q,)
        The coefficients and intercepts, in the data's own units. If y is 1-D, they are an array
        (P,) and one number.
    n_components_, alpha_ : int, float
        What was used.
    singular_values_ : array
        The strength of every component that was computed, whether or not the model kept it.
    x_weights_, x_loadings_, x_scores_, y_loadings_ : array (P, R), (P, R), (N, R), (Q, R)
        The components, in standardised units.
    x_correlations_ : array (P, R)
        Each predictor's correlation with each component in the training rows, after the removal of
        any confounds. Unlike loadings, these are not shrunk, so name the components by them.
    x_explained_, y_explained_ : array (R,), (Q, R)
        Each component's share of the training variance.
    x_mean_, x_scale_, y_mean_, y_scale_ : array (P,), (P,), (Q,), (Q,)
        How the data were standardised.
    backend_, device_, dtype_, routes_ : str, str, str, list
        Where and how the fit ran.
    n_passes_ : int
        On the iterative route, the passes over X.
    ridge_ : float, or array (Q,) with `ridge_per_outcome`
        The chosen ridge penalty.
    ridges_, ridge_losses_ : array (G,), (G, Q)
        The ridge penalties that were tried, and each standardised outcome's held-out RMSE at each.
    cv_residuals_ : array (N, Q)
        The held-out residuals of ridge regression at `ridge_`, in y's units.
    counts_, cv_losses_ : list, array (folds, counts)
        The numbers of components that were tried and their losses, if there were several.

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 300, 1, vaf=0.8)
    >>> model = PCovRClassifier().fit(study.X, np.where(study.Y[:, 0] > 0, "high", "low"))
    >>> model.n_components_, model.predict_proba(study.X[:3]).shape
    (5, (3, 2))
    """

    classes_: NDArray[Any]
    calibration_slope_: float
    calibration_offsets_: FittedArray
    calibration_matrix_: FittedArray

    def __init__(
        self,
        n_components: int | Literal["auto", "cv"] | Counts = "auto",
        alpha: float = 0.5,
        *,
        class_weight: Literal["balanced"] | Mapping[Any, float] | None = None,
        ridge: float | Literal["cv"] | Numbers = "cv",
        ridge_per_outcome: bool = False,
        cv: Folds | None = None,
        random_state: Seed = 0,
        max_components: int | None = None,
        scale: bool = True,
        impute: bool = False,
        blocks: BlockChoice | None = None,
        block_weights: BlockWeights | None = None,
        rotation: Rotation | None = None,
        keep: Keep = "auto",
        solver: Solver = "auto",
        backend: BackendName | None = None,
        device: Device | None = None,
        dtype: Precision | None = None,
        max_memory: int | str | None = None,
    ) -> None:
        # Keep this order. A checkpoint identifies a user's subclass by a hash of these attributes,
        # and another order would change that hash.
        self.class_weight = class_weight
        self.n_components = n_components
        self.alpha = alpha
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
        """Tune the model, fit it and calibrate it. Confounds are removed from X only.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        y : array (N,)
            The class of each row, as text or as numbers.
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

        Returns
        -------
        self
            The fitted model. If it has confounds, it needs them for new rows too.
        """
        if column_names(y) is None:  # scikit-learn warns of a column where it expects a vector
            check_class_labels(y, warn=True)
        method, training_set = self._prepare_fit(X, y, sample_weight, groups, confounds, "x")
        [fit] = method.fit([training_set])
        return self._adopt(fit, training_set.data.y)

    def decision_function(self, X: Any, *, confounds: Any = None) -> Array:
        """Compute the log-odds.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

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
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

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
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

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
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        y : array (N,)
            The class of each row, as text or as numbers.
        sample_weight : array (N,), optional
            A weight for each subject. One of weight k counts as k subjects. If the weights average
            more than 10, as in surveys, ``ridge="cv"`` also tries stronger penalties.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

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
        """Check the parameters, and return the object that `fit` hands the fitting to."""
        return Calibrated(CrossedCompact(self._compact()), self.class_weight)

    def _logits(self, X: Any, confounds: Any) -> Array:
        part, new = check_new_rows(self, X, confounds)
        return predict_parts([part], new)
