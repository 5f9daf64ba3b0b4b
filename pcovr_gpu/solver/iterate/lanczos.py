"""Block Lanczos on a fold's XX', in float64 and with full reorthogonalisation.

All that a model needs of X lies in the Krylov space of K = XX' from Y, for every ridge at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pcovr_gpu.backend import (
    Array,
    eigh_descending,
    format_bytes,
    map_in_threads,
    namespace,
    take,
    to_numpy,
)
from pcovr_gpu.solver.factorise import Span, fixed_directions, in_x
from pcovr_gpu.solver.iterate.passes import Kernel, multiply
from pcovr_gpu.solver.primitives import keep_where, positive_part, reciprocal_or_zero
from pcovr_gpu.solver.steps import gram_factors

_DEPENDENT = 1e-13  # of a singular value of the start, or an eigenvalue of a block's products
_MOST_ROUNDING = 1e-2, 1e-6  # the condition number times the rounding unit: float32, float64
_PASSES_PER_CHECK = 3
_MOST_PASSES = 600


class NotConvergedError(RuntimeError):
    """Its message says what ran out."""


class KrylovSpace:
    """Of the kernel's rows `members`, once their own mean and confounds are removed.

    `columns` (N, d) holds an orthonormal basis Q in the members' rows, and KQ in the other rows,
    which is all that predicting those takes. A direction that has run out is a column of zeros.
    """

    def __init__(self, kernel: Kernel, members: np.ndarray, start: np.ndarray) -> None:
        """`start` (N, k) is weighted, and is 0 outside the members."""
        problem, backend = kernel.problem, kernel.problem.backend
        self.kernel, self.members, self._eps = kernel, members, backend.eps
        self.confounds = None if problem.removal is None else problem.removal.confounds
        self.fixed = fixed_directions(in_x(self.confounds), members, problem.weights)
        is_member = np.isin(np.arange(len(start)), members)[:, None]
        first = _orthonormal_start(start, self.fixed * is_member)
        self.is_member, self._fixed, self.block = backend.asarrays(is_member, self.fixed, first)
        self.columns = backend.zeros((len(start), 0))
        self.projected = backend.zeros((0, 0))  # Q'KQ
        self._beyond = backend.zeros(
            (first.shape[1],) * 2
        )  # K times the last block, in the next one
        self._lost = backend.zeros((0,))  # what else of each column's KQ lies outside the basis
        self._ritz: tuple[Array, Array] | None = None

    @property
    def size(self) -> int:
        return int(self.columns.shape[1])

    @property
    def width(self) -> int:
        return int(self.block.shape[1])

    def extend(self, product: Array) -> None:
        """Add `block` to the basis, given the kernel's `product` with it; and find the next."""
        xp = namespace(product)
        # What all folds lose matters in a level of a confound that this fold lacks.
        if (removed := self.kernel.removed) is not None:
            product = product - removed @ (removed.mT @ product)
        product = self._without_fixed(product)
        left = product * self.is_member
        self.columns = xp.concat([self.columns, self.block + (product - left)], axis=1)
        overlap = self.columns.mT @ left
        left = left - self.columns @ overlap * self.is_member
        above, corner = overlap[: self.size - self.width, :], overlap[self.size - self.width :, :]
        self.projected = xp.concat([
            xp.concat([self.projected, above], axis=1),
            xp.concat([above.mT, (corner + corner.mT) / 2], axis=1),
        ])  # fmt: skip
        left = self._orthogonal(left)
        # The second round drops what the first made of rounding noise, if that was in the basis.
        self.block = _whitened(self._orthogonal(_whitened(_unit(left), _DEPENDENT)), 0.25)
        inside = self.block.mT @ left
        self._beyond, self._ritz = inside, None
        self._lost = xp.concat(
            [self._lost, xp.linalg.vector_norm(left - self.block @ inside, axis=0)]
        )

    def ritz(self) -> tuple[Array, Array]:
        """The singular values s (d,) of X within the space, and their vectors (d, d) in Q."""
        if self._ritz is None:
            s, vectors = gram_factors(self.projected, 0.0)
            self._ritz = s, keep_where(s > 0, vectors)
        return self._ritz

    def solve(self, coordinates: Array, gammas: Array) -> Array:
        """(G, d, J): (K + γ)⁻¹ W in the basis, from Q'W (d, J), at each of `gammas` (G, 1 or J)."""
        s, vectors = self.ritz()
        return vectors @ (
            vectors.mT @ coordinates * reciprocal_or_zero(s[:, None] ** 2 + gammas[:, None, :])
        )

    def residuals(self, coordinates: Array) -> Array:
        """(..., J): how far K takes each of these vectors (..., d, J) out of the space, at most.

        For a solution of (K + γ) a = w, or an eigenvector, that is the length of its residual.
        """
        xp, last = namespace(coordinates), coordinates[..., self.size - self.width :, :]
        beyond = xp.linalg.vector_norm(self._beyond @ last, axis=-2)
        return beyond + xp.sum(self._lost[:, None] * xp.abs(coordinates), axis=-2)

    def least_squared_residuals(self, coordinates: Array, gamma: Array) -> Array:
        """(J,): the least ‖w - (K + γ) a‖² of any a in the space, from Q'W (d, J) and γ (1, 1).

        That is how much of w still lies along axes of K that the space has not told apart.
        """
        xp, (s, vectors) = namespace(coordinates), self.ritz()
        leak = (
            self._beyond @ vectors[self.size - self.width :, :] * reciprocal_or_zero(s**2 + gamma)
        )
        values, directions = eigh_descending(leak @ leak.mT)
        left = directions.mT @ (leak @ (vectors.mT @ coordinates))
        return xp.sum(left * left / (1 + positive_part(values))[:, None], axis=0)

    def harmful_condition(self, gamma: float) -> float | None:
        """The condition number of K + γ within the space, if it lets rounding spoil a solution."""
        squares, eps = to_numpy(self.ritz()[0]).astype(np.float64) ** 2, self._eps
        condition = (squares[0] + gamma) / (np.min(squares[squares > 0], initial=np.inf) + gamma)
        return float(condition) if condition * eps > _MOST_ROUNDING[eps < 1e-10] else None

    def clear_axes(self) -> int | None:
        """How many axes stand clear of the products' rounding, if some others do not."""
        s = to_numpy(self.ritz()[0])
        count = int(np.sum(s**2 > 8 * self._eps * s[0] ** 2))
        return count if count < np.count_nonzero(s) else None

    def span(self) -> "KrylovSpan":
        problem = self.kernel.problem
        return KrylovSpan(
            problem.backend, problem.X.block_size, problem.weights, self.confounds, self.members,
            self.fixed, self.ritz()[0], space=self,
        )  # fmt: skip

    def _without_fixed(self, vectors: Array) -> Array:
        return vectors - self._fixed @ (self._fixed.mT @ (vectors * self.is_member))

    def _orthogonal(self, vectors: Array) -> Array:
        left = vectors - self.columns @ (self.columns.mT @ vectors)
        return self._without_fixed(left) * self.is_member


