"""Regress confounds out of X and Y.

That is part of standardising a fold. Like the mean, the effects of the confounds are estimated on
the fold's training rows, and subtracted from all rows.

In shapes, N counts all rows, n the training rows, P the predictors, Q the outcomes, C the columns
of the confounds and B the folds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcovr_gpu.backend import Array
from pcovr_gpu.solver.data.blockwise import Matrix
from pcovr_gpu.solver.data.chunkwise import chunkwise
from pcovr_gpu.solver.data.moments import FLOAT64_ROUNDING, ScalingRule
from pcovr_gpu.solver.data.outcomes import invert_deviation, observed_patterns
from pcovr_gpu.solver.data.products import Standardised
from pcovr_gpu.solver.primitives import eps_of, keep_where, positive_part

# A singular value of the confounds below this share of the largest marks a linear dependence.
_RANK_TOLERANCE = 1e-10
# A residual below this share of a column's spread is rounding error, which must not be scaled up.
_RESIDUAL_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Confounds:
    """The confounds of all rows as a matrix of numbers, and whether X or Y is to lose them.

    A categorical confound has one indicator column, of 0 or 1, for each of its levels.
    """

    values: np.ndarray  # (N, C)
    categories: dict[str, slice]  # each categorical confound's columns
    in_x: bool = True  # whether they are removed from X
    in_y: bool = True  # whether they are removed from Y

    @property
    def side(self) -> str:
        """Where the confounds are removed, as a value of `deconfound`: "both", "x" or "y"."""
        if self.in_x and self.in_y:
            return "both"
        return "x" if self.in_x else "y"

    def take(self, rows: np.ndarray) -> "Confounds":
        return replace(self, values=self.values[rows])

    def unseen(self, mean: np.ndarray) -> dict[str, np.ndarray]:
        """Mark the rows (N,) whose level no training row has, for each categorical confound.

        `mean` (C,) is the mean of `values` in the training rows, so it is 0 for such a level.
        """
        return {
            name: self.values[:, columns] @ (mean[columns] > 0) == 0
            for name, columns in self.categories.items()
        }

    def centred(self, mean: np.ndarray) -> np.ndarray:
        """Subtract the training `mean` (C,) from the values. An unseen level counts as average."""
        centred = self.values - mean
        for name, rows in self.unseen(mean).items():
            centred[rows, self.categories[name]] = 0
        return np.asarray(centred)

    def effect(self, Y: np.ndarray, train: np.ndarray) -> np.ndarray:
        """Estimate what the confounds add to the outcomes `Y` (..., N, Q), in every row.

        Each outcome is regressed on those rows of `train` in which it is not missing.
        """
        effect = np.zeros(Y.shape)
        for columns, observed in observed_patterns(Y.reshape(-1, *Y.shape[-2:])[0]):
            effect[..., columns] = self.removal(train[observed[train]]).effect(Y[..., columns])
        return effect

    def removal(self, train: np.ndarray, weights: np.ndarray | None = None) -> "Removal":
        """Prepare the regression on the confounds in the rows `train`, under `weights` (N,)."""
        weights = np.ones(len(train)) if weights is None else weights[train]
        mean = weights @ self.values[train] / weights.sum()
        centred = self.centred(mean)
        weighted = centred[train] * np.sqrt(weights)[:, None]
        varies = np.ptp(self.values[train], axis=0) > FLOAT64_ROUNDING * np.abs(mean)
        scale = invert_deviation(np.linalg.norm(weighted, axis=0) * varies)
        _, s, vt = np.linalg.svd(weighted * scale, full_matrices=False)
        rank = int(np.sum(s > _RANK_TOLERANCE * s[0]))
        mixing = np.zeros((len(mean), len(mean)))
        mixing[:, :rank] = scale[:, None] * vt[:rank].T / s[:rank]
        return Removal(self, train, weights, mean, mixing, centred @ mixing, rank)


@dataclass(frozen=True, eq=False)
class Removal:
    """A weighted regression on the confounds in some training rows, ready for any outcomes.

    It holds an orthonormal basis of the confounds. Columns beyond `rank` are zeros, so that the
    arrays of all folds have one shape.
    """

    confounds: Confounds
    train: np.ndarray  # (n,) row numbers
    weights: np.ndarray  # (n,) of the training rows
    mean: np.ndarray  # (C,) of the confounds in the training rows
    mixing: np.ndarray  # (C, C) takes centred confounds to `basis`
    basis: np.ndarray  # (N, C) centred and orthonormal on the weighted training rows
    rank: int

    def mean_of(self, Y: np.ndarray) -> np.ndarray:
        """Return the weighted mean (..., Q) of the training rows of `Y` (..., N, Q)."""
        return np.asarray(self.weights @ Y[..., self.train, :] / self.weights.sum())

    def coefficients(self, Y: np.ndarray) -> np.ndarray:
        """Regress `Y` (..., N, Q) on `basis`, and return the coefficients (..., C, Q)."""
        centred = Y[..., self.train, :] - self.mean_of(Y)[..., None, :]
        return np.asarray(self.basis[self.train].T * self.weights @ centred)

    def effect(self, Y: np.ndarray) -> np.ndarray:
        """Return what the confounds add to the training mean of `Y` (..., N, Q), in every row."""
        return np.asarray(self.basis @ self.coefficients(Y))


def removed_rank(removal: Removal | None) -> int:
    """Return by how much the removal of the confounds lowers the rank of a wide X."""
    return removal.rank if removal is not None and removal.confounds.in_x else 0


def without_confounds(Y: np.ndarray, removal: Removal | None) -> np.ndarray:
    """Subtract the confounds' effects from outcomes (..., N, Q), if Y is to lose them.

    The outcomes keep their training mean.
    """
    if removal is None or not removal.confounds.in_y:
        return Y
    train = removal.train
    residuals = Y - removal.effect(Y)
    range_before = np.ptp(Y[..., train, :], axis=-2, keepdims=True)
    range_after = np.ptp(residuals[..., train, :], axis=-2, keepdims=True)
    is_explained = range_after <= _RESIDUAL_TOLERANCE * range_before
    if np.any(is_explained):
        # Only rounding error is left of these outcomes, so make them exactly constant.
        residuals[..., train, :] = np.where(
            is_explained, residuals[..., train[:1], :], residuals[..., train, :]
        )
    return np.asarray(residuals)


def exact_residual_moments(
    matrix: Matrix, removal: Removal, mean: Array, variance: Array, rule: ScalingRule
) -> tuple[Array, Array]:
    """Regress X on the confounds, and return the effects (C, P) and residual variances (P,).

    `matrix` holds the training rows, whose columns have this `mean` and `variance` (P,). A second
    pass regresses the residuals again, to recover the digits that strong confounds cancel. A
    residual variance within rounding error is returned as 0.
    """
    basis = removal.basis[removal.train]
    weights, bases = removal.weights[None], basis[None]
    X = Standardised(matrix.widened(), mean, None, rule.impute)
    effects = _residual_moments(X, weights, bases)[1][0, ...]
    X = replace(X, basis=matrix.backend.asarray(basis), effects=effects)
    _, corrections, variances = _residual_moments(X, weights, bases)
    residual_variance = variances[0, :]
    rounding = max(rule.rounding, eps_of(mean))
    noise = max(rounding, _RESIDUAL_TOLERANCE) ** 2 * variance + (rounding * mean) ** 2
    return effects + corrections[0, ...], keep_where(residual_variance > noise, residual_variance)


def shared_residual_moments(
    X: Standardised, whole: Removal, folds: Sequence[Removal], weights: np.ndarray
) -> tuple[Array, Array, Array]:
    """Regress X on the confounds in each of B folds, in one pass over X.

    `weights` (B, N) are 0 outside a fold's training rows. The results are the means (B, P), the
    effects (B, C, P) and the residual variances (B, P).

    `whole` is the regression in all rows. Its effects are already subtracted from `X`, so that
    strong confounds cost no digits. The results are therefore right only for folds whose confounds
    have the same rank as the whole sample's.
    """
    backend = X.matrix.backend
    bases = np.stack([fold.basis for fold in folds])
    means, effects, variances = _residual_moments(X, weights, bases)
    # Add back the whole sample's mean and effects, expressed in each fold's own mean and basis.
    basis_means = np.stack([fold.mean_of(whole.basis) for fold in folds])
    means += X.mean + backend.asarray(basis_means) @ X.effects
    basis_changes = np.stack([fold.coefficients(whole.basis) for fold in folds])
    effects += backend.asarray(basis_changes) @ X.effects
    return means, effects, variances


def _residual_moments(
    X: Standardised, weights: np.ndarray, bases: np.ndarray
) -> tuple[Array, Array, Array]:
    """Regress the centred `X` on a constant and each of `bases` (B, N, C), under `weights` (B, N).

    The results are the means (B, P), the effects (B, C, P) and the residual variances (B, P). As
    the regressors are orthonormal, each coefficient is a weighted sum of a column of X.
    """
    backend, n_columns = X.matrix.backend, X.matrix.shape[1]
    xp, totals = backend.xp, weights.sum(axis=1, keepdims=True)
    unit_constant = np.broadcast_to(totals[..., None] ** -0.5, (*weights.shape, 1))
    regressors = np.concatenate([unit_constant, bases], axis=-1) * weights[..., None]
    regressors = backend.asarray(regressors.mT.reshape(-1, weights.shape[1]))
    sums, squares = _products_and_squares(X, regressors, backend.asarray(weights))
    sums = xp.reshape(sums, (len(weights), -1, n_columns))
    variances = positive_part(squares - xp.sum(sums * sums, axis=1)) / backend.asarray(totals - 1)
    return sums[:, 0, :] * backend.asarray(totals**-0.5), sums[:, 1:, :], variances


@chunkwise(".n, .n -> .p, .p")
def _products_and_squares(
    X: Standardised, regressors: Array, weights: Array
) -> tuple[Array, Array]:
    """Multiply the centred X by `regressors` (k, N), and its squared values by `weights` (B, N).

    The results are (k, P) and (B, P).
    """
    sums = X.matrix.backend.zeros((regressors.shape[0], X.matrix.shape[1]))
    squares = X.matrix.backend.zeros((weights.shape[0], X.matrix.shape[1]))

    def add_block(rows: slice, columns: slice, block: Array) -> None:
        values = X.centre(block, columns, rows)
        sums[:, columns] += regressors[:, rows] @ values
        values *= values
        squares[:, columns] += weights[:, rows] @ values

    X.matrix.for_cached_blocks(add_block)
    return sums, squares
