"""Exact held-out residuals of ridge regression, for every ridge, without refitting.

The hat matrix H = FF' + U diag(h²) U' takes outcomes y to their fitted values. F (N, c) is an
orthonormal basis of the mean and the confounds, X = U diag(s) V', and h² = s² / (s² + γ) at the
ridge γ. If a set of rows b is held out of the fit, its residuals are (I - H_bb)⁻¹ (y - Hy)_b.

The "span" holds the columns [F, U], and its "members" are the rows on which they are orthonormal.
A "level" of a confound is one of its categories, such as a site.

In shapes, S counts the held-out sets, m the rows of a set, G the ridges, J the columns of outcomes
and k the columns of [F, U].
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial

import numpy as np

from pcovr_gpu.backend import Array, namespace, take, to_numpy
from pcovr_gpu.solver.factorise import Span
from pcovr_gpu.solver.primitives import add_to_diagonal, slices

# A unit vector lies wholly in the held-out rows if its length there is above this.
_FULL_LENGTH = 1 - 1e-9
_BYTES_PER_VALUE = 8


class Inverses:
    """A cache of the inverted linear systems of held-out sets, of at most `room` bytes.

    The systems do not depend on the outcomes, so all permutations of the outcomes share them.
    """

    def __init__(self, room: int) -> None:
        self.room = room  # the bytes that are still free
        self._cache: dict[Hashable, Array] = {}

    def get(self, key: Hashable, n_values: int, systems: Callable[[], Iterable[Array]]) -> Array:
        """Return the inverses (S, G, m, m) under `key`, or None if there is no room for them.

        If they are new, `systems` is called to yield the matrices, some ridges at a time.
        `n_values` is the size of the result.
        """
        n_bytes = _BYTES_PER_VALUE * n_values
        # Twice the room is needed at first, because joining the parts makes a copy.
        if key not in self._cache and 2 * n_bytes <= self.room:
            parts = [namespace(matrices).linalg.inv(matrices) for matrices in systems()]
            self._cache[key] = namespace(parts[0]).concat(parts, axis=1)
            self.room -= n_bytes
        return self._cache.get(key)


class Hat:
    """Computes held-out residuals of the ridge regression of the outcomes `W` (N, J) on `span`.

    `W` is weighted, and is 0 outside the span's members. Given `inverses`, the inverted systems
    are cached there for the next `W`.
    """

    def __init__(self, span: Span, W: Array, inverses: Inverses | None = None) -> None:
        self.span, self.W = span, W
        self.coefficients = span.project(W)  # (k, J) [F, U]'W
        self.inverses = inverses
        # The coefficients times 1 - h², (k, G, J). Only those of the latest ridges are cached.
        self._unfitted_coefficients: dict[bytes, Array] = {}

    def residuals(self, sets: np.ndarray, gammas: Array) -> Array:
        """Return the residuals (S, m, G, J) of each of `sets` (S, m) when it is held out.

        `gammas` (G,) are the ridges. A level of a confound that only one set has takes its effect
        from that set itself.
        """
        xp, span = namespace(gammas), self.span
        # `shrinkage` (G, k) is 1 - h², the share of each coefficient that a ridge takes away.
        of_fixed = span.backend.zeros((gammas.shape[0], span.fixed.shape[1]))
        shrinkage = xp.concat([of_fixed, gammas[:, None] / (span.s**2 + gammas[:, None])], axis=1)
        ridge_key = to_numpy(gammas).tobytes()
        if sets.shape[1] <= span.size:
            return self._small_set_residuals(sets, shrinkage, ridge_key)
        return xp.stack([self._large_set_residuals(rows, shrinkage, ridge_key) for rows in sets])

    def release(self) -> None:
        """Free the array that successive calls of `residuals` at the same ridges share."""
        self._unfitted_coefficients.clear()

    def _small_set_residuals(self, sets: np.ndarray, shrinkage: Array, ridge_key: bytes) -> Array:
        """Return the residuals (S, m, G, J) of sets with m <= k, by solving I - H_bb for each."""
        xp, span = namespace(shrinkage), self.span
        n_sets, m = sets.shape
        span_rows = span.rows(sets.ravel())
        if ridge_key not in self._unfitted_coefficients:
            self.release()
            unfitted = span.backend.zeros((*shrinkage.mT.shape, self.W.shape[1]))
            unfitted += shrinkage.mT[..., None]
            unfitted *= self.coefficients[:, None, :]
            self._unfitted_coefficients[ridge_key] = unfitted
        # y - Hy is what the ridge takes away, plus the part of y that lies outside the span.
        errors = _predict(span_rows, self._unfitted_coefficients[ridge_key])
        if not span.is_complete:
            outside = take(self.W, sets.ravel(), axis=0) - span_rows @ self.coefficients
            errors += outside[:, None, :]
            del outside
        errors = xp.reshape(errors, (n_sets, m, *errors.shape[1:]))
        span_rows = xp.reshape(span_rows, (n_sets, m, *span_rows.shape[1:]))
        if m == 1:
            # For a single row, I - H_bb is a number.
            ridge_part = (span_rows[:, 0, :] ** 2 @ shrinkage.mT)[:, None, :]
            errors /= (self._system_without_ridge(sets, span_rows) + ridge_part)[..., None]
            return errors
        right_sides = xp.permute_dims(errors, (0, 2, 1, 3))

        def systems() -> Iterator[Array]:
            for _, matrices in self._row_systems(sets, span_rows, shrinkage):
                yield matrices

        n_values = sets.size * m * shrinkage.shape[0]
        inverses = self._cached_inverses(sets, ridge_key, n_values, systems)
        if inverses is not None:
            return xp.permute_dims(inverses @ right_sides, (0, 2, 1, 3))
        for ridges, matrices in self._row_systems(sets, span_rows, shrinkage):
            solved = xp.linalg.solve(matrices, right_sides[:, ridges, ...])
            errors[:, :, ridges, :] = xp.permute_dims(solved, (0, 2, 1, 3))
        return errors

    def _system_without_ridge(self, sets: np.ndarray, span_rows: Array) -> Array:
        """Return the part (S, m, m) of I - H_bb that is the same at every ridge.

        A level of a confound that only one set has would make that set's system singular. Adding
        the projector onto that direction makes it invertible.
        """
        span = self.span
        projectors = span.backend.asarray(_null_projectors(span.fixed[sets]))
        if span.is_complete:
            return projectors
        return projectors + span.backend.asarray(np.eye(sets.shape[1])) - span_rows @ span_rows.mT

    def _row_systems(
        self, sets: np.ndarray, span_rows: Array, shrinkage: Array
    ) -> Iterator[tuple[slice, Array]]:
        """Yield slices of the ridges, each with its matrices I - H_bb (S, ridges, m, m).

        `span_rows` (S, m, k) are the sets' rows of [F, U].
        """
        without_ridge = self._system_without_ridge(sets, span_rows)[:, None, ...]
        max_ridges = self.span.block_size // (sets.size * self.span.size)
        for ridges in slices(shrinkage.shape[0], max_ridges):
            scaled = span_rows[:, None, ...] * shrinkage[ridges, None, :]
            yield ridges, scaled @ span_rows[:, None, ...].mT + without_ridge

    def _cached_inverses(
        self,
        sets: np.ndarray,
        ridge_key: bytes,
        n_values: int,
        systems: Callable[[], Iterable[Array]],
    ) -> Array:
        """Return the inverses of these sets' `systems`, or None if they cannot be cached."""
        if self.inverses is None:
            return None
        key = self.span.members.tobytes(), sets.tobytes(), sets.shape, ridge_key
        return self.inverses.get(key, n_values, systems)

    def _normal_systems(self, rows: np.ndarray, shrinkage: Array) -> Iterator[Array]:
        """Yield each ridge's normal equations (1, 1, k, k) for the members outside `rows`."""
        span, n_fixed = self.span, self.span.fixed.shape[1]
        normal = span.backend.zeros((span.size, span.size))
        projector = _null_projectors(span.fixed[rows].T[None])[0]
        normal[:n_fixed, :n_fixed] = span.backend.asarray(projector)
        # The matrix of all members is diag(1 / h²), from which the held-out rows are subtracted.
        for span_rows in map(span.rows, span.in_blocks(rows)):
            normal -= span_rows.mT @ span_rows
        for ridge in range(shrinkage.shape[0]):
            yield add_to_diagonal(normal, 1 / (1 - shrinkage[ridge, :]))[None, None, ...]

    def _large_set_residuals(self, rows: np.ndarray, shrinkage: Array, ridge_key: bytes) -> Array:
        """Return the residuals (m, G, J) of one set with m > k, by refitting the k coefficients."""
        xp, span = namespace(shrinkage), self.span
        right_sides = self.coefficients
        for part in span.in_blocks(rows):
            right_sides = right_sides - span.rows(part).mT @ take(self.W, part, axis=0)
        systems = partial(self._normal_systems, rows, shrinkage)
        n_values = shrinkage.shape[0] * span.size**2
        inverses = self._cached_inverses(rows, ridge_key, n_values, systems)
        if inverses is None:
            coefficients = xp.stack(
                [xp.linalg.solve(system[0, 0, ...], right_sides) for system in systems()], axis=1
            )
        else:
            coefficients = xp.permute_dims(inverses[0, ...] @ right_sides, (1, 0, 2))
        errors = [
            take(self.W, part, axis=0)[:, None, :] - _predict(span.rows(part), coefficients)
            for part in span.in_blocks(rows)
        ]
        return _without_exclusive_levels(xp.concat(errors, axis=0), span, rows)


