"""A subclass of one of our estimators that fits or predicts in its own way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from pcovr_gpu.estimators.checks import row_labels
from pcovr_gpu.estimators.engine import Fit, Method, Predicted, TrainingSet, Traits, Wrapper
from pcovr_gpu.estimators.methods.foreign import ModelCaller, as_given, listed_rows, take_rows

_ROUNDING = 1e-12  # Predictions that vary by less than this share of their size are a constant.
_ROWS_TO_COMPARE = 100  # This many rows show whether a subclass predicts as its parent would.


@dataclass(frozen=True, eq=False)
class OwnCode(Wrapper):
    """Calls the subclass's own methods, and passes them the groups and confounds as ours get them.

    `inner` is the method of the parent class, which the subclass's `fit` usually calls in turn.
    """

    model: Any  # The user's estimator, whose class derives from one of ours.
    parent: Any  # That class of ours.
    own_traits: Traits
    # What has been done to `inner`, such as fixing its settings. The parent's `fit` must do it too.
    changes: tuple[Callable[[Method], Method], ...] = ()

    @property
    def traits(self) -> Traits:
        return self.own_traits

    def changed(self, change: Callable[[Method], Method]) -> Method:
        return replace(self, inner=change(self.inner), changes=(*self.changes, change))

    def fit(self, sets: Sequence[TrainingSet]) -> list[Fit]:
        return [_SubclassCaller(self, each, self.model).fit(each.Y) for each in sets]

    def predict_permuted(self, training_set: TrainingSet, Y: np.ndarray) -> np.ndarray:
        return _SubclassCaller(self, training_set, self.model).predict_permuted(Y)


@dataclass(frozen=True, eq=False)
class _SubclassCaller(ModelCaller):
    """Calls a user's subclass on one training set. The subclass removes any confounds itself."""

    method: OwnCode

    ranks_by_probability = False

    def _fit_copy(self, Y: np.ndarray) -> Fit:
        data, rows, model = self.data, listed_rows(self.data, self.method), clone(self.model)
        keywords = self._fit_keywords(rows)
        # Our `fit`, when the subclass calls it, must heed the study's seed and any fixed settings.
        seeded = getattr(model, "estimator", model)
        if getattr(seeded, "random_state", 0) is None:
            seeded.random_state = data.seed
        parse_method = model._method

        def changed_method() -> Method:
            method: Method = parse_method()
            for change in self.method.changes:
                method = change(method)
            return method

        X = self._predictors(rows)
        model._method = changed_method
        model.fit(X, self._outcomes(Y[rows], X), **keywords)
        del model._method
        if data.train is not None and not self.training_set.workspace.only_predicts:
            self._require_linear(model, rows[:_ROWS_TO_COMPARE])
        return Fit(model._parts(), (model,))

    def _fit_keywords(self, rows: np.ndarray) -> dict[str, Any]:
        """Return what `fit` gets beside X and y, or raise if the subclass cannot take all of it."""
        data, keywords = self.data, self._keywords(rows)
        if data.groups is not None:
            keywords["groups"] = data.groups[rows]
        if data.confounds and data.confounds.side != "both" and data.y.classes is None:
            keywords["deconfound"] = data.confounds.side
        if data.train is None and np.any(data.weights != 1):
            keywords["sample_weight"] = data.weights
        if refused := sorted(self.method.traits.cannot_take & keywords.keys()):
            raise ValueError(
                f"{type(self.model).__name__} has its own fit, which takes no {refused[0]}."
            )
        return keywords

    def _outcomes(self, Y: np.ndarray, X: Any) -> Any:
        """Return `Y` in the form that the user gave it. In pandas, it has the labels of `X`."""
        given, index = self.data.y, row_labels(X)
        y = as_given(self.data, Y, is_vector=given.is_vector)
        if not given.is_pandas:
            return y
        names = given.names if given.classes is None else None
        if y.ndim == 1:
            return pd.Series(y, index, name=None if names is None else names[0])
        return pd.DataFrame(y, index, names)

    def _require_linear(self, model: Any, rows: np.ndarray) -> None:
        """Refuse a fitted `model` whose predictions for `rows` are not those of its coefficients.

        An analysis of those coefficients would describe another model than the user's.
        """
        name = "predict" if self.data.y.classes is None else "decision_function"
        predict_as_parent = getattr(self.method.parent, name)
        try:
            linear = predict_as_parent(model, self._predictors(rows), **self._keywords(rows))
            is_same = np.allclose(self._call(model, rows, name).ravel(), np.ravel(linear), atol=0)
        except ValueError:  # The subclass has fitted its parent to other columns.
            is_same = False
        if not is_same:
            raise ValueError(
                f"{type(model).__name__} does not predict by its coefficients of X, which this "
                "analysis describes. Transform X and y first, and use the parent class."
            )

    def _predict(self, fitted: Any, Y: np.ndarray) -> Predicted:
        """Predict the held-out rows, less the confounds' effect that the model has added."""
        predicted, confounds = super()._predict(fitted, Y), self.data.confounds
        if confounds is None or not confounds.in_y:
            return predicted
        adjusted = predicted.values - self.data.effect(Y)[self.training_set.rows_to_predict]
        # A model without components predicts a constant, which rounding must not turn into ranks.
        is_flat = np.ptp(adjusted, axis=0) <= _ROUNDING * np.abs(predicted.values).max(axis=0)
        return replace(predicted, values=np.where(is_flat, adjusted[:1], adjusted))

    def _keywords(self, rows: np.ndarray) -> dict[str, Any]:
        """Return the table of any confounds of these `rows`, with the row labels that X has."""
        table = None if self.data.coding is None else self.data.coding.table
        if table is None:
            return {}
        labels = row_labels(self.data.given)
        index = range(len(rows)) if labels is None else labels[rows]
        return {"confounds": table.iloc[rows].set_axis(index)}

    def _predictors(self, rows: np.ndarray) -> Any:
        return take_rows(self.data.given, rows)
