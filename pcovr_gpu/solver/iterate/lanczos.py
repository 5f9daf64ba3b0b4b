"""Block Lanczos on a fold's K = XX', in float64 and with full reorthogonalisation.

All that a model needs of X lies in the Krylov space spanned by Y, KY, K²Y, ..., for every ridge γ
at once. Each pass over X adds one "block" of k vectors to the orthonormal basis Q of that space.
In shapes, N counts all rows, d the vectors of Q, J the right-hand sides and G the ridges.
"""

from dataclasses import dataclass, field

import numpy as np

from pcovr_gpu.backend import (
    Array,
    eigh_descending,
    namespace,
    take,
    to_numpy,
)
from pcovr_gpu.solver.factorise import Span, fixed_directions, in_x
from pcovr_gpu.solver.iterate.passes import Kernel
from pcovr_gpu.solver.primitives import keep_where, positive_part, reciprocal_or_zero
from pcovr_gpu.solver.steps import gram_factors

# Unit vectors count as linearly dependent below this singular value (in the first block), or below
# this eigenvalue of their inner products (in later blocks).
_DEPENDENCE_CUTOFF = 1e-13
# A unit vector that keeps less than this squared length when it is orthogonalised a second time
# was only rounding noise.
_MIN_SURVIVING_SQUARE = 0.25
# The largest acceptable error of a solution: its condition number times the rounding unit.
_MAX_FLOAT32_ERROR, _MAX_FLOAT64_ERROR = 1e-2, 1e-6
_NOISE_IN_EPS = 8  # Eigenvalues of K below this many rounding units of the largest are noise.


