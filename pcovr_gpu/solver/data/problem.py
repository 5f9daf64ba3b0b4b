"""The data of one fit, and each fold's view of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, Backend, to_numpy
from pcovr_gpu.solver.data.blockwise import Matrix, raise_if_not_finite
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

# A fold that keeps less than this share of a column's variance would lose digits if it reused
# sums over the whole sample. That happens when a column is constant but for held-out rows.
_LEAST_SHARED_VARIANCE = 1e-2


@dataclass(frozen=True, eq=False)
class Problem:
    """X (N, P) on its way to the device, with Y (N, Q) and positive weights (N,) on the host."""

    X: Matrix
    Y: np.ndarray
    weights: np.ndarray
    rule: ScalingRule
    scaling: Scaling
    x_variance: Array
    n_varying: int
    y_rounding: float
    y_mean: np.ndarray
    y_deviation: np.ndarray

    @property
    def backend(self) -> Backend:
        return self.X.backend

    @property
    def whole(self) -> Fold:
        return Fold(np.arange(len(self.Y)), np.arange(0))

    def standardised(self, scaling: Scaling, rows: np.ndarray | None = None) -> Standardised:
        matrix = self.X if rows is None else self.X.take(rows)
        return Standardised(matrix, scaling.mean, scaling.multiplier, self.rule.impute)

    def root_weights(self, rows: np.ndarray) -> Array:
        """(rows, 1): weighted least squares is ordinary least squares on rows times these."""
        return self.backend.asarray(np.sqrt(self.weights[rows])[:, None])


@dataclass(frozen=True, eq=False)
class ScaledFold:
    """A fold with its own scaling. If `shares_sums`, it may reuse the whole sample's centring."""

    fold: Fold
    scaling: Scaling
    shares_sums: bool
    y_train: np.ndarray
    y_held_out: HeldOutOutcomes


@dataclass(frozen=True, eq=False)
class FoldSummary:
    """What every route knows about a stack of folds, apart from the factorisation."""

    x_norm: Array  # (...,) ‖X‖² of the standardised training rows
    n_varying: Array  # (...,)
    train_weight: Array  # (...,) the N of the formulas
    test_weight: Array  # (...,)
    x_test_norm: Array  # (...,) ‖X‖² of the standardised held-out rows
    outcomes: HeldOutOutcomes


def make_problem(
    X: Matrix, Y: np.ndarray, weights: np.ndarray, rule: ScalingRule, y_rounding: float
) -> Problem:
    """Take the first pass over X, which also finds the values that cannot be used."""
    xp = X.backend.xp
    with np.errstate(all="ignore"):
        mean, variance = exact_moments(X, weights, impute=rule.impute)
        usable = xp.isfinite(variance) & ((mean == 0) | (mean * mean + variance > 0))
    if not bool(xp.all(usable)):
        raise_if_not_finite(X, "X", allow_nan=rule.impute)
        raise ValueError("X has values whose squares overflow or underflow. Change their units.")
    scaling = scaling_from_moments(mean, variance, rule)
    n_varying = int(scaling.n_varying)
    if n_varying == 0:
        raise ValueError("X has no variance: every column is constant. Check how it was read.")
    y_moments = outcome_moments(Y, weights, y_rounding)
    return Problem(X, Y, weights, rule, scaling, variance, n_varying, y_rounding, *y_moments)


def scale_whole(problem: Problem) -> ScaledFold:
    return _scaled(problem, problem.whole, problem.scaling, shares_sums=True)


def scale_folds(problem: Problem, folds: Sequence[Fold]) -> list[ScaledFold]:
    """Standardise each fold on its training rows: one pass for all, and one for each odd fold."""
    xp, impute = problem.backend.xp, problem.rule.impute
    counts = np.stack([np.bincount(fold.train, minlength=len(problem.Y)) for fold in folds])
    shares = np.zeros(len(folds), dtype=bool)
    if not impute:
        weights = counts * problem.weights
        means, variances = column_moments(problem.X, weights, problem.scaling.mean, impute=False)
        kept = variances >= _LEAST_SHARED_VARIANCE * problem.x_variance
        kept &= is_varying(means, variances, problem.rule)
        shares = to_numpy(xp.all(kept | (problem.scaling.multiplier == 0), axis=1))
    scaled = []
    for k, fold in enumerate(folds):
        if shares[k]:
            moments = means[k, :], variances[k, :]
        else:
            train = problem.X.take(fold.train)
            moments = exact_moments(train, problem.weights[fold.train], impute=impute)
        scaling = scaling_from_moments(*moments, problem.rule)
        scaled.append(_scaled(problem, fold, scaling, shares_sums=bool(shares[k])))
    return scaled


def summarise(
    problem: Problem,
    scaled: ScaledFold,
    x_test_norm: Array,
    outcomes: HeldOutOutcomes | None = None,
) -> FoldSummary:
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


def _scaled(problem: Problem, fold: Fold, scaling: Scaling, *, shares_sums: bool) -> ScaledFold:
    y_train, held_out = split_outcomes(
        problem.Y, problem.weights, fold, problem.y_deviation, problem.y_rounding
    )
    shares_sums = shares_sums and bool(np.all(held_out.gain**2 >= _LEAST_SHARED_VARIANCE))
    return ScaledFold(fold, scaling, shares_sums, y_train, held_out)