def _orthonormal_start(start: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """(N, k): at least one column, which is 0 if nothing is left of `start`."""
    lengths = np.linalg.norm(start, axis=0)
    start = start / np.where(lengths > 0, lengths, 1)
    u, s, _ = np.linalg.svd(start - fixed @ (fixed.T @ start), full_matrices=False)
    u = (
        u[:, : max(1, np.sum(s > _DEPENDENT))]
        * (s[0] > _DEPENDENT)
        * np.any(fixed, axis=1)[:, None]
    )
    return np.asarray(_whitened(u - fixed @ (fixed.T @ u), 0.25))


def _unit(vectors: Array) -> Array:
    return vectors * reciprocal_or_zero(namespace(vectors).linalg.vector_norm(vectors, axis=0))


def _whitened(vectors: Array, least: float) -> Array:
    """Orthonormal columns with the same span, less directions of a squared length below `least`."""
    xp, products = namespace(vectors), vectors.mT @ vectors
    if vectors.shape[1] == 1:
        return vectors * reciprocal_or_zero(xp.sqrt(keep_where(products > least, products)))
    values, directions = eigh_descending(products)
    return vectors @ (directions * reciprocal_or_zero(xp.sqrt(keep_where(values > least, values))))


@dataclass(frozen=True, eq=False)
class KrylovSpan(Span):
    """The space's Ritz vectors in place of U. It serves only the outcomes that it began from."""

    space: KrylovSpace = field(kw_only=True)

    def rows(self, rows: np.ndarray) -> Array:
        space, xp = self.space, self.backend.xp
        values = take(space.columns, rows, axis=0) @ space.ritz()[1]
        is_member = take(space.is_member, rows, axis=0)
        values *= is_member + (1 - is_member) * reciprocal_or_zero(self.s**2)
        return xp.concat([self.backend.asarray(self.fixed[rows]), values], axis=1)

    def project(self, W: Array) -> Array:
        on_ritz = self.space.ritz()[1].mT @ (self.space.columns.mT @ W)
        return self.backend.xp.concat([self.backend.asarray(self.fixed).mT @ W, on_ritz])


@dataclass(eq=False)
class Stepper:
    """Extends spaces in shared passes, within `room` bytes, and counts the passes."""

    room: int
    n_threads: int = 1  # that share the spaces; the idle threads of BLAS would slow a short pass
    n_passes: int = 0

    def advance(
        self, active: Sequence[KrylovSpace], held: Sequence[KrylovSpace], most: int = _MOST_PASSES
    ) -> None:
        """Take the `active` spaces as far as the next check, in at most `most` passes in all."""
        for _ in range(_PASSES_PER_CHECK):
            self._require_room(active, held, most)
            products = multiply(
                [space.kernel for space in active], [space.block for space in active]
            )
            pairs = list(zip(active, products, strict=True))
            list(map_in_threads(lambda pair: pair[0].extend(pair[1]), pairs, self.n_threads))
            self.n_passes += 1

    def _require_room(
        self, active: Sequence[KrylovSpace], held: Sequence[KrylovSpace], most: int
    ) -> None:
        sizes = [space.size + space.width for space in held]
        # One basis is copied as it grows, and each has its Ritz vectors.
        values = held[0].columns.shape[0] * (sum(sizes) + max(sizes)) + 3 * sum(
            d * d for d in sizes
        )
        if 8 * values > self.room:
            raise NotConvergedError(
                f"its bases outgrew the {format_bytes(self.room)} left for them"
            )
        for space in active:
            if space.size >= most * space.width:
                raise NotConvergedError(f"{most} passes over X were not enough")
            if space.size > len(space.members) + 2 * _PASSES_PER_CHECK * space.width:
                raise NotConvergedError("X is too ill-conditioned")
