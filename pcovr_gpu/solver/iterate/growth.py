"""Grow the Krylov spaces of several training sets in passes over X that they all share.

A pass reads X once, and adds a few vectors to the basis of each space. The reading takes most of
the time. So a pass that serves the 60 spaces of a nested cross-validation takes far less than 60
times as long as a pass that serves a single space.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from pcovr_gpu.backend import format_bytes
from pcovr_gpu.solver.iterate.rounds import Rounds
from pcovr_gpu.solver.iterate.space import KrylovSpace

# A "round" has this many passes. Convergence is checked only between rounds, since that takes an
# `eigh` for each space.
_PASSES_PER_ROUND = 3
_BYTES_PER_VALUE = 8


class NotConvergedError(RuntimeError):
    """The iterative route gave up. The message is a clause that gives the reason."""


class Growth(ABC):
    """The Krylov spaces of one training set, with the goal toward which they grow."""

    max_passes = 600  # for any one space. Ridge regression usually needs a tenth of that.

    def __init__(self, room: int) -> None:
        self.room = room  # the bytes that all spaces of this set may take
        self.n_passes = 0  # the passes in which this set has taken part

    @abstractmethod
    def all_spaces(self) -> Sequence[KrylovSpace]:
        """Return all spaces that this set holds in memory, whether they still grow or not."""

    @abstractmethod
    def unsettled(self) -> Sequence[KrylovSpace]:
        """Check the goal, and return the spaces that must grow further, or none if it is met."""

    def has_ample_room(self) -> bool:
        """Say whether the spaces take under half their room, so that some can grow in advance."""
        return _bytes_after(1, self.all_spaces()) < self.room / 2

    def give_up(self, error: NotConvergedError) -> None:
        """Handle a goal that is out of reach, by default by raising, which stops all sets.

        A subclass that has a fallback for its own set returns instead, and the other sets grow on.
        """
        raise error


def grow_together(growths: Sequence[Growth], report_progress: Callable[[int], None]) -> None:
    """Grow the unsettled spaces of all `growths`, in shared passes, until none is left."""
    rounds = Rounds(_PASSES_PER_ROUND)
    while active := _spaces_to_grow(growths):
        growths, spaces = list(active), [space for each in active.values() for space in each]
        rounds.run(spaces, _spare_bytes(growths), report_progress)
        for growth in growths:
            growth.n_passes += _PASSES_PER_ROUND
    rounds.release()


def _spaces_to_grow(growths: Sequence[Growth]) -> dict[Growth, Sequence[KrylovSpace]]:
    """Return each growth's unsettled spaces. A growth that cannot take a round gives up."""
    active = {}
    for growth in growths:
        if spaces := growth.unsettled():
            if reason := _why_it_cannot_grow(growth, spaces):
                growth.give_up(NotConvergedError(reason))
            else:
                active[growth] = spaces
    return active


def _why_it_cannot_grow(growth: Growth, active: Sequence[KrylovSpace]) -> str | None:
    """Return a clause that says which limit the next round would break, or None if none."""
    if _bytes_after(_PASSES_PER_ROUND, growth.all_spaces(), active) > growth.room:
        return f"its bases outgrew the {format_bytes(growth.room)} left for them"
    for space in active:
        n_passes = space.size // space.width + _PASSES_PER_ROUND
        if n_passes > growth.max_passes:
            return f"{growth.max_passes} passes over X were not enough"
        # In exact arithmetic, a space is complete once it has as many vectors as training rows.
        if (n_passes - 1 - 2 * _PASSES_PER_ROUND) * space.width > len(space.members):
            return "X is too ill-conditioned"
    return None


def _spare_bytes(growths: Sequence[Growth]) -> int:
    """Return the room that the spaces of all `growths` will still leave after the next round."""
    return sum(max(0, g.room - _bytes_after(_PASSES_PER_ROUND, g.all_spaces())) for g in growths)


def _bytes_after(
    n_passes: int, spaces: Sequence[KrylovSpace], growing: Sequence[KrylovSpace] | None = None
) -> int:
    """Estimate the memory of `spaces` after `n_passes` more.

    If only some are `growing`, the others are allowed one pass.
    """
    sizes = [
        space.size + (n_passes if growing is None or space in growing else 1) * space.width
        for space in spaces
    ]
    basis_values = spaces[0].n_rows * (sum(sizes) + max(sizes))  # One basis is copied as it grows.
    ritz_values = 3 * sum(size * size for size in sizes)  # for Q'KQ and its eigenvectors
    return _BYTES_PER_VALUE * (basis_values + ritz_values)
