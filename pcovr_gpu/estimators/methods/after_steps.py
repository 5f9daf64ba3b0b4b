"""A pipeline that ends in one of our estimators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone

from pcovr_gpu.backend import namespace
from pcovr_gpu.estimators.checks import TrainingData, check_predictors
from pcovr_gpu.estimators.engine import Fit, TrainingSet, Traits, Wrapper
from pcovr_gpu.estimators.methods.foreign import Foreign, as_given, listed_rows, take_rows
from pcovr_gpu.solver.data import Fold


@dataclass(frozen=True, eq=False)
class AfterSteps(Wrapper):
    """Fits a pipeline's earlier `steps` to the training rows, and `inner` to what they return.

    The groups and the confounds go to `inner`. A step may look at y, so the steps are fitted anew
    for every y, and no two training sets have the same X.
    """

    steps: Foreign

    @property
    def traits(self) -> Traits:
        # A step may look at all outcomes, even if the last step fits a model to each alone.
        inner, reason = self.inner.traits, self.steps.traits.why_no_coefficients
        return replace(inner, fits_apart=False, runs_other_code=True, why_no_coefficients=reason)

    def fit(self, sets: Sequence[TrainingSet]) -> list[Fit]:
        return [
            self.inner.fit([self._transformed(each, self.steps.configured(each.data))])[0]
            for each in sets
        ]

    def predict_permuted(self, training_set: TrainingSet, Y: np.ndarray) -> np.ndarray:
        steps = self.steps.configured(training_set.data)
        sets = (self._transformed(training_set.with_outcomes(y), steps) for y in Y)
        return np.concatenate([self.inner.predict_permuted(each, each.Y[None]) for each in sets])

    def inner_folds(self, data: TrainingData) -> list[Sequence[Fold]]:
        return self.steps.inner_folds(data) + self.inner.inner_folds(data)

    def _transformed(self, training_set: TrainingSet, steps: Any) -> TrainingSet:
        """Fit a copy of `steps`, and return the set of the transformed rows.

        Its X has only the training rows, followed by the held-out ones.
        """
        data, steps = training_set.data, clone(steps)
        name_checker = BaseEstimator()  # It records the columns' names, as any estimator would.
        rows = train = listed_rows(data, self)
        y = as_given(data, training_set.Y[train], is_vector=True)
        transformed = steps.fit_transform(take_rows(data.given, train), y)
        pieces, held_out = [check_predictors(name_checker, transformed, reset=True)], None
        if training_set.held_out is not None:
            transformed = steps.transform(take_rows(data.given, training_set.held_out))
            pieces.append(check_predictors(name_checker, transformed, reset=False))
            rows = np.concatenate([train, training_set.held_out])
            held_out = np.arange(len(train), len(rows))
        names = getattr(name_checker, "feature_names_in_", None)
        data = data.of_rows(rows, namespace(pieces[0]).concat(pieces), names)
        return TrainingSet(
            data.within(np.arange(len(train))),
            training_set.Y[rows],
            held_out,
            training_set.workspace.for_one_fit(),
        )