class KrylovSpace:
    """An orthonormal basis Q of Y, KY, K²Y, ... for one training set, where K is its centred XX'.

    The training rows are the `members`. K is their part of `kernel`, once their own mean and
    confounds are removed.

    `columns` (N, d) holds Q in the members' rows. In the other rows it holds their kernel with the
    members times Q, which is all that is needed to predict them. Where the space has run out of
    new directions, a column is 0.
    """

    def __init__(self, kernel: Kernel, members: np.ndarray, start: np.ndarray) -> None:
        """Prepare the first block from `start` (N, any), which is weighted and 0 outside members.

        The basis is empty until the first call of `extend`.
        """
        problem, backend = kernel.problem, kernel.problem.backend
        self.kernel, self.members, self._product_eps = kernel, members, backend.eps
        self.confounds = None if problem.removal is None else problem.removal.confounds
        self.fixed = fixed_directions(in_x(self.confounds), members, problem.weights)
        is_member = np.isin(np.arange(len(start)), members)[:, None]
        first_block = _orthonormal_start(start, self.fixed * is_member)
        self.is_member, self._fixed_on_device, self.next_block = backend.asarrays(
            is_member, self.fixed, first_block
        )
        self.columns = backend.zeros((len(start), 0))
        self.projected = backend.zeros((0, 0))  # (d, d) Q'KQ
        width = first_block.shape[1]
        # (k, k) K times the last block of Q, in the coordinates of `next_block`.
        self._coupling = backend.zeros((width, width))
        # (d,) For each column q, the length of the part of Kq that was dropped as rounding noise.
        self._dropped_lengths = backend.zeros((0,))
        self._cached_ritz: tuple[Array, Array] | None = None

    @property
    def size(self) -> int:
        """The number d of vectors in the basis."""
        return int(self.columns.shape[1])

    @property
    def width(self) -> int:
        """The number k of vectors that each pass adds."""
        return int(self.next_block.shape[1])

    def extend(self, product: Array) -> None:
        """Add `next_block` to the basis and find the block after it.

        `product` (N, k) is the kernel times `next_block`.
        """
        xp = namespace(product)
        # The whole sample's confounds go first. That matters for a level that this fold lacks.
        removed = self.kernel.removed
        if removed is not None:
            product = product - removed @ (removed.mT @ product)
        product = self._without_mean_and_confounds(product)
        remainder = product * self.is_member
        self.columns = xp.concat([self.columns, self.next_block + (product - remainder)], axis=1)
        overlap = self.columns.mT @ remainder
        remainder = remainder - self.columns @ overlap * self.is_member

        # Q'KQ gains the overlap as its last columns, and by symmetry as its last rows.
        old_size = self.size - self.width
        above, corner = overlap[:old_size, :], overlap[old_size:, :]
        self.projected = xp.concat([
            xp.concat([self.projected, above], axis=1),
            xp.concat([above.mT, (corner + corner.mT) / 2], axis=1),
        ])  # fmt: skip

        remainder = self._orthogonal_to_basis(remainder)
        candidates = _orthonormalised(_unit_columns(remainder), _DEPENDENCE_CUTOFF)
        # Normalising can blow rounding noise up to a unit vector. If that lies in the basis, a
        # second round drops it.
        candidates = self._orthogonal_to_basis(candidates)
        self.next_block = _orthonormalised(candidates, _MIN_SURVIVING_SQUARE)
        self._coupling = self.next_block.mT @ remainder
        self._cached_ritz = None
        dropped = xp.linalg.vector_norm(remainder - self.next_block @ self._coupling, axis=0)
        self._dropped_lengths = xp.concat([self._dropped_lengths, dropped])

    def ritz(self) -> tuple[Array, Array]:
        """Return the singular values s (d,) of X within the space, and their vectors (d, d).

        These Ritz pairs come from the eigenpairs of Q'KQ. The vectors are coordinates in Q.
        """
        if self._cached_ritz is None:
            s, vectors = gram_factors(self.projected, 0.0)
            self._cached_ritz = s, keep_where(s > 0, vectors)
        return self._cached_ritz

    def solve(self, coordinates: Array, gammas: Array) -> Array:
        """Solve (K + γ) A = W within the space, at each of the ridges `gammas` (G, 1 or J).

        `coordinates` (d, J) is Q'W, and the result (G, d, J) is Q'A.
        """
        s, vectors = self.ritz()
        return vectors @ (
            vectors.mT @ coordinates * reciprocal_or_zero(s[:, None] ** 2 + gammas[:, None, :])
        )

    def residuals(self, coordinates: Array) -> Array:
        """Bound how far K takes each vector out of the space, given its `coordinates` (..., d, J).

        For a solution of (K + γ) a = w, or an eigenvector, the result (..., J) bounds the length
        of its residual.
        """
        xp = namespace(coordinates)
        in_last_block = coordinates[..., self.size - self.width :, :]
        into_next_block = xp.linalg.vector_norm(self._coupling @ in_last_block, axis=-2)
        dropped = xp.sum(self._dropped_lengths[:, None] * xp.abs(coordinates), axis=-2)
        return into_next_block + dropped

    def least_squared_residuals(self, coordinates: Array, gamma: Array) -> Array:
        """Return the least ‖w - (K + γ) a‖² (J,) of any a in the space, for each column w of W.

        That is how much of w still lies along axes of K that the space has not told apart.
        `coordinates` (d, J) is Q'W, and `gamma` is (1, 1).
        """
        xp = namespace(coordinates)
        s, vectors = self.ritz()
        # `leak` (k, d) takes a right-hand side, given on the Ritz vectors, to its solution's
        # residual in the next block. The least residual is a least-squares problem in that matrix.
        in_last_block = vectors[self.size - self.width :, :]
        leak = self._coupling @ in_last_block * reciprocal_or_zero(s**2 + gamma)
        values, directions = eigh_descending(leak @ leak.mT)
        residuals = directions.mT @ (leak @ (vectors.mT @ coordinates))
        return xp.sum(residuals * residuals / (1 + positive_part(values))[:, None], axis=0)

    def harmful_condition(self, gamma: float) -> float | None:
        """Return the condition number of K + γ in the space if it spoils solutions, else None."""
        eigenvalues = to_numpy(self.ritz()[0]).astype(np.float64) ** 2
        least = np.min(eigenvalues[eigenvalues > 0], initial=np.inf)
        condition = (eigenvalues[0] + gamma) / (least + gamma)
        max_error = _MAX_FLOAT64_ERROR if self.kernel.is_float64 else _MAX_FLOAT32_ERROR
        if condition * self._product_eps > max_error:
            return float(condition)
        return None

    def clear_axes(self) -> int | None:
        """Count the axes of X that stand clear of the products' rounding, or None if all do."""
        s = to_numpy(self.ritz()[0])
        n_clear = int(np.sum(s**2 > _NOISE_IN_EPS * self._product_eps * s[0] ** 2))
        return n_clear if n_clear < np.count_nonzero(s) else None

    def span(self) -> "KrylovSpan":
        """Return the space as a `Span`, for code that otherwise works on a factorisation."""
        problem = self.kernel.problem
        return KrylovSpan(
            backend=problem.backend,
            block_size=problem.X.block_size,
            weights=problem.weights,
            confounds=self.confounds,
            members=self.members,
            fixed=self.fixed,
            s=self.ritz()[0],
            space=self,
        )

    def _without_mean_and_confounds(self, vectors: Array) -> Array:
        """Subtract from all rows of `vectors` (N, k) what these predict, fitted on the members."""
        fixed = self._fixed_on_device
        return vectors - fixed @ (fixed.mT @ (vectors * self.is_member))

    def _orthogonal_to_basis(self, vectors: Array) -> Array:
        """Project Q, the mean and the confounds out of `vectors` (N, k), in the members' rows."""
        remainder = vectors - self.columns @ (self.columns.mT @ vectors)
        return self._without_mean_and_confounds(remainder) * self.is_member


