"""A model for each outcome, tuned on that outcome alone."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from pcovr_gpu.estimators.checks import TrainingData, already_screened
from pcovr_gpu.estimators.engine import (
    Fit,
    OutcomeModels,
    Predicted,
    TrainingSet,
    Traits,
    Wrapper,
    screen_in_place,
)
from pcovr_gpu.solver.data import Fold


@dataclass(frozen=True, eq=False)
class EachOutcome(Wrapper):
    """Fits `inner` to each outcome alone, in the rows that have that outcome.

    The inner method divides the outcomes into "groups", each of which it fits in one go.
    """

    takes_gaps: bool = False  # whether y may have missing values

    @property
    def traits(self) -> Traits:
        inner = self.inner.traits
        return replace(inner, fits_apart=True, takes_gaps=self.takes_gaps or inner.takes_gaps)

    def fit(self, sets: Sequence[TrainingSet]) -> list[Fit]:
        # The sets of one study all get the same groups, though with their own rows.
        groups_by_set = [self._groups(training_set.data) for training_set in sets]
        has_several_groups = len(groups_by_set[0]) > 1
        if has_several_groups:  # Each group's fit would otherwise repeat the same warnings.
            for training_set in sets:
                self._screen(training_set.data)
        with already_screened() if has_several_groups else nullcontext():
            fits_by_group = [
                groups[0].method.fit(list(map(_set_of_group, sets, groups)))
                for groups in zip(*groups_by_set, strict=True)
            ]
        order = _order_of_outcomes(groups_by_set[0])
        return [_joined(fits, order) for fits in zip(*fits_by_group, strict=True)]

    def predict_permuted(self, training_set: TrainingSet, Y: np.ndarray) -> np.ndarray:
        groups = self._groups(training_set.data)
        values = [
            group.method.predict_permuted(_set_of_group(training_set, group), Y[..., group.columns])
            for group in groups
        ]
        return np.concatenate(values, axis=-1)[..., _order_of_outcomes(groups)]

    def seen_by_inner(self, data: TrainingData) -> list[TrainingData]:
        return [data.of_outcome(q) for q in range(data.y.values.shape[1])]

    def inner_folds(self, data: TrainingData) -> list[Sequence[Fold]]:
        return self.inner.for_outcome(0).inner_folds(data.of_outcome(0))

    def _groups(self, data: TrainingData) -> list[OutcomeModels]:
        """Divide the outcomes of `data` into groups, after checking that the settings suit them."""
        if self.core is not None:  # This refuses a list of penalties unless each outcome has one.
            self.core.search_for(data.y.values.shape[1])
        return self.inner.outcome_models(data)

    def _screen(self, data: TrainingData) -> None:
        """Look for outliers and the like in all of `data`, if the inner model is one of ours."""
        if self.core is None:
            return
        options = self.core.options
        screen_in_place(
            data,
            options.backend_for(data.X),
            holds_out=self.core.holds_out,
            impute=options.impute,
            max_memory=options.max_memory,
        )


def _set_of_group(training_set: TrainingSet, group: OutcomeModels) -> TrainingSet:
    """Restrict a training set to the outcomes of one group, and to the rows that have them."""
    return replace(training_set, data=group.data, Y=training_set.Y[:, group.columns])


def _order_of_outcomes(groups: Sequence[OutcomeModels]) -> np.ndarray:
    """Return the indices that put the groups' outcomes, side by side, back in the order of Y."""
    return np.argsort(np.concatenate([group.columns for group in groups]))


def _joined(fits: Sequence[Fit], order: np.ndarray) -> Fit:
    """Join the `fits` of the groups of one training set, with the outcomes in this `order`."""
    parts = [part for fit in fits for part in fit.parts]
    values = [fit.predicted.values for fit in fits if fit.predicted is not None]
    return Fit(
        parts=tuple(parts[k] for k in order) if parts else (),
        estimators=tuple(estimator for fit in fits for estimator in fit.estimators),
        predicted=Predicted(np.hstack(values)[:, order]) if values else None,
    )
