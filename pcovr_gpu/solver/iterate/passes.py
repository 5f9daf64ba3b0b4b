"""Passes over X that extend the Krylov spaces of many folds, each under its own XX'.

Reading X takes most of a product's time. So the vectors of all folds, of all training sets that lie
in the same array, share one reading, which is a "pass". A fold's XX' is its "kernel". A "stack"
holds the bases of equally large spaces in one array.

In shapes, S counts the spaces of a stack, k the vectors that each adds in a pass, and N the rows of
its training set. The pass reads R rows of P columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcovr_gpu.backend import Array, as_like, map_in_threads, namespace
from pcovr_gpu.solver.iterate.kernel import Kernel
from pcovr_gpu.solver.iterate.lanczos import LanczosStack, stacked_with_padding
from pcovr_gpu.solver.iterate.products import CentredX
from pcovr_gpu.solver.iterate.space import KrylovSpace, alike_spaces
from pcovr_gpu.solver.primitives import column_slices, slices

_BYTES_PER_VALUE = 8
# On a CPU, the bases of a stack take at most this many bytes. Larger ones only miss the cache.
_MAX_HOST_STACK_BYTES = 4_000_000


@dataclass(frozen=True, eq=False)
class SharedX:
    """The rows of X that a pass reads, centred on the mean of its `leader` if that is needed."""

    leader: Kernel
    rows: np.ndarray  # (R,) ascending
    centred: CentredX

    @classmethod
    def for_kernels(cls, kernels: Sequence[Kernel]) -> "SharedX":
        """Select the rows that any of `kernels` uses. Each must suit the first one's pass."""
        leader, imputes = kernels[0], kernels[0].problem.rule.impute
        rows = np.unique(np.concatenate([kernel.rows for kernel in kernels]))
        # The vectors are orthogonal to the mean, so centring is only for accuracy or for imputing.
        must_centre = imputes or not all(kernel.is_accurate_around(None) for kernel in kernels)
        X = replace(leader.problem.X, rows=None).take(rows)
        return cls(leader, rows, CentredX(X, leader.centre if must_centre else None, imputes))

    def serves(self, kernel: Kernel) -> bool:
        """Say whether a pass over these rows, centred as they are, can multiply by `kernel`."""
        if not kernel.can_share_pass_with(self.leader):
            return False
        is_accurate = self.centred.centre is not None or kernel.is_accurate_around(None)
        return is_accurate and bool(np.isin(kernel.rows, self.rows).all())


