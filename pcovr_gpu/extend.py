"""Write an estimator in your own package that builds on one of this library's regressors.

Subclass `Regressor`, and say in `fit_sets` how the inner model is to be fitted: to other outcomes,
under other weights, or several times. The new estimator takes weights, groups and confounds, runs
on every backend, and is served by `evaluate`, `permutation_test`, `bootstrap` and `split_half`.

In shapes, n counts the rows of a training set and Q the outcomes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.backend import Array, to_numpy
from pcovr_gpu.estimators import as_estimator, engine, method_of, regressor
from pcovr_gpu.estimators.base import Estimator
from pcovr_gpu.estimators.checks import Outcomes, TrainingData, check_weights, parameters
from pcovr_gpu.estimators.hints import FittedArray

__all__ = ["Fit", "FitInner", "Regressor", "TrainingSet"]


class TrainingSet:
    """The rows that one model is fitted to: all rows, those of an outer fold, or a resample.

    The library makes these, and passes them to `Regressor.fit_sets`. A set shows nothing of the
    rows that are held out, so what is computed from it cannot leak into their predictions.

    Attributes
    ----------
    outcomes : array (n, Q)
        The outcomes of its rows, in the user's units and with the confounds still in them. A
        permutation test passes permuted ones, and also each outcome by itself, with Q = 1.
    weights : array (n,)
        Their positive weights. A row of weight 2 counts as two rows, as in a resample.

    Examples
    --------
    >>> def fit_sets(self, sets, fit_inner):  # Negative outcomes count as 0.
    ...     return fit_inner([each.with_outcomes(each.outcomes.clip(min=0)) for each in sets])
    """

    _inner: engine.TrainingSet
    _origin: engine.TrainingSet  # the set that the library passed, from which this one derives

    @classmethod
    def _of(cls, inner: engine.TrainingSet, origin: engine.TrainingSet) -> "TrainingSet":
        training_set = cls()
        training_set._inner, training_set._origin = inner, origin
        return training_set

    @property
    def outcomes(self) -> np.ndarray:
        return _read_only_copy(self._inner.Y[self._inner.data.rows])

    @property
    def weights(self) -> np.ndarray:
        return _read_only_copy(self._inner.data.weights)

    def with_outcomes(self, outcomes: Any) -> "TrainingSet":
        """Return the same rows with other outcomes. Any factorisation of X can still be reused.

        Parameters
        ----------
        outcomes : array (n, Q)
            They must stay in the units of y, with which the predictions will be compared.

        Returns
        -------
        TrainingSet
            A new set. This one is unchanged.
        """
        current = self.outcomes
        outcomes = _checked_like(current, outcomes, "outcomes")
        if not np.array_equal(np.isfinite(outcomes), np.isfinite(current)):
            raise ValueError("outcomes must be finite, and missing only where they were before.")
        Y = self._inner.Y.copy()
        Y[self._inner.data.rows] = np.where(np.isfinite(current), outcomes, np.nan)
        return TrainingSet._of(self._inner.with_outcomes(Y), self._origin)

    def with_weights(self, weights: Any) -> "TrainingSet":
        """Return the same rows under other weights. X must then be factorised again.

        Parameters
        ----------
        weights : array (n,)
            They replace the set's `weights`. To keep the old ones too, pass the product. As with
            `sample_weight`, a row of weight 0 is dropped, and weights that average less than 1 are
            scaled up to average 1.

        Returns
        -------
        TrainingSet
            A new set. This one is unchanged.
        """
        weights = _checked_like(self.weights, weights, "weights")
        if not np.all(np.isfinite(weights) & (weights >= 0)):
            raise ValueError("weights must be finite, and not negative.")
        if np.count_nonzero(weights) < 2:
            raise ValueError("weights must be above 0 in at least two rows.")
        data, (kept, weights) = self._inner.data, check_weights(weights, len(weights))
        data = replace(data, rows=data.rows[kept], weights=weights)
        return TrainingSet._of(replace(self._inner, data=data).for_one_fit(), self._origin)


class Fit:
    """The inner model as it was fitted to one `TrainingSet`.

    Attributes
    ----------
    residuals : array (n, Q)
        The outcomes of that set less the model's predictions for the same rows. They are computed
        when you ask for them, which reads all of X once.

    Examples
    --------
    >>> def fit_sets(self, sets, fit_inner):  # Rows that the first fit misses by far are dropped.
    ...     is_near = [np.abs(fit.residuals).max(axis=1) < 10 for fit in fit_inner(sets)]
    ...     return fit_inner([s.with_weights(s.weights * near) for s, near in zip(sets, is_near)])
    """

    _inner: engine.Fit
    _training_set: TrainingSet

    @classmethod
    def _of(cls, inner: engine.Fit, training_set: TrainingSet) -> "Fit":
        fit = cls()
        fit._inner, fit._training_set = inner, training_set
        return fit

    @property
    def residuals(self) -> np.ndarray:
        data, parts = self._training_set._inner.data, self._inner.parts
        predicted = engine.predict_parts(parts, engine.NewRows.of(data, data.rows, parts[0]))
        return np.asarray(self._training_set.outcomes - to_numpy(predicted))


# A function that tunes and fits the inner model to each of some training sets.
FitInner = Callable[[Sequence[TrainingSet]], list[Fit]]
InnerT = TypeVar("InnerT")


class Regressor(MetaEstimatorMixin, regressor.Regressor, Generic[InnerT]):
    """The base class of an estimator that decides how one of this library's regressors is fitted.

    A subclass has a scikit-learn `__init__` that stores that regressor as `estimator`, and defines
    `fit_sets`. It inherits `fit`, `predict` and `score`. With `Regressor[CompactPCovR]` as its
    base, a type checker knows the attributes of `estimator_`.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy of `estimator`, with its coefficients and components. `save` can store it.
    coef_ : array (Q, P)
        Its coefficients, or (P,) for a 1-D y.
    intercept_ : array (Q,)
        Its intercepts, or one number for a 1-D y.

    Examples
    --------
    >>> import numpy as np
    >>> import pcovr_gpu as pc
    >>> class Clipped(Regressor):
    ...     def __init__(self, estimator, limit=2.0):
    ...         self.estimator = estimator
    ...         self.limit = limit
    ...
    ...     def fit_sets(self, sets, fit_inner):
    ...         clipped = [np.clip(each.outcomes, -self.limit, self.limit) for each in sets]
    ...         return fit_inner([each.with_outcomes(Y) for each, Y in zip(sets, clipped)])
    >>> X = np.random.default_rng(0).normal(size=(60, 5))
    >>> Clipped(pc.CompactPCovR()).fit(X, X[:, 0] + X[:, 1]).coef_.shape
    (5,)
    """

    estimator: InnerT  # a parameter, which the subclass's `__init__` sets
    estimator_: InnerT

    def fit_sets(self, sets: list[TrainingSet], fit_inner: FitInner) -> Sequence[Fit]:
        """Fit the inner model to each training set. A subclass must define this.

        It is called on the unfitted estimator, perhaps many times, and should set no attributes.

        Parameters
        ----------
        sets : list of TrainingSet
            One set for a plain fit. An analysis may pass several, such as its outer folds.
        fit_inner : function
            It tunes and fits `estimator` to a list of sets, and returns a list of `Fit`. Give it
            all the sets in one call, so that one reading of X can serve them all.

        Returns
        -------
        list of Fit
            One result of `fit_inner` for each of `sets`, in the same order.
        """
        raise NotImplementedError(f"{type(self).__name__} must define fit_sets(sets, fit_inner).")

    def predict(self, X: Any, *, confounds: Any = None) -> Array:
        """Predict the outcomes by the fitted inner model.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors of the new rows.
        confounds : array or data frame (N, C), optional
            Their confounds, if the model was fitted with any.

        Returns
        -------
        array (N, Q) or (N,)
            The predictions, in the library and on the device of X.
        """
        return self._fitted.predict(X, confounds=confounds)

    @property
    def coef_(self) -> FittedArray:
        return self._fitted.coef_

    @property
    def intercept_(self) -> float | FittedArray:
        return self._fitted.intercept_

    @property
    def n_features_in_(self) -> int:
        return int(self._fitted.n_features_in_)

    @property
    def feature_names_in_(self) -> np.ndarray:
        return np.asarray(self._fitted.feature_names_in_)

    @property
    def _fitted(self) -> Any:
        """The fitted inner model, or scikit-learn's error if there is none yet."""
        check_is_fitted(self)
        return self.estimator_

    def _method(self) -> engine.Method:
        """Check the parameters, and return the object that `fit` hands the fitting to."""
        estimator = getattr(self, "estimator", None)
        inner = method_of(estimator) if isinstance(estimator, Estimator) else None
        if inner is None or inner.traits.classifies or inner.traits.fits_apart:
            allowed = "one of this library's regressors, other than IndividualModels"
            parameters.refuse("estimator", allowed, estimator)
        if inner.traits.runs_other_code:
            raise ValueError(
                f"{type(self).__name__} cannot call the own fit or predict of {estimator!r}. Pass "
                "one of this library's regressors, and do the rest in fit_sets."
            )
        return _UsersMethod(inner, self)

    def _adopt(self, fit: engine.Fit, y: Outcomes | None = None) -> Self:
        """Store the inner model's finished `fit` as the fitted estimator `estimator_`."""
        assert y is not None
        self.estimator_ = as_estimator(self.estimator, fit, y)
        return self

    def _parts(self) -> tuple[engine.Part, ...]:
        return tuple(self._fitted._parts())

    def _outcome_models(self) -> list[Any]:
        return list(self._fitted._outcome_models())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(estimator := getattr(self, "estimator", None), Estimator):
            tags.input_tags.allow_nan = estimator.__sklearn_tags__().input_tags.allow_nan
        return tags


