"""The small matrices of a Krylov space, in which ridge regression is solved for every ridge.

The space has an orthonormal basis Q of d vectors, which grows by a "block" of k at a time. K stands
for XX'. In shapes, J counts the right-hand sides, G the ridges γ, and "..." is an optional axis for
a stack of spaces.
"""

from dataclasses import dataclass

from pcovr_gpu.backend import Array, eigh_descending, namespace
from pcovr_gpu.solver.primitives import keep_where, positive_part, reciprocal_or_zero
from pcovr_gpu.solver.steps import gram_factors


@dataclass(frozen=True, eq=False)
class RitzPairs:
    """The eigenpairs of Q'KQ, and how far K leads out of the space.

    They are the space's best approximations to the eigenpairs of K.
    """

    s: Array  # (..., d) the singular values of X within the space
    vectors: Array  # (..., d, d) the eigenvectors, as coordinates in Q. Where s is 0, so are they.
    coupling: Array  # (..., k, k) K times the last block of Q, in coordinates of the next block
    # (..., d) For each vector q of Q, the length of the part of Kq that was dropped as rounding.
    dropped_lengths: Array

    @classmethod
    def of(cls, projected: Array, coupling: Array, dropped_lengths: Array) -> "RitzPairs":
        """Decompose `projected`, which is Q'KQ (..., d, d)."""
        s, vectors = gram_factors(projected, 0.0)
        return cls(s, keep_where(s[..., None, :] > 0, vectors), coupling, dropped_lengths)

    def of_space(self, number: int) -> "RitzPairs":
        """Select one space of a stack."""
        return RitzPairs(*(array[number, ...] for array in vars(self).values()))

    def solve(self, coordinates: Array, gammas: Array) -> Array:
        """Solve (K + γ) A = W within the space, at each of the ridges `gammas` (G, 1 or J).

        `coordinates` (..., d, J) is Q'W, and the result (..., G, d, J) is Q'A.
        """
        xp = namespace(coordinates)
        inverses = reciprocal_or_zero(self.s[..., None, None] ** 2 + gammas)  # (..., d, G, J)
        on_ritz = (self.vectors.mT @ coordinates)[..., None, :] * inverses
        # All ridges are laid side by side, so that one product serves them.
        solved = self.vectors @ xp.reshape(on_ritz, (*on_ritz.shape[:-2], -1))
        return xp.moveaxis(xp.reshape(solved, on_ritz.shape), -2, -3)

    def residuals(self, coordinates: Array) -> Array:
        """Bound how far K takes vectors out of the space, given their `coordinates` (..., G, d, J).

        For a solution of (K + γ) a = w, or an eigenvector, the result (..., G, J) bounds the length
        of its residual.
        """
        xp = namespace(coordinates)
        in_last_block = coordinates[..., self._last_block, :]
        leaked = self.coupling[..., None, :, :] @ in_last_block
        dropped = xp.sum(self.dropped_lengths[..., None, :, None] * xp.abs(coordinates), axis=-2)
        return xp.linalg.vector_norm(leaked, axis=-2) + dropped

    def least_squared_residuals(self, coordinates: Array, gamma: Array) -> Array:
        """Return the least ‖w - (K + γ) a‖² (..., J) of any a in the space, for each column of W.

        That is how much of w still lies along eigenvectors of K that the space has not told apart.
        `coordinates` (..., d, J) is Q'W, and `gamma` is (1,).
        """
        # `leak` (k, d) takes a right-hand side, given on the Ritz vectors, to its solution's
        # residual in the next block. The least residual is a least-squares problem in that matrix.
        inverses = reciprocal_or_zero(self.s**2 + gamma)[..., None, :]
        leak = self.coupling @ self.vectors[..., self._last_block, :] * inverses
        values, directions = eigh_descending(leak @ leak.mT)
        residuals = directions.mT @ (leak @ (self.vectors.mT @ coordinates))
        squares = residuals * residuals / (1 + positive_part(values))[..., None]
        return namespace(squares).sum(squares, axis=-2)

    @property
    def _last_block(self) -> slice:
        """The positions of the newest k vectors in Q."""
        size, width = self.s.shape[-1], self.coupling.shape[-1]
        return slice(size - width, size)