@dataclass(frozen=True)
class StackLimit:
    """The most bytes that the bases of one stack may take, once they have grown by `n_steps`."""

    max_bytes: int
    n_steps: int

    def most_spaces(self, alike: Sequence[KrylovSpace]) -> int:
        """Return how many spaces like these a stack may hold. It can always hold one."""
        first, max_bytes = alike[0], self.max_bytes
        if first.kernel.problem.backend.is_host:
            max_bytes = min(max_bytes, _MAX_HOST_STACK_BYTES)
        n_values = (first.size + self.n_steps * first.width) * max(each.n_rows for each in alike)
        return max(1, max_bytes // (_BYTES_PER_VALUE * n_values))


class Pass:
    """A pass over `X` that extends `spaces`. It is set up once, and can be run many times.

    The bases of spaces that are alike are stacked, as far as `limit` allows.
    """

    def __init__(self, X: SharedX, spaces: Sequence[KrylovSpace], limit: StackLimit) -> None:
        self.X, self.backend = X, X.leader.problem.backend
        self.stacks = []
        for positions in alike_spaces(spaces):
            alike = [spaces[k] for k in positions]
            for part in slices(len(alike), limit.most_spaces(alike)):
                self.stacks.append(_StackInPass(alike[part], X.rows, limit.n_steps))
        self.spaces = [space for stack in self.stacks for space in stack.spaces]
        kernels = list(dict.fromkeys(space.kernel for space in self.spaces))
        self._squares = self._for_each_vector({k: k.squared_multipliers for k in kernels})
        self._fills = None
        if X.centred.has_gaps:
            # Each fold fills a missing value with its own mean, which is a little off the centre.
            shifts = {kernel: kernel.scaling.mean - X.centred.centre for kernel in kernels}
            self._fills = self.backend.asarray(self._for_each_vector(shifts), self.backend.dtype)

    def fits(self, limit: StackLimit) -> bool:
        """Say whether the stacks can grow further as they are."""
        return all(len(stack.spaces) <= limit.most_spaces(stack.spaces) for stack in self.stacks)

    def make_room(self, n_steps: int) -> None:
        """Prepare for `n_steps` more runs. A new pass already has room for `limit.n_steps`."""
        for stack in self.stacks:
            stack.make_room(n_steps)

    def run(self) -> None:
        """Multiply by X' and then by X, and so add one block of vectors to every space."""
        backend = self.backend
        vectors = [stack.vectors() for stack in self.stacks]
        joined = backend.asarray(backend.xp.concat(vectors), backend.dtype)
        products = self.X.centred.multiply(joined, self._squares, self._fills)
        parts = column_slices(each.mT for each in vectors)
        steps = list(zip(self.stacks, (products[part, :] for part in parts), strict=True))
        # These threads replace those of BLAS, which would spin idly afterwards and slow the pass.
        n_threads = self.X.centred.X.n_threads
        list(map_in_threads(lambda step: step[0].extend(step[1]), steps, n_threads))

    def _for_each_vector(self, by_kernel: dict[Kernel, Array]) -> Array:
        """Repeat each kernel's array (P,) for each of its vectors. One kernel gives just (1, P)."""
        xp, first = self.backend.xp, next(iter(by_kernel.values()))
        if len(by_kernel) == 1:
            return first[None, :]
        return xp.stack([by_kernel[s.kernel] for s in self.spaces for _ in range(s.width)])


class _StackInPass:
    """A `LanczosStack` of `spaces`, and the mapping between their rows and the rows of the pass.

    Weighted least squares multiplies each row by the root of its weight, on the way there and back.
    A row that is only in the pass, or only pads a space, gets a weight of 0.
    """

    def __init__(self, spaces: Sequence[KrylovSpace], pass_rows: np.ndarray, n_steps: int) -> None:
        backend, self.spaces = spaces[0].kernel.problem.backend, spaces
        states, restrictions = [s.state for s in spaces], [s.restriction for s in spaces]
        self.lanczos = LanczosStack(backend, states, restrictions)
        self.make_room(n_steps)

        n_rows = self.lanczos.n_rows
        roots = [np.sqrt(space.kernel.problem.weights)[None, :] for space in spaces]
        own_roots = stacked_with_padding(roots, n_rows)  # (S, 1, N)
        self._has_all_rows = all(space.n_rows == len(pass_rows) == n_rows for space in spaces)
        if self._has_all_rows:
            self._own_roots = self._pass_roots = backend.asarray(own_roots)
            return
        pass_roots = np.zeros((len(spaces), 1, len(pass_rows)))
        in_space, in_pass = np.zeros(pass_roots.shape, int), np.zeros(own_roots.shape, int)
        for k, space in enumerate(spaces):
            places = np.searchsorted(pass_rows, space.kernel.rows)
            pass_roots[k, 0, places] = roots[k]
            in_space[k, 0, places] = np.arange(space.n_rows)
            in_pass[k, 0, : space.n_rows] = places
        self._own_roots, self._pass_roots = backend.asarrays(own_roots, pass_roots)
        self._in_space, self._in_pass = (as_like(a, self._own_roots) for a in (in_space, in_pass))

    def make_room(self, n_steps: int) -> None:
        """Enlarge the stack for `n_steps`, and free the memory that the spaces had before."""
        self.lanczos.make_room(n_steps)
        self._hand_out_states()

    def vectors(self) -> Array:
        """Return the next blocks of all spaces, over the rows of the pass: (S k, R)."""
        blocks = self.lanczos.next_block
        if not self._has_all_rows:
            blocks = _gathered(blocks, self._in_space)
        return namespace(blocks).reshape(blocks * self._pass_roots, (-1, blocks.shape[-1]))

    def extend(self, products: Array) -> None:
        """Take a Lanczos step, given the `products` (S k, R) of `vectors` with XX'."""
        products = namespace(products).reshape(products, (len(self.spaces), -1, products.shape[-1]))
        if not self._has_all_rows:
            products = _gathered(products, self._in_pass)
        self.lanczos.step(products * self._own_roots)
        self._hand_out_states()

    def _hand_out_states(self) -> None:
        """Point each space at its own part of the stacked arrays, which hold its basis so far."""
        for number, space in enumerate(self.spaces):
            space.move_to(self.lanczos.state_of(number))


def _gathered(vectors: Array, places: Array) -> Array:
    """Pick from each space's `vectors` (S, k, any) its own `places` (S, 1, n), giving (S, k, n)."""
    xp = namespace(vectors)
    places = xp.broadcast_to(places, (*vectors.shape[:2], places.shape[-1]))
    return xp.take_along_axis(vectors, places, axis=-1)
