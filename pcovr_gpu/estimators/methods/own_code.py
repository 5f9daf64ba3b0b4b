"""A subclass of one of our estimators that fits or predicts in its own way."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from pcovr_gpu.estimators.checks import TrainingData, row_labels
from pcovr_gpu.estimators.engine import Bound, Fit, Method, Predicted, Traits, Workspace, Wrapper
from pcovr_gpu.estimators.methods.foreign import OtherCode, as_given, listed_rows, take_rows

_ROUNDING = 1e-12
_ROWS_TO_COMPARE = 100


@dataclass(frozen=True, eq=False)
class OwnCode(Wrapper):
    """Its own methods are called, and get the groups and the confounds as ours would."""

    model: Any
    parent: Any  # our class that it derives from
    own_traits: Traits
    changes: tuple[Callable[[Method], Method], ...] = ()  # to what our `fit` inside it does

    @property
    def traits(self) -> Traits:
        return self.own_traits

    def changed(self, change: Callable[[Method], Method]) -> Method:
        return replace(self, inner=change(self.inner), changes=(*self.changes, change))

    def bind(self, data: TrainingData, work: Workspace) -> Bound:
        return _OwnBound(self, data, work, self.model)


@dataclass(eq=False)
class _OwnBound(OtherCode):
    method: OwnCode

    ranks_by_probability = False

    def fit(self, Y: np.ndarray) -> Fit:
        data, rows, model = self.data, listed_rows(self.data, self.method), clone(self.model)
        design = self._design(rows)
        if data.groups is not None:
            design["groups"] = data.groups[rows]
        if data.confounds and data.confounds.side != "both" and data.y.classes is None:
            design["deconfound"] = data.confounds.side
        if data.train is None and np.any(data.weights != 1):
            design["sample_weight"] = data.weights
        if refused := sorted(self.method.traits.cannot_take & design.keys()):
            raise ValueError(
                f"{type(model).__name__} has its own fit, which takes no {refused[0]}."
            )
        # Our `fit`, when the subclass calls it, must heed the study's seed and any fixed settings.
        seeded = getattr(model, "estimator", model)
        if getattr(seeded, "random_state", 0) is None:
            seeded.random_state = data.seed
        parsed = model._method
        model._method = lambda: reduce(lambda m, change: change(m), self.method.changes, parsed())
        model.fit(X := self._predictors(rows), self._outcomes(Y[rows], X), **design)
        del model._method
        if data.train is not None and not self.work.only_predicts:
            self._require_linear(model, rows[:_ROWS_TO_COMPARE])
        return Fit(model._parts(), (model,))

    def _outcomes(self, Y: np.ndarray, X: Any) -> Any:
        """In pandas, if the user gave them so."""
        given, index = self.data.y, row_labels(X)
        y = as_given(self.data, Y, is_vector=given.is_vector)
        if not given.is_pandas:
            return y
        names = given.names if given.classes is None else None
        return (
            pd.Series(y, index, name=names if names is None else names[0])
            if y.ndim == 1
            else pd.DataFrame(y, index, names)
        )

    def _require_linear(self, model: Any, rows: np.ndarray) -> None:
        """An analysis of the coefficients must not describe another model than the user's."""
        name = "predict" if self.data.y.classes is None else "decision_function"
        try:
            linear = getattr(self.method.parent, name)(
                model, self._predictors(rows), **self._design(rows)
            )
            is_same = np.allclose(self._ask(model, rows, name).ravel(), np.ravel(linear), atol=0)
        except ValueError:  # it was fitted to other columns
            is_same = False
        if not is_same:
            raise ValueError(
                f"{type(model).__name__} does not predict by its coefficients of X, which this "
                "analysis describes. Transform X and y first, and use the parent class."
            )

    def hold_out(self, Y: np.ndarray, rows: np.ndarray) -> Predicted:
        found, confounds = super().hold_out(Y, rows), self.data.confounds
        if confounds is None or not confounds.in_y:
            return found
        left = found.values - self.data.effect(Y)[rows]
        # A model without components predicts a constant, which rounding must not turn into ranks.
        is_flat = np.ptp(left, axis=0) <= _ROUNDING * np.abs(found.values).max(axis=0)
        return replace(found, values=np.where(is_flat, left[:1], left))

    def _design(self, rows: np.ndarray) -> dict[str, Any]:
        table = None if self.data.coding is None else self.data.coding.table
        if table is None:
            return {}
        labels = row_labels(self.data.given)
        index = range(len(rows)) if labels is None else labels[rows]
        return {"confounds": table.iloc[rows].set_axis(index)}

    def _predictors(self, rows: np.ndarray) -> Any:
        return take_rows(self.data.given, rows)