class ConfoundAdjustedHat:
    """Computes held-out residuals as `Hat` does, with confounds removed from X, y or both.

    `Hat` alone is right if there are no confounds, or if they are removed from both X and y. If
    they are removed from only one, its residuals are corrected by those of regressions without X.
    """

    def __init__(self, span: Span, W: np.ndarray, inverses: Inverses | None = None) -> None:
        backend, confounds = span.backend, span.confounds
        self.n_columns, self.confounds = W.shape[1], confounds
        if confounds is not None and not (confounds.in_x and confounds.in_y):
            self.confounds_hat = Hat(span.without_x(confounds), backend.asarray(W))
            self.mean_hat = Hat(span.without_x(None), self.confounds_hat.W)
            if not confounds.in_x:
                # The correction needs the confounds' own residuals on X, so they join the outcomes.
                is_member = np.isin(np.arange(len(W)), span.members)[:, None]
                W = np.hstack([W, self.confounds_hat.span.fixed * is_member])
        self.hat = Hat(span, backend.asarray(W), inverses)

    def residuals(self, sets: np.ndarray, gammas: Array) -> Array:
        """Return the residuals (S, m, G, J) of each of `sets` (S, m) at each of `gammas` (G,)."""
        errors, confounds = self.hat.residuals(sets, gammas), self.confounds
        if confounds is None or (confounds.in_x and confounds.in_y):
            return errors
        # Regressions without X do not depend on the ridge, so one ridge is enough for them.
        confounds_errors = self.confounds_hat.residuals(sets, gammas[:1])
        if confounds.in_x:
            # X has the same coefficients, but only the mean is added to what they predict.
            return errors - confounds_errors + self.mean_hat.residuals(sets, gammas[:1])
        # Holding out a set shifts the confounds' estimated effects on y, and so the adjusted y.
        span = self.confounds_hat.span
        effect_shift = span.backend.asarray(span.fixed[sets]).mT @ confounds_errors[:, :, 0, :]
        of_outcomes, of_confounds = errors[..., : self.n_columns], errors[..., self.n_columns :]
        return of_outcomes + of_confounds @ effect_shift[:, None, ...]