@dataclass(frozen=True, eq=False)
class _UsersMethod(engine.Wrapper):
    """The `Method` of a user's `Regressor`, which hands each list of sets to its `fit_sets`."""

    model: Regressor

    def fit(self, sets: Sequence[engine.TrainingSet]) -> list[engine.Fit]:
        fits = self.model.fit_sets([TrainingSet._of(s, s) for s in sets], self._fit_inner)
        # A fit of other rows would be scored on held-out rows that it has seen.
        is_list_of_fits = isinstance(fits, Sequence) and all(isinstance(f, Fit) for f in fits)
        if not is_list_of_fits or [fit._training_set._origin for fit in fits] != list(sets):
            raise ValueError(
                f"{type(self.model).__name__}.fit_sets must return a list with one result of "
                "fit_inner for each training set, in the order of those sets."
            )
        return list(map(_scored_on_original_set, fits))

    def component_curves(
        self, data: TrainingData, workspace: engine.Workspace
    ) -> list[pd.DataFrame]:
        # These tables show what each further component adds. The inner method's tables would
        # describe a fit that `fit_sets` never made.
        return []

    def describe(self, parts: Sequence[engine.Part], *, has_groups: bool) -> Iterator[str]:
        yield f"The model was fitted through {type(self.model).__name__}, the authors' own code."
        yield from super().describe(parts, has_groups=has_groups)

    def _fit_inner(self, sets: Sequence[TrainingSet]) -> list[Fit]:
        """Fit the inner method to some of the user's sets. `fit_sets` gets this as `fit_inner`."""
        if not isinstance(sets, Sequence) or not all(isinstance(s, TrainingSet) for s in sets):
            raise ValueError("fit_inner takes a list of training sets, such as [training_set].")
        if not sets:
            return []
        return list(map(Fit._of, self.inner.fit([each._inner for each in sets]), sets))


