"""Held-out errors of ridge regression for a grid of ridges, from a Krylov space in each fold.

They equal the errors that `hat.py` finds from one factorisation, also under confounds. In shapes,
N counts all rows, m a fold's test rows, J the columns of outcomes and G the ridges. A ridge is
given as the γ that is added to the diagonal of XX'. Rows carry the square roots of their weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, as_like, namespace, take, to_numpy
from pcovr_gpu.solver.data import Confounds, Fold, invert_deviation
from pcovr_gpu.solver.factorise import fixed_directions, in_x
from pcovr_gpu.solver.iterate import KrylovSpace
from pcovr_gpu.solver.ridge.grid import held_out_sets
from pcovr_gpu.solver.ridge.hat import exclusive_directions


def folds_among(rows: np.ndarray, folds: Sequence[Fold]) -> list[Fold]:
    """Restrict `folds` to the `rows` that have an outcome.

    A fold is dropped if it then trains on all of those rows or on none.
    """
    return [
        Fold(np.setdiff1d(rows, left_out), left_out[scored])
        for sets in held_out_sets(rows, None, folds)
        for left_out, scored in zip(sets.rows, sets.scored, strict=True)
    ]


def without_own_levels(errors: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Remove from some held-out rows' `errors` (m, J) the effects of levels that only they have.

    No training row can tell the effect of such a level of a confound, so the held-out rows supply
    it themselves. `fixed` (m, c) is their part of the orthonormal basis of mean and confounds.
    """
    exclusive = exclusive_directions(fixed)
    return np.asarray(errors - exclusive @ (exclusive.T @ errors))


class HeldOutFold:
    """One fold's ridge regression, solved in a Krylov space and scored on the fold's test rows.

    `space` belongs to the fold's training rows. The outcomes `W` (N, J) are observed in `rows`.
    """

    def __init__(self, space: KrylovSpace, fold: Fold, rows: np.ndarray, W: np.ndarray) -> None:
        backend, confounds = space.kernel.problem.backend, space.confounds
        self.space, self.test, self.weights = space, fold.test, space.kernel.problem.weights
        left_out = np.setdiff1d(rows, fold.train)  # the test rows, and any that are not scored
        adjusted = self._adjusted_outcomes(confounds, W, rows, left_out)
        if confounds is None or confounds.in_y:
            targets = adjusted
        else:
            targets = self._adjusted_outcomes(None, W, rows, left_out)
        y_train = adjusted * np.isin(np.arange(len(W)), fold.train)[:, None]
        fixed = fixed_directions(in_x(confounds), rows, self.weights)
        exclusive = exclusive_directions(fixed[left_out])
        inverse_norms = invert_deviation(np.linalg.norm(y_train, axis=0))
        self._y_train, self._y_test, self._exclusive, self._inverse_norms = backend.asarrays(
            y_train, targets[fold.test], exclusive, inverse_norms
        )
        self._left_out = as_like(left_out, self._exclusive)
        self._test_among_left_out = as_like(np.searchsorted(left_out, fold.test), self._exclusive)

    def _adjusted_outcomes(
        self, confounds: Confounds | None, W: np.ndarray, rows: np.ndarray, left_out: np.ndarray
    ) -> np.ndarray:
        """Return `W` (N, J) less what the training rows' mean and `confounds` predict of it."""
        train = self.space.members
        fixed = fixed_directions(confounds, train, self.weights)
        adjusted = W - fixed @ (fixed[train].T @ W[train])
        adjusted[left_out] = without_own_levels(
            adjusted[left_out], fixed_directions(confounds, rows, self.weights)[left_out]
        )
        return np.asarray(adjusted)

    def errors(self, gammas: Array) -> tuple[Array, Array]:
        """Return the test rows' weighted errors (G, m, J) at the ridges `gammas` (G, 1 or J).

        Also return how far each ridge's solution is from convergence (G,): the largest residual of
        its linear system, relative to the length of the outcome.
        """
        space, xp = self.space, namespace(gammas)
        solved = space.solve(space.columns.mT @ self._y_train, gammas)
        predicted = take(space.columns, self._left_out, axis=0) @ solved
        predicted = predicted - self._exclusive @ (self._exclusive.mT @ predicted)
        residuals = xp.max(space.residuals(solved) * self._inverse_norms, axis=-1)
        return self._y_test - take(predicted, self._test_among_left_out, axis=1), residuals

    def unresolved(self, gamma: Array) -> Array:
        """Return the share (J,) of each outcome that the space cannot yet fit at `gamma` (1, 1).

        A signal that the space has not found could still hide in that share.
        """
        coordinates = self.space.columns.mT @ self._y_train
        return self.space.least_squared_residuals(coordinates, gamma) * self._inverse_norms**2


@dataclass(frozen=True, eq=False)
class Check:
    """The current losses of a `FoldGrid`, and how near its folds are to convergence."""

    residuals: np.ndarray  # (folds, G) relative residuals of the linear systems
    losses: np.ndarray  # (G, J) mean squared errors, of solutions that may not have converged
    unresolved: np.ndarray  # (folds, J) `HeldOutFold.unresolved` at the weakest ridge


@dataclass(frozen=True, eq=False)
class FoldGrid:
    """Held-out errors of several folds at a grid of ridges, with the methods of `RidgeGrid`."""

    folds: list[HeldOutFold]
    gammas: Array  # (G,) the strongest first

    def check(self) -> Check:
        """Compute the losses and the measures of convergence, with one read from the device."""
        xp = namespace(self.gammas)
        residuals, squared_errors = [], 0
        for fold in self.folds:
            errors, fold_residuals = fold.errors(self.gammas[:, None])
            squared_errors += xp.sum(errors * errors, axis=1)
            residuals.append(fold_residuals)
        unresolved = [fold.unresolved(self.gammas[-1:, None]) for fold in self.folds]
        packed = xp.concat([*residuals, *unresolved, xp.reshape(squared_errors, (-1,))])
        n_folds, n_ridges, n_columns = len(self.folds), self.gammas.shape[0], unresolved[0].shape[0]
        host_residuals, host_unresolved, host_squared_errors = np.split(
            to_numpy(packed).astype(np.float64), [n_folds * n_ridges, -n_ridges * n_columns]
        )
        test_weight = sum(fold.weights[fold.test].sum() for fold in self.folds)
        return Check(
            residuals=host_residuals.reshape(n_folds, -1),
            losses=host_squared_errors.reshape(n_ridges, n_columns) / test_weight,
            unresolved=host_unresolved.reshape(n_folds, -1),
        )

    def losses(self, *, keep: bool) -> np.ndarray:
        """Return the mean squared errors (G, J). `keep` matters only to `RidgeGrid`."""
        return self.check().losses

    def residuals(self, chosen: np.ndarray) -> np.ndarray:
        """Return the weighted held-out errors (N, J), with each column at its own ridge.

        `chosen` (J,) holds positions in `gammas`. Rows that are never held out get NaN.
        """
        residuals = np.full((len(self.folds[0].weights), len(chosen)), np.nan)
        for fold in self.folds:
            errors, _ = fold.errors(take(self.gammas, chosen, axis=0)[None, :])
            residuals[fold.test] = to_numpy(errors)[0]
        return residuals
