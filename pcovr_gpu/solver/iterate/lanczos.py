"""Block Lanczos for a stack of Krylov spaces at once, in float64 with full reorthogonalisation.

A step multiplies the next "block" of k vectors by K = XX', adds that block to the orthonormal basis
Q, and orthogonalises the product to get the block after it. Every operation of a step is batched
over the S spaces of the stack, so a GPU launches no more of them for many folds than for one.

Vectors are held as rows. N counts the rows of X. Where training sets differ in N, the shorter
vectors are padded with zeros. d counts the vectors of Q, which is a space's "size", and k is its
"width". Its "members" are the rows that it is trained on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import Array, Backend, device_of, eigh_descending, namespace
from pcovr_gpu.solver.primitives import stack

# Unit vectors count as linearly dependent below this singular value (in the first block), or below
# this eigenvalue of their inner products (in later blocks).
_DEPENDENCE_CUTOFF = 1e-13
# A unit vector that keeps less than this squared length when it is orthogonalised a second time
# was only rounding noise.
_MIN_SURVIVING_SQUARE = 0.25


@dataclass(frozen=True, eq=False)
class LanczosState:
    """How far one space has grown. Until its first step, the arrays are on the host."""

    basis: Array  # (d, N) Q' at the members. At the other rows, their part of XX' times Q.
    projected: Array  # (d, d) Q'KQ
    next_block: Array  # (k, N)
    coupling: Array  # (k, k) K times the last block of Q, in the coordinates of `next_block`
    # (d,) For each vector q of Q, the length of the part of Kq that was dropped as rounding noise.
    dropped_lengths: Array

    @classmethod
    def at_start(cls, block: np.ndarray) -> "LanczosState":
        """Return the state of an empty space, whose first `block` (k, N) is yet to be added."""
        width, n_rows = block.shape
        basis, coupling = np.zeros((0, n_rows)), np.zeros((width, width))
        return cls(basis, np.zeros((0, 0)), block, coupling, np.zeros(0))

    def copied(self) -> "LanczosState":
        """Return the same state in memory of its own, so that it does not keep its stack alive."""
        xp = namespace(self.basis)
        return LanczosState(*(xp.asarray(array, copy=True) for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Restriction:
    """What turns a product with the XX' of all rows into one with the K of a space, on the host."""

    is_member: np.ndarray  # (1, N) whether a row is one of the space's training rows
    fixed: np.ndarray  # (c, N) the mean and the confounds, orthonormal on the members
    removed: np.ndarray  # (any, N) orthonormal directions that the whole sample's X has lost


class LanczosStack:
    """Spaces of equal size and width in one array. `make_room` must come before their steps."""

    def __init__(
        self, backend: Backend, states: Sequence[LanczosState], restrictions: Sequence[Restriction]
    ) -> None:
        self.backend = backend
        self.size, self.width = states[0].basis.shape[0], states[0].next_block.shape[0]
        self.n_rows = n_rows = max(state.basis.shape[1] for state in states)
        self._is_member, self._fixed, self._removed = backend.asarrays(
            stacked_with_padding([each.is_member for each in restrictions], n_rows),
            stacked_with_padding([each.fixed for each in restrictions], n_rows),
            stacked_with_padding([each.removed for each in restrictions], n_rows),
        )
        # These are the fields of `LanczosState`, with a leading axis S.
        blocks = stacked_with_padding([state.next_block for state in states], n_rows)
        self.next_block = backend.asarray(blocks)
        self._basis = stacked_with_padding([state.basis for state in states], n_rows)
        self._projected = stack([state.projected for state in states])
        self._coupling = stack([state.coupling for state in states])
        self._dropped_lengths = stack([state.dropped_lengths for state in states])

    def make_room(self, n_steps: int) -> None:
        """Move to arrays that have room for `n_steps` more blocks.

        The part that is not filled yet is 0, so products can take the arrays whole. That avoids
        slices, which CuPy would copy.
        """
        zeros, size, capacity = self.backend.zeros, self.size, self.size + n_steps * self.width
        n_spaces, n_fixed, _ = self._fixed.shape
        # The directions of mean and confounds go before Q, so that one product projects out both.
        self._fixed_and_basis = zeros((n_spaces, n_fixed + capacity, self.n_rows))
        self._fixed_and_basis[:, :n_fixed, :] = self._fixed
        basis = self._fixed_and_basis[:, n_fixed:, :]
        projected, dropped = zeros((n_spaces, capacity, capacity)), zeros((n_spaces, capacity))
        if size > 0:
            basis[:, :size, :] = self._basis
            projected[:, :size, :size] = self._projected
            dropped[:, :size] = self._dropped_lengths
        self._basis, self._projected, self._dropped_lengths = basis, projected, dropped

    def state_of(self, number: int) -> LanczosState:
        """Return the state of one space, as views of the stack's arrays."""
        size = self.size
        return LanczosState(
            basis=self._basis[number, :size, :],
            projected=self._projected[number, :size, :size],
            next_block=self.next_block[number, ...],
            coupling=self._coupling[number, ...],
            dropped_lengths=self._dropped_lengths[number, :size],
        )

    def step(self, product: Array) -> None:
        """Add `next_block` to the bases and find the block after it.

        `product` (S, k, N) is `next_block` times the XX' of all rows.
        """
        new, n_fixed = slice(self.size, self.size + self.width), self._fixed.shape[1]
        self.size += self.width
        # The confounds are first removed as fitted on all rows. That matters for a level of a
        # confound, such as a site, that the members lack.
        if self._removed.shape[1] > 0:
            product = product - product @ self._removed.mT @ self._removed
        # All rows lose what the mean and the confounds predict, as fitted on the members.
        product = product - (product * self._is_member) @ self._fixed.mT @ self._fixed
        remainder = product * self._is_member
        self._basis[:, new, :] = self.next_block + (product - remainder)
        remainder, overlap = self._orthogonalised(remainder)

        # Q'KQ gains the overlap with Q as its new columns, and by symmetry as its new rows.
        overlap = overlap[:, n_fixed:, :]
        corner = overlap[:, new, :]
        self._projected[:, :, new] = overlap
        self._projected[:, new, :] = overlap.mT
        self._projected[:, new, new] = (corner + corner.mT) / 2

        remainder, _ = self._orthogonalised(remainder)  # Once is not enough in floating point.
        candidates = _orthonormalised(_unit_rows(remainder), _DEPENDENCE_CUTOFF)
        # Normalising can blow rounding noise up to a unit vector. If that vector lies in the
        # space already, orthogonalising once more drops it.
        candidates, _ = self._orthogonalised(candidates)
        self.next_block = _orthonormalised(candidates, _MIN_SURVIVING_SQUARE)
        self._coupling = self.next_block @ remainder.mT
        dropped = remainder - self._coupling.mT @ self.next_block
        self._dropped_lengths[:, new] = namespace(dropped).linalg.vector_norm(dropped, axis=-1)

    def _orthogonalised(self, vectors: Array) -> tuple[Array, Array]:
        """Project the mean, the confounds and Q out of `vectors` (S, k, N), within the members.

        Also return the coordinates (S, any, k) that the vectors had on those directions.
        """
        overlap = self._fixed_and_basis @ vectors.mT
        return (vectors - overlap.mT @ self._fixed_and_basis) * self._is_member, overlap


