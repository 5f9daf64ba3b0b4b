"""Cross-validated predictions: what X adds to each training row when that row is held out.

A classifier's probabilities are calibrated on them. A "stack", which sums one model for each block
of columns, weighs its blocks by them. The predictions exclude the mean of the other rows, since
holding out a row moves that mean away from the row's own value.

A `Part` is one fitted linear model. In shapes, n counts the training rows, m the set's held-out
rows, Q the outcomes, K the blocks and B the permutations of Y.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import TrainingData, already_screened
from pcovr_gpu.estimators.engine import (
    Fit,
    NewRows,
    Part,
    TrainingSet,
    Wrapper,
    centred_product,
    coefficients_of,
    held_out_values,
    outcome_offset,
)
from pcovr_gpu.estimators.methods.compact import Compact
from pcovr_gpu.exceptions import SlowRouteWarning, warn_user
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import Fold
from pcovr_gpu.solver.ridge import residuals_without_x
from pcovr_gpu.solver.routes import Splits

_REFITS_AT_ONCE = 5  # the usual number of folds
# The remedy that `warn_of_refits` names for a model that may be far from ridge regression.
NEAR_RIDGE = "With the default n_components, max_components and alpha"


@dataclass(frozen=True, eq=False)
class Crossed:
    """The cross-validated predictions of the training rows, with NaN in any never held out."""

    added: np.ndarray  # (..., n, Q) what X adds to the prediction of a model without X
    left: np.ndarray  # (..., n, Q) the held-out residuals of that model without X
    # Only a stack has these two. They are what each block's own model adds, before it is weighted.
    of_blocks: np.ndarray | None = None  # (..., n, Q, K) cross-validated, in the training rows
    held_out_of_blocks: np.ndarray | None = None  # (m, Q, K) in any rows that the set holds out


@dataclass(frozen=True, eq=False)
class CrossedMethod(Wrapper):
    """A method around the compact model that can also give cross-validated predictions."""

    inner: Compact

    @abstractmethod
    def fit_crossed(self, sets: Sequence[TrainingSet]) -> list[tuple[Part, Crossed]]:
        """Fit each training set, and also cross-validate the predictions of its training rows."""

    @abstractmethod
    def predict_crossed(
        self, training_set: TrainingSet, Y: np.ndarray
    ) -> tuple[np.ndarray, Crossed]:
        """Do as `predict_permuted`, and also cross-validate for each of `Y` (B, N, Q)."""

    @abstractmethod
    def solves_batches(self, training_set: TrainingSet) -> bool:
        """Say whether `predict_crossed` can do without a refit for each permutation."""


@dataclass(frozen=True, eq=False)
class CrossedCompact(CrossedMethod):
    """The compact model, with cross-validated predictions.

    Its tuning computes the held-out residuals of ridge regression anyway, and those stand in for
    the model's own. If its settings may take the model far from ridge regression, it is refitted in
    folds instead.
    """

    def fit(self, sets: Sequence[TrainingSet]) -> list[Fit]:
        return self.inner.fit(sets)

    def predict_permuted(self, training_set: TrainingSet, Y: np.ndarray) -> np.ndarray:
        return self.inner.predict_permuted(training_set, Y)

    def fit_crossed(self, sets: Sequence[TrainingSet]) -> list[tuple[Part, Crossed]]:
        fits = self._keeping_residuals.fit([replace(each, held_out=None) for each in sets])
        parts = [fit.parts[0] for fit in fits]
        if self.inner.is_near_ridge:
            return list(zip(parts, map(_crossed_from_fit, sets, fits), strict=True))
        return list(zip(parts, self._crossed_from_refits(sets, parts), strict=True))

    def predict_crossed(
        self, training_set: TrainingSet, Y: np.ndarray
    ) -> tuple[np.ndarray, Crossed]:
        method = self._keeping_residuals
        if self.solves_batches(training_set):
            batch, splits = method.predict_in_batches(training_set, Y)
            assert batch.residuals is not None
            return batch.values, _crossed_from_ridge(training_set.data, splits, Y, batch.residuals)
        if len(Y) > 1 and not self.inner.is_near_ridge:
            warn_of_refits(NEAR_RIDGE)
        values, added, left = [], [], []
        for sets in method.refits_of(training_set, Y):
            for permuted, (part, crossed) in zip(sets, self.fit_crossed(sets), strict=True):
                values.append(held_out_values(permuted, [part]))
                added.append(crossed.added)
                left.append(crossed.left)
        return np.stack(values), Crossed(np.stack(added), np.stack(left))

    def solves_batches(self, training_set: TrainingSet) -> bool:
        return self.inner.is_near_ridge and self._keeping_residuals.solves_batches(training_set)

    @property
    def _keeping_residuals(self) -> Compact:
        """The inner method, told to keep the residuals of ridge regression if those can serve."""
        search = replace(self.inner.search, keeps_residuals=self.inner.is_near_ridge)
        return replace(self.inner, search=search)

    def _crossed_from_refits(
        self, sets: Sequence[TrainingSet], parts: Sequence[Part]
    ) -> list[Crossed]:
        """Refit each set in its folds, at the settings of its fitted model in `parts`."""
        results, refits = [], []
        for training_set, part in zip(sets, parts, strict=True):
            data, Y = training_set.data, training_set.Y
            crossed = Crossed(*np.full((2, *Y[data.rows].shape), np.nan))
            results.append(crossed)
            for fold in self.inner.folds(data.with_outcomes(Y)):
                refits.append(_Refit(_set_of_fold(training_set, fold), part, fold.test, crossed))
        # Refits run a few at a time: enough to share passes over X, and too few to fill the memory.
        for together in slices(len(refits), max(len(sets), _REFITS_AT_ONCE)):
            batch = refits[together]
            with already_screened():
                fits = self.inner.fit_at_settings_of(
                    [refit.settings for refit in batch], [refit.fold_set for refit in batch]
                )
            for refit, fit in zip(batch, fits, strict=True):
                refit.record(fit.parts[0])
        return results


@dataclass(frozen=True, eq=False)
class _Refit:
    """The fit of one fold of a training set, and where its predictions are to go."""

    fold_set: TrainingSet
    settings: Part  # the model of the whole training set, whose settings the fold takes
    positions: np.ndarray  # of the fold's held-out rows, among the n rows of the training set
    crossed: Crossed

    def record(self, part: Part) -> None:
        """Write into `crossed` what the fold's fitted `part` predicts for its held-out rows."""
        rows = self.fold_set.rows_to_predict
        new = NewRows.of(self.fold_set.data, rows, part)
        added = centred_product(part, new, coefficients_of([part]).mT, scaled=False)
        without_x = to_numpy(outcome_offset(part, new))
        self.crossed.added[self.positions] = to_numpy(added)
        self.crossed.left[self.positions] = self.fold_set.Y[rows] - without_x


