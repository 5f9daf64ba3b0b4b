"""The data of one fit, and each fold's view of them.

"Whole" refers to all rows, and a "pass" is one reading of X. In shapes, N counts all rows, n a
fold's training rows, P the predictors, Q the outcomes and C the columns of the confounds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, Backend, to_numpy
from pcovr_gpu.solver.data.blockwise import Matrix, raise_if_not_finite
from pcovr_gpu.solver.data.confounds import (
    Confounds,
    Removal,
    exact_residual_moments,
    removed_rank,
    shared_residual_moments,
    without_confounds,
)
from pcovr_gpu.solver.data.moments import (
    Scaling,
    ScalingRule,
    column_moments,
    exact_moments,
    is_varying,
    scaling_from_moments,
)
from pcovr_gpu.solver.data.outcomes import Fold, HeldOutOutcomes, outcome_moments, split_outcomes
from pcovr_gpu.solver.data.products import Standardised
from pcovr_gpu.solver.data.survey_weights import sum_to_a_population
from pcovr_gpu.solver.primitives import keep_where

# A fold that keeps less than this share of a column's variance would lose digits if it reused
# sums over the whole sample. That happens when a column is constant but for held-out rows.
_LEAST_SHARED_VARIANCE = 1e-2
# To centre late is to subtract the means from a product with X, and not from X itself. That is
# accurate if every mean lies within this many SDs of 0.
_MAX_MEAN_IN_SDS = 8
# Centring late pays only if X has this many values. With fewer, centred copies are cheap.
_LEAST_TO_CENTRE_LATE = 1_000_000


@dataclass(frozen=True, eq=False)
class Problem:
    """The data of one fit, with their standardisation on all rows. `make_problem` builds it.

    X (N, P) is read onto the device in blocks. Y (N, Q) and the positive weights (N,) stay on the
    host.
    """

    X: Matrix
    Y: np.ndarray
    weights: np.ndarray
    rule: ScalingRule
    scaling: Scaling  # of all rows
    x_variance: Array  # (P,) before scaling, but after the removal of any confounds
    n_varying: int  # the columns of X that are not constant
    y_rounding: float  # an outcome whose SD is at most this times its mean is constant
    removal: Removal | None  # the regression on the confounds in all rows

    @property
    def backend(self) -> Backend:
        return self.X.backend

    @property
    def whole(self) -> Fold:
        """The fold that trains on all rows and holds out none."""
        return Fold(np.arange(len(self.Y)), np.arange(0))

    @cached_property
    def y_deviation(self) -> np.ndarray:
        """The outcomes' SDs (Q,) over all rows, after the removal of any confounds."""
        return self.outcome_moments(self.Y)[1]

    @property
    def free_rows(self) -> float:
        """The number of rows, less one for each direction that the confounds take from X.

        A row normally counts as often as its weight says. But this number is to bound the rank of
        X, so each row counts only once if the weights are survey weights that sum to a population.
        """
        if sum_to_a_population(self.weights):
            return len(self.weights) - removed_rank(self.removal)
        return float(self.weights.sum()) - removed_rank(self.removal)

    def standardised(self, scaling: Scaling, rows: np.ndarray | None = None) -> Standardised:
        """Return a lazy view of X, or of some `rows` of it, as `scaling` standardises it."""
        matrix = self.X if rows is None else self.X.take(rows)
        basis = scaling.basis
        if basis is not None:
            basis = self.backend.asarray(basis if rows is None else basis[rows])
        centres_late = scaling is self.scaling and self._can_centre_late
        return Standardised(
            matrix,
            scaling.mean,
            scaling.multiplier,
            self.rule.impute,
            basis,
            scaling.effects,
            centres_late,
        )

    @cached_property
    def _can_centre_late(self) -> bool:
        """Whether products may use X as it is, and be corrected for its means afterwards.

        That spares a large X two copies of each block, and costs less than a digit.
        """
        if (
            math.prod(self.X.shape) < _LEAST_TO_CENTRE_LATE
            or self.rule.impute
            or self.scaling.basis is not None
        ):
            return False
        is_near_zero = self.scaling.mean**2 <= _MAX_MEAN_IN_SDS**2 * self.x_variance
        return bool(self.backend.xp.all(is_near_zero | (self.scaling.multiplier == 0)))

    def outcome_moments(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute the means and SDs (..., Q) of what the confounds leave of `Y` (..., N, Q)."""
        return outcome_moments(without_confounds(Y, self.removal), self.weights, self.y_rounding)

    def removal_on(self, train: np.ndarray) -> Removal | None:
        """Prepare the regression on the confounds in the rows `train`, if there are confounds."""
        if self.removal is None:
            return None
        return self.removal.confounds.removal(train, self.weights)

    def removed_directions(self, scaled: "ScaledFold") -> np.ndarray:
        """Return an orthonormal basis (n, 1 + C) of what standardising takes out of a fold's X.

        Its columns are the constant and any confounds, in the weighted training rows.
        """
        train, basis = scaled.fold.train, scaled.scaling.basis
        roots = np.sqrt(self.weights[train])[:, None]
        mean = roots / np.linalg.norm(roots)
        return np.asarray(mean if basis is None else np.hstack([mean, roots * basis[train]]))

    def root_weights(self, rows: np.ndarray) -> Array:
        """Return the square roots (rows, 1) of these rows' weights, on the device.

        Weighted least squares is ordinary least squares on rows that are multiplied by them.
        """
        return self.backend.asarray(np.sqrt(self.weights[rows])[:, None])


@dataclass(frozen=True, eq=False)
class ScaledFold:
    """A fold with the scaling of X from its training rows, and its standardised outcomes.

    `shares_sums` says that the fold's variances are near enough to those of all rows for its
    statistics and products to be derived from sums over all rows, without losing digits.
    """

    fold: Fold
    scaling: Scaling
    x_variance: Array  # (P,) in the training rows, before scaling but after removing confounds
    shares_sums: bool
    y_train: np.ndarray  # (n, Q) standardised, times the square roots of the weights
    y_held_out: HeldOutOutcomes
    removal: Removal | None


@dataclass(frozen=True, eq=False)
class FoldSummary:
    """The norms, sizes and held-out outcomes of one fold, or of several along a leading axis.

    They do not depend on how X is factorised.
    """

    x_norm: Array  # (...,) ‖X‖² of the standardised training rows
    n_varying: Array  # (...,) the columns of X that vary in the training rows
    train_weight: Array  # (...,) the sum of the training rows' weights: the N of the formulas
    test_weight: Array  # (...,) the sum of the held-out rows' weights
    x_test_norm: Array  # (...,) ‖X‖² of the standardised held-out rows
    outcomes: HeldOutOutcomes


def make_problem(
    X: Matrix,
    Y: np.ndarray,
    weights: np.ndarray,
    rule: ScalingRule,
    y_rounding: float,
    confounds: Confounds | None = None,
) -> Problem:
    """Standardise X on all rows. This first pass also refuses values that cannot be used."""
    xp = X.backend.xp
    with np.errstate(all="ignore"):
        mean, variance = exact_moments(X, weights, impute=rule.impute)
        usable = xp.isfinite(variance) & ((mean == 0) | (mean * mean + variance > 0))
    if not bool(xp.all(usable)):
        raise_if_not_finite(X, "X", allow_nan=rule.impute)
        raise ValueError("X has values whose squares overflow or underflow. Change their units.")
    removal = None if confounds is None else confounds.removal(np.arange(len(Y)), weights)
    scaling, variance = _exact_scaling(X, mean, variance, rule, removal)
    n_varying = int(scaling.n_varying)
    if n_varying == 0 and scaling.basis is not None:
        raise ValueError("X has no variance beyond what the confounds explain. Use fewer of them.")
    if n_varying == 0:
        raise ValueError("X has no variance: every column is constant. Check how it was read.")
    return Problem(X, Y, weights, rule, scaling, variance, n_varying, y_rounding, removal)


def scale_whole(problem: Problem) -> ScaledFold:
    """Return all rows as one standardised fold, which holds out nothing."""
    return _make_scaled_fold(
        problem,
        problem.whole,
        problem.scaling,
        problem.x_variance,
        problem.removal,
        shares_sums=True,
    )


def scale_folds(problem: Problem, folds: Sequence[Fold]) -> list[ScaledFold]:
    """Standardise each fold on its training rows.

    One pass over X serves all folds. A fold that would lose digits that way takes a pass of its
    own, and so does every fold if missing values are imputed.
    """
    removals = [problem.removal_on(fold.train) for fold in folds]
    shared = {} if problem.rule.impute else _shared_scalings(problem, folds, removals)
    scaled = []
    for k, (fold, removal) in enumerate(zip(folds, removals, strict=True)):
        if k in shared:
            scaling, variance = shared[k]
        else:
            train, rule = problem.X.take(fold.train), problem.rule
            moments = exact_moments(train, problem.weights[fold.train], impute=rule.impute)
            scaling, variance = _exact_scaling(train, *moments, rule, removal)
        scaled.append(
            _make_scaled_fold(problem, fold, scaling, variance, removal, shares_sums=k in shared)
        )
    return scaled


def _shared_scalings(
    problem: Problem, folds: Sequence[Fold], removals: list[Any]
) -> dict[int, tuple[Scaling, Array]]:
    """Compute the folds' scalings and variances in one pass, from sums around the whole mean.

    The keys are positions in `folds`. A fold is left out if it would lose digits that way, or if
    its confounds have another rank than those of all rows.
    """
    xp, whole = problem.backend.xp, problem.scaling
    counts = np.stack([np.bincount(fold.train, minlength=len(problem.Y)) for fold in folds])
    weights = counts * problem.weights
    effects = None
    if problem.removal is None or whole.basis is None:
        means, variances = column_moments(problem.X, weights, whole.mean, impute=False)
    else:
        X = replace(problem.standardised(whole), matrix=problem.X.widened())
        means, effects, variances = shared_residual_moments(X, problem.removal, removals, weights)
        variances = keep_where(whole.multiplier > 0, variances)
    keeps_variance = variances >= _LEAST_SHARED_VARIANCE * problem.x_variance
    keeps_variance &= is_varying(means, variances, problem.rule)
    is_accurate = to_numpy(xp.all(keeps_variance | (whole.multiplier == 0), axis=1))
    stacked, scalings = scaling_from_moments(means, variances, problem.rule), {}
    for k in np.flatnonzero(is_accurate).tolist():
        if problem.removal is not None and removals[k].rank != problem.removal.rank:
            continue
        scaling = Scaling(
            means[k, :], stacked.multiplier[k, :], stacked.total_variance[k], stacked.n_varying[k]
        )
        if effects is not None:
            scaling = replace(scaling, basis=removals[k].basis, effects=effects[k, ...])
        scalings[k] = scaling, variances[k, :]
    return scalings


def _exact_scaling(
    train: Matrix, mean: Array, variance: Array, rule: ScalingRule, removal: Removal | None
) -> tuple[Scaling, Array]:
    """Return the scaling of the rows `train`, and the variances (P,) that the confounds leave.

    `mean` and `variance` (P,) are those of the same rows, before any confounds are removed.
    """
    if removal is None or not removal.confounds.in_x:
        return scaling_from_moments(mean, variance, rule), variance
    effects, variance = exact_residual_moments(train, removal, mean, variance, rule)
    scaling = scaling_from_moments(mean, variance, rule)
    return replace(scaling, basis=removal.basis, effects=effects), variance


def summarise(
    problem: Problem,
    scaled: ScaledFold,
    x_test_norm: Array,
    outcomes: HeldOutOutcomes | None = None,
) -> FoldSummary:
    """Gather a fold's summary on the device. Any `outcomes` replace its own held-out ones."""
    backend = problem.backend
    train_weight = float(problem.weights[scaled.fold.train].sum())
    return FoldSummary(
        x_norm=scaled.scaling.total_variance * (train_weight - 1),
        n_varying=scaled.scaling.n_varying,
        train_weight=backend.asarray(train_weight),
        test_weight=backend.asarray(problem.weights[scaled.fold.test].sum()),
        x_test_norm=x_test_norm,
        outcomes=scaled.y_held_out.on(backend) if outcomes is None else outcomes,
    )


def _make_scaled_fold(
    problem: Problem,
    fold: Fold,
    scaling: Scaling,
    x_variance: Array,
    removal: Removal | None,
    *,
    shares_sums: bool,
) -> ScaledFold:
    """Standardise a fold's outcomes, and join them with its `scaling` of X."""
    Y = without_confounds(problem.Y, removal)
    y_train, held_out = split_outcomes(
        Y, problem.weights, fold, problem.y_deviation, problem.y_rounding
    )
    if shares_sums:
        # The outcomes too must keep enough of their variance in the training rows.
        shares_sums = bool(np.all(held_out.gain**2 >= _LEAST_SHARED_VARIANCE))
    return ScaledFold(fold, scaling, x_variance, shares_sums, y_train, held_out, removal)