def _predict(span_rows: Array, coefficients: Array) -> Array:
    """Multiply `span_rows` (n, k) by `coefficients` (k, G, J) in one product, giving (n, G, J)."""
    xp = namespace(span_rows)
    k, *shape = coefficients.shape
    return xp.reshape(span_rows @ xp.reshape(coefficients, (k, -1)), (span_rows.shape[0], *shape))


def _null_projectors(fixed: np.ndarray) -> np.ndarray:
    """Return the projectors (S, m, m) onto the null space of I - AA', for each A in `fixed`.

    `fixed` (S, m, c) holds parts of F. The projector is 0 unless A has a singular value of 1.
    """
    projectors = np.zeros((len(fixed), fixed.shape[1], fixed.shape[1]))
    # A matrix whose squares sum to less than 1 has no such singular value, and needs no SVD.
    for i in np.flatnonzero(np.sum(fixed**2, axis=(1, 2)) > _FULL_LENGTH):
        null = exclusive_directions(fixed[i])
        projectors[i] = null @ null.T
    return projectors


def exclusive_directions(fixed: np.ndarray) -> np.ndarray:
    """Return the orthonormal directions (m, any) of the confounds that lie wholly in some m rows.

    `fixed` (m, c) holds those rows of F. An example is a site whose subjects are all among them.
    """
    u, s, _ = np.linalg.svd(fixed, full_matrices=False)
    return np.asarray(u[:, s > _FULL_LENGTH])


def _without_exclusive_levels(errors: Array, span: Span, rows: np.ndarray) -> Array:
    """Remove from `errors` (m, G, J) the effects of confound levels that only these `rows` have."""
    xp = namespace(errors)
    exclusive = span.backend.asarray(exclusive_directions(span.fixed[rows]))
    flat = xp.reshape(errors, (len(rows), -1))
    return xp.reshape(flat - exclusive @ (exclusive.mT @ flat), errors.shape)