def _scored_on_original_set(fit: Fit) -> engine.Fit:
    """Return the library's form of `fit`, with held-out predictions that can be scored fairly.

    Accuracy is measured on y less the confounds' effect, as estimated in the original training set.
    A model that was fitted to other outcomes or weights has another estimate of that effect. The
    difference between the two estimates is an error of the model, which its predictions must show.
    """
    inner, used, original = fit._inner, fit._training_set._inner, fit._training_set._origin
    confounds, predicted = original.data.confounds, inner.predicted
    if predicted is None or used is original or confounds is None or not confounds.in_y:
        return inner
    rows = original.rows_to_predict
    new_rows = engine.NewRows.of(original.data, rows, inner.parts[0])
    in_full = to_numpy(engine.predict_parts(inner.parts, new_rows))
    values = in_full - original.data.effect(original.Y)[rows]
    by_block = predicted.by_block
    if by_block is not None:
        by_block = replace(by_block, values=by_block.values + (values - predicted.values))
    return replace(inner, predicted=replace(predicted, values=values, by_block=by_block))


def _read_only_copy(array: np.ndarray) -> np.ndarray:
    """Copy `array`, so that an attempt to change a set in place is an error, and not ignored."""
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def _checked_like(current: np.ndarray, values: Any, name: str) -> np.ndarray:
    """Convert `values` to NumPy's float64, and refuse them unless they have `current`'s shape."""
    checked = to_numpy(values).astype(np.float64)
    if checked.shape != current.shape:
        raise ValueError(f"{name} must have the shape {current.shape}; got {checked.shape}.")
    return checked
