"""An orthonormal basis of all that a regression on X can fit, for a sample or for some of its rows.

Ridge regression's held-out errors are computed from the rows of this basis. With X = U S V', it
is [F, U]: the c "fixed" directions F of the mean and the confounds, which no ridge shrinks, and
the r left singular vectors U. Every row is multiplied by the square root of its weight.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.backend import Array, Backend, take
from pcovr_gpu.solver.data import Confounds, Problem, Standardised
from pcovr_gpu.solver.factorise.basis import Basis
from pcovr_gpu.solver.primitives import slices
from pcovr_gpu.solver.steps import gram_factors


@dataclass(frozen=True, eq=False)
class Span:
    """The columns [F, U], which are orthonormal on the rows `members` and extend to all N rows.

    F spans the mean and the confounds that are removed from X. Tall data never hold U whole:
    they keep `problem` and `v`, and form rows of U from X when these are asked for.
    """

    backend: Backend
    block_size: int  # the number of values that a temporary array may hold
    weights: np.ndarray  # (N,)
    confounds: Confounds | None
    members: np.ndarray  # the numbers of the rows that the regression is fitted on
    fixed: np.ndarray  # (N, c) F
    s: Array  # (r,) the singular values, all positive
    u: Array = None  # (N, r) U, if it is held whole
    problem: Problem | None = None  # where X is read from, if `u` is None
    v: Array = None  # (P, r) V, if `u` is None
    offset: Array | None = None  # (c, P) the coefficients of X on F, after `restricted`

    @classmethod
    def without_axes(cls, problem: Problem) -> "Span":
        """Return the span of F alone, with no singular vectors, on all rows of `problem`."""
        backend, all_rows, weights = problem.backend, problem.whole.train, problem.weights
        confounds = None if problem.removal is None else problem.removal.confounds
        fixed = fixed_directions(in_x(confounds), all_rows, weights)
        return cls(
            backend, problem.X.block_size, weights, confounds, all_rows, fixed, backend.zeros((0,))
        )

    @classmethod
    def of(cls, problem: Problem, basis: Basis) -> "Span":
        """Return the span of all rows of `problem`, given their factorisation `basis`."""
        backend, rank = problem.backend, int(problem.backend.xp.count_nonzero(basis.s))
        span = replace(cls.without_axes(problem), s=basis.s[0, :rank])
        if basis.u is None:
            assert basis.v is not None
            return replace(span, problem=problem, v=basis.v[0, :, :rank])
        # Rounding in a float32 Gram matrix tilts U toward F by enough to matter at the weakest
        # ridge, so U is made orthogonal to F again.
        u, F = basis.u[0, :, :rank], backend.asarray(span.fixed)
        return replace(span, u=u - F @ (F.mT @ u))

    @property
    def size(self) -> int:
        """The number of columns, c + r."""
        return int(self.fixed.shape[1] + self.s.shape[0])

    @property
    def is_complete(self) -> bool:
        """Whether the columns span every vector on the members, as wide data of full rank do."""
        return self.size >= len(self.members)

    def rows(self, rows: np.ndarray) -> Array:
        """Return these `rows` of [F, U], with shape (rows, c + r)."""
        F = self.backend.asarray(self.fixed[rows])
        if self.u is not None:
            return self.backend.xp.concat([F, take(self.u, rows, axis=0)], axis=1)
        predictors = self._predictor_rows(rows)
        if self.offset is not None:
            predictors -= F @ self.offset
        return self.backend.xp.concat([F, predictors @ self.v / self.s], axis=1)

    def project(self, W: Array) -> Array:
        """Return the coordinates [F, U]'W (c + r, J) of `W` (N, J), which is 0 outside members."""
        backend, on_fixed = self.backend, self.backend.asarray(self.fixed).mT @ W
        if self.u is not None:
            return backend.xp.concat([on_fixed, self.u.mT @ W], axis=0)
        products = self._standardised(None).transpose_times(W * self._root_weights(slice(None)))
        if self.offset is not None:
            products -= self.offset.mT @ on_fixed
        return backend.xp.concat([on_fixed, self.v.mT @ products / self.s[:, None]], axis=0)

    def in_blocks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Split the numbers `rows` into runs that `self.rows` can form within `block_size`."""
        width = self.size if self.v is None else max(self.size, self.v.shape[0])
        return (rows[part] for part in slices(len(rows), self.block_size // width))

    def without_x(self, confounds: Confounds | None) -> "Span":
        """Return the span of the mean and these `confounds` alone, on the same members."""
        fixed = fixed_directions(confounds, self.members, self.weights)
        return replace(self, fixed=fixed, s=self.s[:0], u=self.backend.zeros((len(fixed), 0)))

    def restricted(self, members: np.ndarray) -> "Span":
        """Return the span of fewer rows, with X centred and freed of confounds on those alone.

        The columns of X keep the whole sample's scaling.
        """
        if len(members) == len(self.members):
            return self
        backend = self.backend
        fixed = fixed_directions(in_x(self.confounds), members, self.weights)
        gram: Any = 0
        offset: Any = 0
        for rows in self.in_blocks(members):
            predictors = self._predictor_rows(rows)
            gram += predictors.mT @ predictors
            offset += backend.asarray(fixed[rows]).mT @ predictors
        s, v = gram_factors(gram - offset.mT @ offset, 0.0)
        rank = min(int(backend.xp.count_nonzero(s)), len(members) - fixed.shape[1])
        span = replace(self, members=members, fixed=fixed, s=s[:rank])
        if self.u is None:
            return replace(span, v=v[:, :rank], offset=offset)
        predictors = self.u * self.s - backend.asarray(fixed) @ offset
        return replace(span, u=predictors @ (v[:, :rank] / s[:rank]))

    def _predictor_rows(self, rows: np.ndarray) -> Array:
        """Return `rows` of the weighted X (rows, P), or of XV = US (rows, r) if U is held."""
        if self.u is not None:
            return take(self.u, rows, axis=0) * self.s
        return self._standardised(rows).dense() * self._root_weights(rows)

    def _standardised(self, rows: np.ndarray | None) -> Standardised:
        """Return `rows` of X, or all of it, in the whole sample's scaling and widest precision."""
        assert self.problem is not None
        problem = replace(self.problem, X=self.problem.X.widened())
        return problem.standardised(problem.scaling, rows)

    def _root_weights(self, rows: np.ndarray | slice) -> Array:
        return self.backend.asarray(np.sqrt(self.weights[rows])[:, None])


def in_x(confounds: Confounds | None) -> Confounds | None:
    """Return the `confounds` if they are removed from X, and otherwise None."""
    if confounds is not None and confounds.in_x:
        return confounds
    return None


def fixed_directions(
    confounds: Confounds | None, members: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return F (N, c), a basis of the mean and the confounds that is orthonormal on `members`.

    The first column is the mean's. Each row is multiplied by the square root of its weight.
    """
    columns = [np.full((len(weights), 1), weights[members].sum() ** -0.5)]
    if confounds is not None:
        removal = confounds.removal(members, weights)
        columns.append(removal.basis[:, : removal.rank])
    return np.hstack(columns) * np.sqrt(weights)[:, None]
