"""Held-out errors of ridge regression for a grid of ridges, from a Krylov space in each fold.

They equal the errors that `hat.py` finds from one factorisation, also under confounds. In shapes,
N counts all rows, m a fold's test rows, J the columns of outcomes and G the ridges. A ridge is
given as the γ that is added to the diagonal of XX'. Rows carry the square roots of their weights.

A fold's Krylov space has an orthonormal basis Q of d vectors, in which (XX' + γI) A = W is solved
approximately for the outcomes W. A "level" of a confound is one of its categories, such as a site.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcovr_gpu.backend import Array, namespace, take, to_numpy
from pcovr_gpu.solver.data import Confounds, Fold, invert_deviation
from pcovr_gpu.solver.factorise import fixed_directions, in_x
from pcovr_gpu.solver.iterate import KrylovSpace, RitzPairs, alike_spaces, stacked_ritz_pairs
from pcovr_gpu.solver.primitives import stack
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
        exclusive_in_test = exclusive[np.searchsorted(left_out, fold.test)]
        # The test rows' numbers join this upload as floats, since every upload makes a device wait.
        on_device = backend.asarrays(
            y_train, inverse_norms, targets[fold.test], exclusive_in_test, fold.test
        )
        self.y_train, self.inverse_norms, self._y_test, self._exclusive_in_test, test = on_device
        self._test_on_device = backend.xp.astype(test, backend.xp.int32)
        self._exclusive = None  # (N, any) the levels of confounds that only left-out rows have
        if exclusive.size > 0:
            in_all_rows = np.zeros((len(W), exclusive.shape[1]))
            in_all_rows[left_out] = exclusive
            self._exclusive = backend.asarray(in_all_rows)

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

    def errors(self, solved: Array) -> Array:
        """Return the test rows' weighted errors (G, m, J), given the solutions Q'A (G, d, J)."""
        xp, basis = namespace(solved), self.space.columns.mT
        in_test = take(basis, self._test_on_device, axis=1)  # (d, m)
        if self._exclusive is not None:
            in_test = in_test - basis @ self._exclusive @ self._exclusive_in_test.mT
        # All ridges are laid side by side, so that one product serves them.
        n_ridges, size, n_columns = solved.shape
        predicted = xp.reshape(solved.mT, (-1, size)) @ in_test
        return self._y_test - xp.reshape(predicted, (n_ridges, n_columns, in_test.shape[1])).mT


@dataclass(frozen=True, eq=False)
class Check:
    """The current losses of a `FoldGrid`, and how near its folds are to convergence."""

    residuals: np.ndarray  # (folds, G) relative residuals of the linear systems
    losses: np.ndarray  # (G, J) mean squared errors, of solutions that may not have converged
    # (folds, J) The share of each outcome that a space cannot yet fit at the weakest ridge. A
    # signal that the space has not found could still hide in it.
    unresolved: np.ndarray


@dataclass(frozen=True, eq=False)
class FoldGrid:
    """Held-out errors of several folds at a grid of ridges, with the methods of `RidgeGrid`."""

    folds: list[HeldOutFold]
    gammas: Array  # (G,) the strongest first
    final_losses: np.ndarray | None = None  # (G, J), once the spaces have converged

    def check(self) -> Check:
        """Compute the losses and the measures of convergence, with one read from the device."""
        xp, n_ridges = namespace(self.gammas), self.gammas.shape[0]
        positions, measures, squared_errors = [], [], 0
        for in_stack, pairs, coordinates in self._stacks():
            folds = [self.folds[k] for k in in_stack]
            inverse_norms = stack([fold.inverse_norms for fold in folds])
            solved = pairs.solve(coordinates, self.gammas[:, None])
            residuals = xp.max(pairs.residuals(solved) * inverse_norms[:, None, :], axis=-1)
            unresolved = pairs.least_squared_residuals(coordinates, self.gammas[-1:])
            measures.append(xp.concat([residuals, unresolved * inverse_norms**2], axis=1))
            positions += in_stack
            for k, fold in enumerate(folds):
                errors = fold.errors(solved[k, ...])
                squared_errors += xp.sum(errors * errors, axis=1)
        packed = xp.concat([xp.reshape(each, (-1,)) for each in (squared_errors, *measures)])
        n_columns = self.folds[0].y_train.shape[1]
        host_squared_errors, host_measures = np.split(
            to_numpy(packed).astype(np.float64), [n_ridges * n_columns]
        )
        by_fold = host_measures.reshape(len(self.folds), -1)[np.argsort(positions)]
        test_weight = sum(fold.weights[fold.test].sum() for fold in self.folds)
        return Check(
            residuals=by_fold[:, :n_ridges],
            losses=host_squared_errors.reshape(n_ridges, n_columns) / test_weight,
            unresolved=by_fold[:, n_ridges:],
        )

    def converged(self, last_check: Check, n_ridges: int) -> "FoldGrid":
        """Return the grid of the first `n_ridges`, which had converged at the `last_check`."""
        gammas, losses = self.gammas[:n_ridges], last_check.losses[:n_ridges]
        return replace(self, gammas=gammas, final_losses=losses)

    def losses(self, *, keep: bool) -> np.ndarray:
        """Return the mean squared errors (G, J). `keep` matters only to `RidgeGrid`."""
        assert self.final_losses is not None
        return self.final_losses

    def residuals(self, chosen: np.ndarray) -> np.ndarray:
        """Return the weighted held-out errors (N, J), with each column at its own ridge.

        `chosen` (J,) holds positions in `gammas`. Rows that are never held out get NaN.
        """
        gammas = take(self.gammas, chosen, axis=0)[None, :]
        errors: dict[int, Array] = {}
        for in_stack, pairs, coordinates in self._stacks():
            solved = pairs.solve(coordinates, gammas)
            errors |= {k: self.folds[k].errors(solved[i, ...]) for i, k in enumerate(in_stack)}
        joined = namespace(gammas).concat([errors[k] for k in range(len(self.folds))], axis=1)
        residuals = np.full((len(self.folds[0].weights), len(chosen)), np.nan)
        # If folds overlap, a row keeps the error of the last one that holds it out.
        residuals[np.concatenate([fold.test for fold in self.folds])] = to_numpy(joined)[0]
        return residuals

    def _stacks(self) -> Iterator[tuple[list[int], RitzPairs, Array]]:
        """Yield the positions of folds whose spaces are alike, their Ritz pairs, and their Q'W."""
        for positions in alike_spaces([fold.space for fold in self.folds]):
            folds = [self.folds[k] for k in positions]
            coordinates = stack([fold.space.columns.mT @ fold.y_train for fold in folds])
            yield positions, stacked_ritz_pairs([fold.space for fold in folds]), coordinates