def _orthonormal_start(start: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis (N, k) of the part of `start` that is orthogonal to `fixed`.

    `fixed` (N, c) is orthonormal, and its rows outside the members are 0. If nothing is left of
    `start`, the result is one column of zeros.
    """
    lengths = np.linalg.norm(start, axis=0)
    start = start / np.where(lengths > 0, lengths, 1)
    u, s, _ = np.linalg.svd(start - fixed @ (fixed.T @ start), full_matrices=False)
    rank = int(np.sum(s > _DEPENDENCE_CUTOFF))
    if rank == 0:
        return np.zeros((len(start), 1))
    # The SVD can leave rounding noise in the other rows, and along `fixed`.
    is_member = np.any(fixed, axis=1)[:, None]
    u = u[:, :rank] * is_member
    return np.asarray(_orthonormalised(u - fixed @ (fixed.T @ u), _MIN_SURVIVING_SQUARE))


def _unit_columns(vectors: Array) -> Array:
    """Scale each column to length 1. A column of zeros stays as it is."""
    return vectors * reciprocal_or_zero(namespace(vectors).linalg.vector_norm(vectors, axis=0))


def _orthonormalised(vectors: Array, cutoff: float) -> Array:
    """Return orthonormal columns (N, k) with the same span as `vectors` (N, k).

    A direction whose squared length is not above `cutoff` becomes a column of zeros.
    """
    xp, products = namespace(vectors), vectors.mT @ vectors
    if vectors.shape[1] == 1:
        return vectors * reciprocal_or_zero(xp.sqrt(keep_where(products > cutoff, products)))
    values, directions = eigh_descending(products)
    return vectors @ (directions * reciprocal_or_zero(xp.sqrt(keep_where(values > cutoff, values))))


@dataclass(frozen=True, eq=False)
class KrylovSpan(Span):
    """A `Span` in which a Krylov space's Ritz vectors stand for the singular vectors U of X.

    It serves only the outcomes that the space began from.
    """

    space: KrylovSpace = field(kw_only=True)

    def rows(self, rows: np.ndarray) -> Array:
        """Return these `rows` of the directions of mean and confounds, and of the Ritz vectors."""
        space, xp = self.space, self.backend.xp
        values = take(space.columns, rows, axis=0) @ space.ritz()[1]
        # Outside the members the space holds KU = U S², so those rows are divided by s².
        is_member = take(space.is_member, rows, axis=0)
        values *= is_member + (1 - is_member) * reciprocal_or_zero(self.s**2)
        return xp.concat([self.backend.asarray(self.fixed[rows]), values], axis=1)

    def project(self, W: Array) -> Array:
        """Return the coordinates of `W` (N, J) on the columns that `rows` gives."""
        on_ritz = self.space.ritz()[1].mT @ (self.space.columns.mT @ W)
        return self.backend.xp.concat([self.backend.asarray(self.fixed).mT @ W, on_ritz])
