"""Grow the Krylov spaces of several training sets in passes over X that they all share.

Reading X takes most of a pass, so one that serves the 60 spaces of a nested evaluation takes far
less than 60 times as long as one that serves a single space.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from pcovr_gpu.backend import format_bytes, map_in_threads
from pcovr_gpu.solver.iterate.lanczos import KrylovSpace
from pcovr_gpu.solver.iterate.passes import multiply

_PASSES_PER_CHECK = 3  # A check of convergence takes an `eigh` for each space, so not every pass.
_BYTES_PER_VALUE = 8


class NotConvergedError(RuntimeError):
    """The iterative route gave up. The message is a clause that gives the reason."""


class Growth(ABC):
    """The Krylov spaces of one training set, with the goal toward which they grow."""

    max_passes = 600  # for any one space. Ridge regression usually needs a tenth of that.
    # The threads that extend the spaces side by side. They replace those of BLAS, which would spin
    # idly afterwards and slow a short pass.
    n_threads = 1

    def __init__(self, room: int) -> None:
        self.room = room  # the bytes that all spaces of this set may take
        self.n_passes = 0  # in which this set has had a part

    @abstractmethod
    def all_spaces(self) -> Sequence[KrylovSpace]:
        """Return all spaces that this set holds in memory, whether they still grow or not."""

    @abstractmethod
    def unsettled(self) -> Sequence[KrylovSpace]:
        """Check the goal, and return the spaces that must grow further, or none if it is met."""

    def has_ample_room(self) -> bool:
        """Say whether the spaces take under half their room, so that some can grow in advance."""
        return _bytes_after_next_pass(self.all_spaces()) < self.room / 2

    def give_up(self, error: NotConvergedError) -> None:
        """Handle a goal that is out of reach, by default by raising, which stops all sets.

        A subclass that has another way for its own set returns instead, and the others grow on.
        """
        raise error


def grow_together(growths: Sequence[Growth], report_progress: Callable[[int], None]) -> None:
    """Grow the unsettled spaces of all `growths`, in shared passes, until none is left."""
    while active := {growth: spaces for growth in growths if (spaces := growth.unsettled())}:
        for _ in range(_PASSES_PER_CHECK):
            active = {
                growth: spaces for growth, spaces in active.items() if _can_grow(growth, spaces)
            }
            if active:
                _extend_in_one_pass(active)
                report_progress(1)
        growths = list(active)


def _extend_in_one_pass(active: dict[Growth, Sequence[KrylovSpace]]) -> None:
    """Add one block of vectors to each of the active spaces of all training sets."""
    spaces = [space for spaces_of_set in active.values() for space in spaces_of_set]
    products = multiply([space.kernel for space in spaces], [space.next_block for space in spaces])
    pairs = list(zip(spaces, products, strict=True))
    n_threads = max(growth.n_threads for growth in active)
    list(map_in_threads(lambda pair: pair[0].extend(pair[1]), pairs, n_threads))
    for growth in active:
        growth.n_passes += 1


def _can_grow(growth: Growth, active: Sequence[KrylovSpace]) -> bool:
    """Say whether the `active` spaces can take another pass. If not, their `growth` gives up."""
    reason = _why_it_cannot_grow(growth, active)
    if reason is not None:
        growth.give_up(NotConvergedError(reason))
    return reason is None


def _why_it_cannot_grow(growth: Growth, active: Sequence[KrylovSpace]) -> str | None:
    """Return a clause that says which limit another pass would break, or None if it breaks none."""
    if _bytes_after_next_pass(growth.all_spaces()) > growth.room:
        return f"its bases outgrew the {format_bytes(growth.room)} left for them"
    for space in active:
        if space.size >= growth.max_passes * space.width:
            return f"{growth.max_passes} passes over X were not enough"
        # In exact arithmetic, a space is complete once it has as many vectors as members.
        if space.size > len(space.members) + 2 * _PASSES_PER_CHECK * space.width:
            return "X is too ill-conditioned"
    return None


def _bytes_after_next_pass(spaces: Sequence[KrylovSpace]) -> int:
    """Estimate the memory that `spaces` would take with one more block of vectors each."""
    sizes = [space.size + space.width for space in spaces]
    n_rows = int(spaces[0].columns.shape[0])
    basis_values = n_rows * (sum(sizes) + max(sizes))  # One basis is copied as it grows.
    ritz_values = 3 * sum(size * size for size in sizes)  # for Q'KQ and its eigenvectors
    return _BYTES_PER_VALUE * (basis_values + ritz_values)
