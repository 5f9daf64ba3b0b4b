"""The data of one fit, and each fold's view of them."""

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
_NEAR_MEAN = 8  # SDs from 0
_LEAST_TO_CENTRE_LATE = 1_000_000  # values of X; with fewer, the copies cost next to nothing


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
    removal: Removal | None

    @property
    def backend(self) -> Backend:
        return self.X.backend

    @property
    def whole(self) -> Fold:
        return Fold(np.arange(len(self.Y)), np.arange(0))

    @cached_property
    def y_deviation(self) -> np.ndarray:
        return self.outcome_moments(self.Y)[1]

    @property
    def free_rows(self) -> float:
        """The number of rows, less one for each direction that the confounds take from X.

        It bounds the rank of X. So a row counts once if its weight stands for a population.
        """
        if sum_to_a_population(self.weights):
            return len(self.weights) - removed_rank(self.removal)
        return float(self.weights.sum()) - removed_rank(self.removal)

    def standardised(self, scaling: Scaling, rows: np.ndarray | None = None) -> Standardised:
        matrix = self.X if rows is None else self.X.take(rows)
        basis = scaling.basis
        if basis is not None:
            basis = self.backend.asarray(basis if rows is None else basis[rows])
        is_late = scaling is self.scaling and self._can_centre_late
        return Standardised(
            matrix,
            scaling.mean,
            scaling.multiplier,
            self.rule.impute,
            basis,
            scaling.effects,
            is_late,
        )

    @cached_property
    def _can_centre_late(self) -> bool:
        """It spares a large X two copies of each block, and costs less than a digit."""
        if (
            math.prod(self.X.shape) < _LEAST_TO_CENTRE_LATE
            or self.rule.impute
            or self.scaling.basis is not None
        ):
            return False
        is_near = self.scaling.mean**2 <= _NEAR_MEAN**2 * self.x_variance
        return bool(self.backend.xp.all(is_near | (self.scaling.multiplier == 0)))

    def outcome_moments(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and SDs (..., Q) of what the confounds leave of `Y` (..., N, Q)."""
        return outcome_moments(without_confounds(Y, self.removal), self.weights, self.y_rounding)

    def removal_on(self, train: np.ndarray) -> Removal | None:
        return self.removal and self.removal.confounds.removal(train, self.weights)

    def removed_directions(self, scaled: "ScaledFold") -> np.ndarray:
        """(n, 1 + C): what standardising takes out of the weighted training rows. Orthonormal."""
        train, basis = scaled.fold.train, scaled.scaling.basis
        roots = np.sqrt(self.weights[train])[:, None]
        mean = roots / np.linalg.norm(roots)
        return np.asarray(mean if basis is None else np.hstack([mean, roots * basis[train]]))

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
    removal: Removal | None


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
    X: Matrix,
    Y: np.ndarray,
    weights: np.ndarray,
    rule: ScalingRule,
    y_rounding: float,
    confounds: Confounds | None = None,
) -> Problem:
    """Take the first pass over X, which also finds the values that cannot be used."""
    xp = X.backend.xp
    with np.errstate(all="ignore"):
        mean, variance = exact_moments(X, weights, impute=rule.impute)
        usable = xp.isfinite(variance) & ((mean == 0) | (mean * mean + variance > 0))
    if not bool(xp.all(usable)):
        raise_if_not_finite(X, "X", allow_nan=rule.impute)
        raise ValueError("X has values whose squares overflow or underflow. Change their units.")
    removal = confounds.removal(np.arange(len(Y)), weights) if confounds else None
    scaling, variance = _exact_scaling(X, mean, variance, rule, removal)
    n_varying = int(scaling.n_varying)
    if n_varying == 0 and scaling.basis is not None:
        raise ValueError("X has no variance beyond what the confounds explain. Use fewer of them.")
    if n_varying == 0:
        raise ValueError("X has no variance: every column is constant. Check how it was read.")
    return Problem(X, Y, weights, rule, scaling, variance, n_varying, y_rounding, removal)


def scale_whole(problem: Problem) -> ScaledFold:
    return _scaled(problem, problem.whole, problem.scaling, problem.removal, shares_sums=True)


def scale_folds(problem: Problem, folds: Sequence[Fold]) -> list[ScaledFold]:
    """Standardise each fold on its training rows: one pass for all, and one for each odd fold."""
    removals = [problem.removal_on(fold.train) for fold in folds]
    shared = {} if problem.rule.impute else _shared_scalings(problem, folds, removals)
    scaled = []
    for k, (fold, removal) in enumerate(zip(folds, removals, strict=True)):
        if (scaling := shared.get(k)) is None:
            train, rule = problem.X.take(fold.train), problem.rule
            moments = exact_moments(train, problem.weights[fold.train], impute=rule.impute)
            scaling = _exact_scaling(train, *moments, rule, removal)[0]
        scaled.append(_scaled(problem, fold, scaling, removal, shares_sums=k in shared))
    return scaled


def _shared_scalings(
    problem: Problem, folds: Sequence[Fold], removals: list[Any]
) -> dict[int, Scaling]:
    """The scalings of those folds that can start from the whole sample's without losing digits."""
    xp, whole, effects = problem.backend.xp, problem.scaling, None
    counts = np.stack([np.bincount(fold.train, minlength=len(problem.Y)) for fold in folds])
    weights = counts * problem.weights
    if problem.removal is None or whole.basis is None:
        means, variances = column_moments(problem.X, weights, whole.mean, impute=False)
    else:
        X = replace(problem.standardised(whole), matrix=problem.X.widened())
        means, effects, variances = shared_residual_moments(X, problem.removal, removals, weights)
        variances = keep_where(whole.multiplier > 0, variances)
    kept = variances >= _LEAST_SHARED_VARIANCE * problem.x_variance
    kept &= is_varying(means, variances, problem.rule)
    shares = to_numpy(xp.all(kept | (whole.multiplier == 0), axis=1))
    found = {}
    for k in np.flatnonzero(shares).tolist():
        if problem.removal is None or removals[k].rank == problem.removal.rank:
            found[k] = scaling_from_moments(means[k, :], variances[k, :], problem.rule)
            if effects is not None:
                found[k] = replace(found[k], basis=removals[k].basis, effects=effects[k, ...])
    return found


def _exact_scaling(
    train: Matrix, mean: Array, variance: Array, rule: ScalingRule, removal: Removal | None
) -> tuple[Scaling, Array]:
    """The scaling of the rows `train`, and the variances that the confounds leave there."""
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


def _scaled(
    problem: Problem, fold: Fold, scaling: Scaling, removal: Removal | None, *, shares_sums: bool
) -> ScaledFold:
    Y = without_confounds(problem.Y, removal)
    y_train, held_out = split_outcomes(
        Y, problem.weights, fold, problem.y_deviation, problem.y_rounding
    )
    shares_sums = shares_sums and bool(np.all(held_out.gain**2 >= _LEAST_SHARED_VARIANCE))
    return ScaledFold(fold, scaling, shares_sums, y_train, held_out, removal)
