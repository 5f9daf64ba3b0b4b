"""The Krylov spaces of one training set, in which ridge regression and components are solved.

Each subset of the rows, such as a fold's, gets a space of its own, which grows from its outcomes.
All of them use one K = XX', in the scaling of all the set's rows. In shapes, B counts the versions
of Y (such as permutations), N the rows and Q the outcomes. An "axis" of X is an eigenvector of K.
"""

import hashlib
from collections.abc import Sequence

import numpy as np

from pcovr_gpu.solver.data import Problem, scale_whole, summarise
from pcovr_gpu.solver.factorise import Basis, Span, fixed_directions
from pcovr_gpu.solver.iterate import Growth, Kernel, KrylovSpace, NotConvergedError
from pcovr_gpu.solver.primitives import stack
from pcovr_gpu.solver.ridge import as_columns
from pcovr_gpu.solver.routes.rows_basis import AllRows

# Ridge regression has converged at these relative residuals, with products in each precision.
_FLOAT32_RIDGE_TOLERANCE, _FLOAT64_RIDGE_TOLERANCE = 1e-4, 1e-8
# Lanczos squares the eigenvalues of K, so their mean must lie between this and its reciprocal.
_MAX_MEAN_EIGENVALUE = 1e100
# The space of all rows also starts from this many random vectors, since Y need not have a part
# along every principal axis of X.
_N_PROBES = 1


class KrylovSpaces:
    """The Krylov spaces of one training set, which are made on demand and may take `room` bytes."""

    def __init__(self, problem: Problem, room: int) -> None:
        backend, empty = problem.backend, problem.backend.zeros((1, 0))
        span = Span.without_axes(problem)
        summary = stack([summarise(problem, scale_whole(problem), backend.zeros(()))])
        basis = Basis(
            "iterative", dual=True, truncates=True, s=empty, C=empty, held_out=empty, u=None,
            v=None, summary=summary,
        )  # fmt: skip
        self.all_rows = AllRows(problem, span, basis)  # It has the norms of X, but no axes.
        if not 1 / _MAX_MEAN_EIGENVALUE < self.all_rows.gamma_per_ridge < _MAX_MEAN_EIGENVALUE:
            raise NotConvergedError("the fourth powers of X's units overflow or underflow")
        has_confounds = span.fixed.shape[1] > 1  # The first of those directions is the mean's.
        self.kernel = Kernel(problem, problem.scaling, span.fixed if has_confounds else None)
        self.room = room
        self._spaces: dict[bytes, KrylovSpace] = {}  # by the digests of their rows and outcomes
        self._outcomes_digest = b""
        self._is_one_of_many = False

    @property
    def ridge_tolerance(self) -> float:
        """The relative residual at which a solution of ridge regression has converged."""
        return _FLOAT64_RIDGE_TOLERANCE if self.kernel.is_float64 else _FLOAT32_RIDGE_TOLERANCE

    def in_memory(self) -> list[KrylovSpace]:
        """Return all spaces that have been made for the current outcomes."""
        return list(self._spaces.values())

    def use_outcomes(self, Y: np.ndarray, *, is_one_of_many: bool) -> None:
        """Drop any spaces of other outcomes than `Y` (B, N, Q). A second search keeps its spaces.

        `is_one_of_many` says that the set shares its passes with other subsets of a study's rows,
        such as outer folds. It then gets no random start vectors, which would widen every pass.
        They guard against a y that is exactly orthogonal to an axis of X, which is rare in subsets.
        """
        if _digest(Y) != self._outcomes_digest:
            self._spaces, self._outcomes_digest = {}, _digest(Y)
        self._is_one_of_many = is_one_of_many
        if not np.isnan(Y).any():
            # Create the space of all rows now, so that it grows in the same readings of X as the
            # folds' spaces. With missing outcomes, it has to wait until those are filled in.
            self.space_of(self.all_rows.span.members, Y)

    def space_of(self, rows: np.ndarray, Y: np.ndarray) -> KrylovSpace:
        """Return the space that grows from what the confounds leave of `Y` (B, N, Q) in `rows`."""
        rows = np.sort(rows)
        key = _digest(rows) + _digest(Y[:, rows])
        if key not in self._spaces:
            self._spaces[key] = KrylovSpace(self.kernel, rows, self._start_vectors(rows, Y))
        return self._spaces[key]

    def _start_vectors(self, rows: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return the weighted vectors (N, k) from which the space of these `rows` starts."""
        span = self.all_rows.span
        start = np.zeros((Y.shape[1], len(Y) * Y.shape[2]))
        # Subtracting one of the rows keeps a large mean from costing digits.
        start[rows] = as_columns(Y[:, rows] - Y[:, rows[:1]])
        start *= np.sqrt(span.weights)[:, None]
        fixed = fixed_directions(span.confounds, rows, span.weights)[rows]
        start[rows] -= fixed @ (fixed.T @ start[rows])
        if len(rows) < len(span.weights) or self._is_one_of_many:
            return start
        return np.hstack([start, np.random.default_rng(0).standard_normal((len(rows), _N_PROBES))])


class SpacesGrowth(Growth):
    """Grows some of the `spaces` of a training set. All of them count toward its memory limit."""

    def __init__(self, spaces: KrylovSpaces) -> None:
        super().__init__(spaces.room)
        self.spaces = spaces

    def all_spaces(self) -> Sequence[KrylovSpace]:
        return self.spaces.in_memory()

    def unfinished_besides(self, needed: Sequence[KrylovSpace]) -> list[KrylovSpace]:
        """Return the set's spaces, other than those `needed`, that do not yet span their rows."""
        others = (space for space in self.all_spaces() if space not in needed)
        return [space for space in others if space.size < len(space.members)]


def each_once(spaces: Sequence[KrylovSpace]) -> list[KrylovSpace]:
    """Drop repeats from `spaces`. Two folds with the same rows share a space, which grows once."""
    return list(dict.fromkeys(spaces))


def _digest(array: np.ndarray) -> bytes:
    """Return a short hash of the values of `array`, to serve as a key."""
    return hashlib.blake2b(np.ascontiguousarray(array).data, digest_size=16).digest()
