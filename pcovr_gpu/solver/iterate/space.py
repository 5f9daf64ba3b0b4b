"""The Krylov space of one training set or fold, and what can be solved in it.

All that a model needs of X lies in the space that is spanned by Y, KY, K²Y, ..., where K = XX', for
every ridge γ at once. Each pass over X adds one "block" of k vectors to its orthonormal basis Q, as
`lanczos.py` describes. In shapes, N counts all rows, d the vectors of Q, J the right-hand sides and
G the ridges.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pcovr_gpu.backend import Array, take, to_numpy
from pcovr_gpu.solver.factorise import Span, fixed_directions, in_x
from pcovr_gpu.solver.iterate.kernel import Kernel
from pcovr_gpu.solver.iterate.lanczos import LanczosState, Restriction, first_block
from pcovr_gpu.solver.iterate.ritz import RitzPairs
from pcovr_gpu.solver.primitives import reciprocal_or_zero, stack

# The largest acceptable error of a solution: its condition number times the rounding unit.
_MAX_FLOAT32_ERROR, _MAX_FLOAT64_ERROR = 1e-2, 1e-6
_NOISE_IN_EPS = 8  # Eigenvalues of K below this many rounding units of the largest are noise.


class KrylovSpace:
    """An orthonormal basis Q of Y, KY, K²Y, ... for one training set, where K is its centred XX'.

    The training rows are the `members`, and `kernel` stands for the XX' of all rows. K is the
    members' part of that, once their own mean and confounds are removed.
    """

    def __init__(self, kernel: Kernel, members: np.ndarray, start: np.ndarray) -> None:
        """Prepare the first block from `start` (N, any), which is weighted and 0 outside members.

        The basis is empty until the space has taken part in a pass over X.
        """
        problem = kernel.problem
        self.kernel, self.members, self._product_eps = kernel, members, problem.backend.eps
        self.confounds = None if problem.removal is None else problem.removal.confounds
        self.fixed = fixed_directions(in_x(self.confounds), members, problem.weights)
        self.is_member = np.isin(np.arange(len(start)), members)
        self.state = LanczosState.at_start(first_block(start, self.fixed * self.is_member[:, None]))
        self._ritz_pairs: RitzPairs | None = None

    @property
    def n_rows(self) -> int:
        """The number N of all rows, members or not."""
        return len(self.is_member)

    @property
    def size(self) -> int:
        """The number d of vectors in the basis."""
        return int(self.state.basis.shape[0])

    @property
    def width(self) -> int:
        """The number k of vectors that each pass adds."""
        return int(self.state.next_block.shape[0])

    @property
    def columns(self) -> Array:
        """The basis (N, d). It holds Q in the members' rows.

        In the other rows it holds X_other X_members' Q, which is all that is needed to predict
        those rows. Where the space has run out of new directions, a column is 0.
        """
        return self.state.basis[:, : self.n_rows].mT

    @property
    def projected(self) -> Array:
        """Q'KQ (d, d)."""
        return self.state.projected

    @property
    def restriction(self) -> Restriction:
        """What turns a product with the kernel of all rows into one with this space's K."""
        removed = self.kernel.removed
        if removed is None:
            removed = np.zeros((self.n_rows, 0))
        return Restriction(self.is_member[None, :], self.fixed.T, removed.T)

    def move_to(self, state: LanczosState) -> None:
        """Take over a new `state`: a larger one, or the same one in other memory."""
        if state.basis.shape[0] != self.size:
            self._ritz_pairs = None
        self.state = state

    def ritz(self) -> tuple[Array, Array]:
        """Return the singular values s (d,) of X within the space, and their vectors (d, d).

        These Ritz pairs come from the eigenpairs of Q'KQ. The vectors are coordinates in Q.
        """
        pairs = self._pairs()
        return pairs.s, pairs.vectors

    def solve(self, coordinates: Array, gammas: Array) -> Array:
        """Solve (K + γ) A = W within the space, at each of the ridges `gammas` (G, 1 or J).

        `coordinates` (d, J) is Q'W, and the result (G, d, J) is Q'A.
        """
        return self._pairs().solve(coordinates, gammas)

    def residuals(self, coordinates: Array) -> Array:
        """Bound how far K takes each vector out of the space, given its `coordinates` (G, d, J).

        For a solution of (K + γ) a = w, or an eigenvector, the result (G, J) bounds the length of
        its residual.
        """
        return self._pairs().residuals(coordinates)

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
        """Count the singular values that exceed the products' rounding noise, or None if all do."""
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

    def _pairs(self) -> RitzPairs:
        """Return the Ritz pairs, which are computed once for each size of the space."""
        if self._ritz_pairs is None:
            stacked_ritz_pairs([self])
        assert self._ritz_pairs is not None
        return self._ritz_pairs


def stacked_ritz_pairs(spaces: Sequence[KrylovSpace]) -> RitzPairs:
    """Return the Ritz pairs of `spaces` of equal size and width, along a new first axis.

    Those that are not known yet are computed as one stack.
    """
    if new := [space for space in dict.fromkeys(spaces) if space._ritz_pairs is None]:
        states = [space.state for space in new]
        pairs = RitzPairs.of(
            stack([state.projected for state in states]),
            stack([state.coupling for state in states]),
            stack([state.dropped_lengths for state in states]),
        )
        for number, space in enumerate(new):
            space._ritz_pairs = pairs.of_space(number)
        if len(new) == len(spaces):
            return pairs
    return stack([space._pairs() for space in spaces])


def alike_spaces(spaces: Sequence[KrylovSpace]) -> list[list[int]]:
    """Group the positions of `spaces` by size and width, since only equal ones can be stacked."""
    groups: dict[tuple[int, int], list[int]] = {}
    for position, space in enumerate(spaces):
        groups.setdefault((space.size, space.width), []).append(position)
    return list(groups.values())


@dataclass(frozen=True, eq=False)
class KrylovSpan(Span):
    """A `Span` in which a Krylov space's Ritz vectors stand for the singular vectors U of X.

    A span is an orthonormal basis of all that the mean, the confounds and X can fit. This one
    serves only the outcomes that the space began from.
    """

    space: KrylovSpace = field(kw_only=True)

    def rows(self, rows: np.ndarray) -> Array:
        """Return these `rows` of the directions of mean and confounds, and of the Ritz vectors."""
        space, xp = self.space, self.backend.xp
        values = take(space.columns, rows, axis=0) @ space.ritz()[1]
        # Outside the members the space holds KU = U S², so those rows are divided by s².
        is_member, fixed = self.backend.asarrays(space.is_member[rows, None], self.fixed[rows])
        values *= is_member + (1 - is_member) * reciprocal_or_zero(self.s**2)
        return xp.concat([fixed, values], axis=1)

    def project(self, W: Array) -> Array:
        """Return the coordinates of `W` (N, J) on the columns that `rows` gives."""
        on_ritz = self.space.ritz()[1].mT @ (self.space.columns.mT @ W)
        return self.backend.xp.concat([self.backend.asarray(self.fixed).mT @ W, on_ritz])