def _set_of_fold(training_set: TrainingSet, fold: Fold) -> TrainingSet:
    """Return the training set of one `fold`, which counts positions among the set's own rows."""
    data = training_set.data
    return TrainingSet(
        replace(data, rows=data.rows[fold.train], weights=data.weights[fold.train]),
        training_set.Y,
        held_out=data.rows[fold.test],
        workspace=training_set.workspace.for_one_fit(only_predicts=True),
    )


def _crossed_from_fit(training_set: TrainingSet, fit: Fit) -> Crossed:
    """Derive the cross-validated predictions from the residuals that one `fit` has kept."""
    assert fit.splits is not None
    data = training_set.data
    residuals = to_numpy(fit.parts[0].choice.cv_residuals)[data.rows]
    batch = _crossed_from_ridge(data, fit.splits, training_set.Y[None], residuals[None])
    return Crossed(batch.added[0], batch.left[0])


def _crossed_from_ridge(
    data: TrainingData, splits: Splits, Y: np.ndarray, residuals: np.ndarray
) -> Crossed:
    """Derive the predictions of `Y` (B, N, Q) from ridge's held-out `residuals` (B, n, Q)."""
    confounds = None if data.confounds is None else data.confounds.take(data.rows)
    left = residuals_without_x(
        Y[:, data.rows], data.weights, confounds, splits.groups, splits.folds
    )
    return Crossed(left - residuals, left)


def warn_of_refits(remedy: str) -> None:
    """Warn that permutations are slow. `remedy` begins a sentence on what would avoid that."""
    warn_user(
        f"Every permutation is fitted anew, which is many times slower. {remedy}, they would share "
        "each fold's factorisation.",
        SlowRouteWarning,
    )