def first_block(start: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Return orthonormal rows (k, N) that span the part of `start` (N, any) orthogonal to `fixed`.

    `fixed` (N, c) is orthonormal, and its rows outside the members are 0. If nothing is left of
    `start`, the result is one row of zeros.
    """
    lengths = np.linalg.norm(start, axis=0)
    start = start / np.where(lengths > 0, lengths, 1)
    u, s, _ = np.linalg.svd(start - fixed @ (fixed.T @ start), full_matrices=False)
    rank = int(np.sum(s > _DEPENDENCE_CUTOFF))
    if rank == 0:
        return np.zeros((1, len(start)))
    # The SVD can leave rounding noise in the rows outside the members, and along `fixed`.
    block = u[:, :rank].T * np.any(fixed, axis=1)
    return np.asarray(_orthonormalised(block - block @ fixed @ fixed.T, _MIN_SURVIVING_SQUARE))


def stacked_with_padding(matrices: Sequence[Array], n_columns: int) -> Array:
    """Stack `matrices`, after padding them with zeros to `n_columns` and the most rows of any."""
    xp, shape = namespace(matrices[0]), (max(each.shape[0] for each in matrices), n_columns)

    def padded(matrix: Array) -> Array:
        if tuple(matrix.shape) == shape:
            return matrix
        larger = xp.zeros(shape, dtype=matrix.dtype, device=device_of(matrix))
        larger[: matrix.shape[0], : matrix.shape[1]] = matrix
        return larger

    return stack(list(map(padded, matrices)))


def _unit_rows(vectors: Array) -> Array:
    """Scale each row to length 1. A row of zeros stays as it is."""
    lengths = namespace(vectors).linalg.vector_norm(vectors, axis=-1, keepdims=True)
    return vectors / _infinite_up_to(0.0, lengths)


def _orthonormalised(vectors: Array, cutoff: float) -> Array:
    """Return orthonormal rows (..., k, N) with the same span as `vectors` (..., k, N).

    A direction whose squared length is not above `cutoff` becomes a row of zeros.
    """
    xp, products = namespace(vectors), vectors @ vectors.mT
    if vectors.shape[-2] == 1:
        return vectors / xp.sqrt(_infinite_up_to(cutoff, products))
    values, directions = eigh_descending(products)
    return (directions / xp.sqrt(_infinite_up_to(cutoff, values))[..., None, :]).mT @ vectors


def _infinite_up_to(cutoff: float, values: Array) -> Array:
    """Replace `values` that are not above `cutoff` by infinity, a division by which gives 0."""
    return namespace(values).where(values > cutoff, values, math.inf)
