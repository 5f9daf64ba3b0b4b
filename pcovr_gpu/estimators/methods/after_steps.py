"""A pipeline that ends in one of our estimators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone

from pcovr_gpu.backend import namespace
from pcovr_gpu.estimators.checks import TrainingData, check_predictors
from pcovr_gpu.estimators.engine import Bound, Fit, Predicted, Traits, Workspace, Wrapper
from pcovr_gpu.estimators.methods.foreign import Foreign, as_given, listed_rows, take_rows
from pcovr_gpu.solver.data import Fold


@dataclass(frozen=True, eq=False)
class AfterSteps(Wrapper):
    """The `steps` are fitted to the training rows. The groups and confounds go to `inner`."""

    steps: Foreign

    @property
    def traits(self) -> Traits:
        # A step may look at all outcomes, even if the last one fits them apart.
        inner, reason = self.inner.traits, self.steps.traits.why_no_coefficients
        return replace(inner, fits_apart=False, runs_other_code=True, why_no_coefficients=reason)

    def bind(self, data: TrainingData, work: Workspace) -> Bound:
        return _Steps(self, data, work, self.steps.configured(data))

    def inner_folds(self, data: TrainingData) -> list[Sequence[Fold]]:
        return self.steps.inner_folds(data) + self.inner.inner_folds(data)


@dataclass(eq=False)
class _Steps(Bound):
    """A step may look at y, so the steps are fitted anew for every y."""

    method: AfterSteps
    steps: Any

    def fit(self, Y: np.ndarray) -> Fit:
        inner, own, _ = self._inner(Y, np.arange(0))
        return inner.fit(own)

    def hold_out(self, Y: np.ndarray, rows: np.ndarray) -> Predicted:
        inner, own, held_out = self._inner(Y, rows)
        return inner.hold_out(own, held_out)

    def predict(self, Y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        each = (self._inner(y, rows) for y in Y)
        return np.concatenate([inner.predict(own[None], held_out) for inner, own, held_out in each])

    def _inner(self, Y: np.ndarray, rows: np.ndarray) -> tuple[Bound, np.ndarray, np.ndarray]:
        """The inner method on the transformed rows, with `Y` and `rows` in its numbering."""
        data, steps, names = self.data, clone(self.steps), BaseEstimator()
        train = listed_rows(data, self.method)
        y, both = as_given(data, Y[train], is_vector=True), np.concatenate([train, rows])
        learnt = steps.fit_transform(take_rows(data.given, train), y)
        X = [check_predictors(names, learnt, reset=True)]
        if len(rows):
            applied = steps.transform(take_rows(data.given, rows))
            X.append(check_predictors(names, applied, reset=False))
        columns = getattr(names, "feature_names_in_", None)
        own = data.of_rows(both, namespace(X[0]).concat(X), columns)
        inner = self.method.inner.bind(own.within(np.arange(len(train))), self.work.for_one_fit())
        return inner, Y[both], np.arange(len(train), len(both))
