"""Exact held-out residuals of ridge regression, for every ridge, without refitting.

With H = FF' + U diag(h²) U', those of a set of rows b are (I - H_bb)⁻¹ (y - Hy)_b.
"""

import numpy as np

from pcovr_gpu.backend import Array, namespace, take
from pcovr_gpu.solver.factorise import Span
from pcovr_gpu.solver.primitives import add_to_diagonal, slices

_ONLY_HERE = 1 - 1e-9  # a direction of the confounds that lies wholly in the held-out rows


class Hat:
    """Ridge regression on `span` of the weighted columns `W` (N, J), 0 outside its members."""

    def __init__(self, span: Span, W: Array) -> None:
        self.span, self.W, self.coefficients = span, W, span.project(W)

    def residuals(self, sets: np.ndarray, gammas: Array) -> Array:
        """(S, m, G, J): of each of `sets` (S, m) when it is held out, at each of `gammas` (G,).

        A level of a confound that only the set has takes its effect from the set itself.
        """
        xp, span = namespace(gammas), self.span
        unpenalised = span.backend.zeros((gammas.shape[0], span.fixed.shape[1]))
        left = xp.concat([unpenalised, gammas[:, None] / (span.s**2 + gammas[:, None])], axis=1)
        if sets.shape[1] <= span.size:
            return self._among_rows(sets, left)
        return xp.stack([self._among_coefficients(rows, left) for rows in sets])

    def _among_rows(self, sets: np.ndarray, left: Array) -> Array:
        """Solve in the space of each set's rows. `left` (G, k) is 1 - h²."""
        xp, span, (n_sets, m) = namespace(left), self.span, sets.shape
        rows = span.rows(sets.ravel())
        errors = self._times(rows, left.mT[..., None] * self.coefficients[:, None, :])
        if not span.is_complete:
            errors += (take(self.W, sets.ravel(), axis=0) - rows @ self.coefficients)[:, None, :]
        errors, rows = (xp.reshape(a, (n_sets, m, *a.shape[1:])) for a in (errors, rows))
        common = span.backend.asarray(_null_projectors(span.fixed[sets]))
        if not span.is_complete:
            common = common + span.backend.asarray(np.eye(m)) - rows @ rows.mT
        if m == 1:
            errors /= (common + (rows[:, 0, :] ** 2 @ left.mT)[:, None, :])[..., None]
            return errors
        for part in slices(left.shape[0], span.block_size // (sets.size * span.size)):
            matrices = (rows[:, None, ...] * left[part, None, :]) @ rows[:, None, ...].mT
            right = xp.permute_dims(errors[:, :, part, :], (0, 2, 1, 3))
            solved = xp.linalg.solve(matrices + common[:, None, ...], right)
            errors[:, :, part, :] = xp.permute_dims(solved, (0, 2, 1, 3))
        return errors

    def _among_coefficients(self, rows: np.ndarray, left: Array) -> Array:
        """The same for one set with more rows than there are coefficients, in two passes."""
        xp, span, c = namespace(left), self.span, self.span.fixed.shape[1]
        normal = span.backend.zeros((span.size, span.size))
        normal[:c, :c] = span.backend.asarray(_null_projectors(span.fixed[rows].T[None])[0])
        right = self.coefficients
        for part in span.in_blocks(rows):
            block = span.rows(part)
            normal -= block.mT @ block
            right = right - block.mT @ take(self.W, part, axis=0)
        refits = [
            xp.linalg.solve(add_to_diagonal(normal, 1 / (1 - left[g, :])), right)
            for g in range(left.shape[0])
        ]
        coefficients = xp.stack(refits, axis=1)
        errors = [
            take(self.W, part, axis=0)[:, None, :] - self._times(span.rows(part), coefficients)
            for part in span.in_blocks(rows)
        ]
        return _without_own_levels(xp.concat(errors, axis=0), span, rows)

    @staticmethod
    def _times(rows: Array, coefficients: Array) -> Array:
        """(n, G, J) for `coefficients` (k, G, J), as one matrix product."""
        xp, (k, *shape) = namespace(rows), coefficients.shape
        return xp.reshape(rows @ xp.reshape(coefficients, (k, -1)), (rows.shape[0], *shape))


class HeldOut:
    """The same, with y freed of confounds inside each fit as the model does it."""

    def __init__(self, span: Span, W: np.ndarray) -> None:
        backend, confounds = span.backend, span.confounds
        self.n_columns, self.confounds = W.shape[1], confounds
        if confounds is not None and not (confounds.in_x and confounds.in_y):
            self.of_confounds = Hat(span.without_x(confounds), backend.asarray(W))
            self.of_mean = Hat(span.without_x(None), self.of_confounds.W)
            if not confounds.in_x:  # y's residuals need those of the confounds on X as well
                is_member = np.isin(np.arange(len(W)), span.members)[:, None]
                W = np.hstack([W, self.of_confounds.span.fixed * is_member])
        self.hat = Hat(span, backend.asarray(W))

    def residuals(self, sets: np.ndarray, gammas: Array) -> Array:
        errors, confounds = self.hat.residuals(sets, gammas), self.confounds
        if confounds is None or (confounds.in_x and confounds.in_y):
            return errors
        of_confounds = self.of_confounds.residuals(sets, gammas[:1])
        if confounds.in_x:  # the coefficients are the same, but the confounds predict nothing
            return errors - of_confounds + self.of_mean.residuals(sets, gammas[:1])
        span = self.of_confounds.span
        moved = span.backend.asarray(span.fixed[sets]).mT @ of_confounds[:, :, 0, :]
        return errors[..., : self.n_columns] + errors[..., self.n_columns :] @ moved[:, None, ...]


def _null_projectors(fixed: np.ndarray) -> np.ndarray:
    """(S, m, m) onto the null space of I - FF', for each of `fixed` (S, m, c)."""
    projectors = np.zeros((len(fixed), fixed.shape[1], fixed.shape[1]))
    for i in np.flatnonzero(np.sum(fixed**2, axis=(1, 2)) > _ONLY_HERE):
        null = _own_directions(fixed[i])
        projectors[i] = null @ null.T
    return projectors


def _own_directions(fixed: np.ndarray) -> np.ndarray:
    u, s, _ = np.linalg.svd(fixed, full_matrices=False)
    return np.asarray(u[:, s > _ONLY_HERE])


def _without_own_levels(errors: Array, span: Span, rows: np.ndarray) -> Array:
    xp, own = namespace(errors), span.backend.asarray(_own_directions(span.fixed[rows]))
    flat = xp.reshape(errors, (len(rows), -1))
    return xp.reshape(flat - own @ (own.mT @ flat), errors.shape)
